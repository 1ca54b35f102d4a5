"""Checkpoints, their formats, and resuming."""
