"""The paper's experiments on any problem."""
