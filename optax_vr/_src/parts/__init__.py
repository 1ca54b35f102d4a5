"""What the methods share: their counters, their arguments, and the helpers that they call."""
