"""The outer loop, what it runs on, and `solve` and `sweep` around it."""
