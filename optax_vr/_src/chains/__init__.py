"""What is needed to run one of our methods inside a chain, or any other optimizer."""
