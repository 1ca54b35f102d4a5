"""The named Optax transformations, each a short composition of parts."""
