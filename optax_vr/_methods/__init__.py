"""The Optax transformations, and what a driver may ask of them."""
