"""`solve` and `sweep`: the default method, the stopping rule, kinds of data, and checkpoints."""
