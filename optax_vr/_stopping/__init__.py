"""The default stopping rule."""
