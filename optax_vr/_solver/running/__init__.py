"""Puts a runner together for a job, with the default stopping rule, and drives it."""
