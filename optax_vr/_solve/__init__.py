"""`solve` and `sweep`, and what the host does around the compiled loops."""
