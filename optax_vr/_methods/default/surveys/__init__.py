"""What the default method measures on the rows between loops: curvature, and a step's length."""
