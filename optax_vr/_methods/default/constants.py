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

# A start is far out if the tangent there loses this share of the loss on its way to zero. It is
# then divided by the second number, and by its square if the loss has overflowed.
FAR, RETREAT = 0.9, 16.0

# 2. Survey

# Progress is slow once a loop gains more than this share of what the last one did.
SLOW = 0.2
# Quick steps gain unevenly, so one that beats that by this factor leaves as much to the next.
CREDIT = 3.0
# The best multiples of a step along an exponential tail, where each step halves the slope.
FADING = (1.2, 3.0)
# So many such steps gain nine digits. A longer tail is a start far out, and needs a search.
FADING_LOOPS = 30
# The most parameters that get a full matrix. A survey's cubic part is then well under a second.
WIDEST = 768
# By hand, a Hessian waits for a loop per so many parameters, which is about what it takes in time.
PARAMETERS_PER_LOOP = 32

# Buckets for each parameter, least and most: 16 give eigenvalues within about a half. In between,
# multiplying them out is to take as many multiplications as this for each row and parameter.
BUCKETS, SKETCH_WORK = (4, 32), 16
# Directions that the rows are probed in. One is enough for rows of rank one.
PROBES = 32
# A row's curvature along the probe is faint below this share of the mean along one parameter.
FAINT_ROW = 1e-3
# Two rows of rank one are measured at 1 or less, and rows of rank two at about 2.
RANK_ONE = 1.25
# The mean of the rows' losses may differ from the loss by this share, as a few rows count twice.
COUPLED = 0.2
# Rows of higher rank get the exact Hessian if there are at most so many for each parameter, or if
# rows times parameters are at most the second number. With more, their sketch averages out.
EXACT_ROWS, EXACT_ENTRIES = 128, 2**22
# Where hardly a row has curvature, the dispersion is taken as this many times a row's loss.
DISPERSION = 10.0
# At a damping of 1, these shares of the gradients' covariance and of the last matrix are added.
GRADIENT_SHARE, MATRIX_MEMORY = 1e-2, 1e-4
# Part of a stream can miss what an earlier part showed, so more of the last matrix is kept.
SAMPLE_MEMORY = 1 / 8
# A full step divides the damping by this.
DAMPING_CUT = 4.0
# The share of the diagonal that is added starts at so many eps, and falls by the second number.
FIRST_FLOOR, FLOOR_CUT = 100.0, 1e3
# The most that a parameter's unit falls in one survey; its curvature may be back after one step.
UNIT_FALL = 30.0

# Directions kept for many parameters. Two thirds come from the noise; the others are random.
RANK = 12
# Rows in the sketch of the noise: four for each direction taken from it.
NOISE_BUCKETS = 32
# Minibatches that the diagonal is probed on, and rows for each direction's curvature.
DIAGONAL_PROBES, ROWS_PER_DIRECTION = 16, 32
# The largest square among minibatches is about PEAK times the mean square for a Gaussian column.
# Beyond COMMON times, few minibatches touch the parameter.
PEAK, COMMON = 8.0, 32.0
# A column counts as dense if at most this share of the minibatches miss it twice in a row.
MISSED = 0.1
# Factors explain a column if they leave less than this share; the weights settle in a few rounds.
EXPLAINED, FACTOR_ROUNDS = 0.25, 4
# Parameters stay unscaled if the trace over the diagonal's lowest tenth, a condition number, is
# under so many times the rows. Even then those below that tenth by the second factor are scaled.
UNSCALED_EPOCHS, UNSCALED_RANGE = 100.0, 100.0
# Each wait between two such surveys is this many times the last, since they change little.
WAIT_GROWTH = 4

# 3. Deflate

# Secant pairs, as in SciPy's L-BFGS-B. They are two thirds of the method's memory.
MEMORY = 10

# 4. Measure

# A first plain step may predict a fall of at most the loss over this.
LEAST_CURVATURE = 1e-3
# Each loop's power iteration continues the last one's, so a few steps are enough.
POWER_STEPS = 3
# A curvature this many times the last estimate says that a difference was too long to be local.
MAX_RISE = 1e3
# Curvatures within e to this power of the mean are not rescaled. Indicator features differ that
# much by their frequency alone, and scaling them only stirs up directions where the loss is flat.
DEAD_ZONE = 4.0

# 5. Descend

# With an effective step of c times the measured inverse curvature, minibatch noise keeps about
# c / 2 of the energy of the distance travelled. It must stay under 1; averaging removes most of it.
NOISE_SHARE = 1.5
# Where few rows have curvature, a loop can run for long without meeting one. So its effective step
# is at most this many times what the noise of the whole last loop allowed.
STEP_GROWTH = 2.0
# Momentum needs this many steps to pay, if an epoch has them.
SHORTEST_LOOP = 64

# 6. Complete

# The stretch follows the best multiple of the last step, limited to this factor either way, by this
# power of it: one loop's multiple is noisy.
STRETCH_RANGE, STRETCH_POWER = 3, 0.3
# A loop that falls short by more than this has found no direction worth following so far.
MAX_STRETCH = 100.0
# A search ends where the slope is within this share of its first; secant pairs make up the rest.
LEVEL_ENOUGH = 0.4
# The same while it goes further out. On separable data the slope fades long before the minimum.
LEVEL_FAR_OUT = 0.05
# It goes at most so many times further at a trial. The trials span 27 orders of magnitude.
REACH, MOST_TRIALS = 8.0, 30
# It also ends once the multiple is known to this share, as at a kink or in rounding.
NARROW = 1e-2
