"""Rows, dense, sparse, streamed or sharded, and the finite sum over them."""
