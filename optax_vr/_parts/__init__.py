"""The pieces that methods are made of. They know nothing of data or loops."""
