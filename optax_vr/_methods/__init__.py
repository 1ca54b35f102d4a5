"""What a method is, and what a driver may ask of it."""
