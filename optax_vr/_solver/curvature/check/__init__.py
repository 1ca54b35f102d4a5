"""The default stopping rule's estimate of what is left to gain at a point."""
