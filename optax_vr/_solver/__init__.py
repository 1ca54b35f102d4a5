"""Sampling, the compiled loops, status and history. It does not know which method it runs."""
