"""All that touches rows: dense, sparse, streamed or sharded."""
