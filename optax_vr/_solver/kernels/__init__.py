"""What is measured on the rows of a user's loss: under a trace, from the host, and on a stream."""
