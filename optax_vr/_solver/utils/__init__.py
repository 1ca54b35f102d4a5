"""Helpers that need SciPy or the host, and so are no part of the Optax library."""
