"""Runs the shared solver on a linear problem: once, on working sets, and along penalties."""
