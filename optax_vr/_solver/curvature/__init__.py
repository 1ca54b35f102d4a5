"""Preconditioners, conjugate gradients, Newton steps, and the loss that is left to gain."""
