"""What a run returns, and what it says about itself."""
