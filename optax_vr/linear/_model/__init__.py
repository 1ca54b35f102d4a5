"""A linear model on the device: its rows, its objective and its metrics."""
