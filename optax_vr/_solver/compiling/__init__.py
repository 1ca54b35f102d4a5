"""Which compiled program serves a call."""
