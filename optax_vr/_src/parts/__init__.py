"""The parts that the paper's methods are composed of."""
