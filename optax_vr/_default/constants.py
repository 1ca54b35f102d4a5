"""The constants of the default method. None has a unit, so none depends on a problem's scale."""

# 1. Accept or undo

# Losses closer than this many units in the last place are not compared: their sums round that much.
ROUNDING = 16
# A gradient norm counts as progress below this share of the least so far; noise moves it less.
CLOSER = 0.97
# Loops without progress that make a stall, or a quarter of all loops if more. It leaves the trust
# room to be cut by five orders of magnitude before giving up.
PATIENCE = 12
# The trust recovers more slowly than it is cut, so a step that fails half the time shrinks.
TRUST_GROWTH, TRUST_CUT = 2.0, 3.0
# A loop that went this many times too far, or overflowed, cuts the trust by as much at once.
OVERSHOOT = 30.0

# 2. Deflate

# Secant pairs, as in SciPy's L-BFGS-B. They are two thirds of the method's memory.
MEMORY = 10

# 3. Measure

# Each loop's power iteration continues the last one's, so a few steps are enough.
POWER_STEPS = 3
# A curvature this many times the last estimate says that a difference was too long to be local.
MAX_RISE = 1e3
# Curvatures within e to this power of the mean are not rescaled. Indicator features differ that
# much by their frequency alone, and scaling them only stirs up directions where the loss is flat.
DEAD_ZONE = 4.0

# 4. Descend

# With an effective step of c times the measured inverse curvature, minibatch noise keeps about
# c / 2 of the energy of the distance travelled. It must stay under 1; averaging removes most of it.
NOISE_SHARE = 1.5
# Where few rows have curvature, a loop can run for long without meeting one. So its effective step
# is at most this many times what the noise of the whole last loop allowed.
STEP_GROWTH = 2.0
# Momentum needs this many steps to pay, if an epoch has them.
SHORTEST_LOOP = 64

# 5. Complete

# The stretch follows the best multiple of the last step, limited to this factor either way, by this
# power of it: one loop's multiple is noisy.
STRETCH_RANGE, STRETCH_POWER = 3, 0.3
# A loop that falls short by more than this has found no direction worth following so far.
MAX_STRETCH = 100.0
