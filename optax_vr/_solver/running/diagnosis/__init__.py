"""What is found out about a run beside its loop: whether to believe it, and why it ended."""
