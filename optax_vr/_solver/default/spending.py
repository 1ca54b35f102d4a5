"""When the quasi-Newton method spends time on curvature or on an inner loop.

It follows the logarithm of a step's gain. How far that has yet to fall, over how much it falls at a
step, is the number of steps that are left. Costs are in the time of such a step.
"""

import math
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature import hessians, partition
from optax_vr._solver.curvature.sizes import COMPILING, Sizes
from optax_vr._solver.default.acceptance import Record
from optax_vr._solver.default.pairs import Pairs
from optax_vr._src.utils.arrays import divide, namespace, where
from optax_vr._src.utils.types import Array, Point, Scalar

# The fall at each step, with a new Hessian; and that which a structured preconditioner may give.
FAST, FAIR = 3.0, 1.0
SLOWEST = 1 / 32  # A smaller fall than this is taken for chance.
# The gain that is aimed at is this share of the loss, or eps^1.5 / 10 if that is more.
AIM = 1e-17
# Where steps are costly, it is this share of what has been gained.
COSTLY_AIM = 5e-12
PLAIN_STEPS = 6  # gradients, about, that it takes to find out that raw columns need a matrix
SKETCH_STEPS = 6  # that a structured preconditioner takes in time
# So many steps show a rate of progress. Each wait for a sketch is longer by the second number.
WINDOW, WAIT_GROWTH = 8, 4
# Inner loops are tried at once on many rows, and else when plain steps turn out slow.
UNTRIED, LOOPING, GIVEN_UP, EARLY = 0, 1, 2, 3
LOOP_STEPS = 3  # A loop and its snapshot take about as long as so many plain steps.
LOOP_KERNELS, LOOPS_SAVE = 4, 40  # Loops need so many more kernels, and save about so many passes.
LOOP_AIM = (
    5e-11  # A check is cheap after a snapshot, so loops aim at this share of the gain so far.
)
# Early loops go on while one of any two lowers the logarithm of the gain left by so much: with a
# Hessian, which makes plain steps fast too, and without one.
NARROW_FALL, WIDE_FALL = 2.0, 0.7


class Progress(NamedTuple):
    """What changes at every step."""

    x: Array
    loss: Array
    slope: Array  # the gradient
    pairs: Pairs
    scale: Array  # of the first matrix: s . y / y . P y for the newest pair, or 0 if there is none
    level: Array  # the logarithm of the last step's gain
    first_level: Array  # the same, of the first step with this first matrix
    fall: Array  # a running mean of how much that falls at a step
    waited: Array  # steps with this first matrix
    remaining: Array  # after an inner loop, the logarithm of the gain that it seems to have left

    @property
    def point(self) -> Point:
        return Point(self.x, self.loss, self.slope)

    def at(self, point: Point) -> "Progress":
        return self._replace(x=point.params, loss=point.value, slope=point.grad)

    @property
    def mean_fall(self) -> Array:
        return divide(self.first_level - self.level, self.waited - 1, FAST)


class Spent(NamedTuple):
    """So far."""

    hessians: Array
    sketches: Array  # for structured preconditioners
    inner_loops: Array
    looping: Array  # UNTRIED, EARLY, LOOPING or GIVEN_UP
    fall: Array  # at a step, before inner loops began
    slow_loops: Array  # early ones in a row

    @property
    def in_loops(self) -> Array:
        return (self.looping == EARLY) | (self.looping == LOOPING)


def nothing(like: Array) -> Spent:
    zero = lambda dtype=np.int32: namespace(like).zeros((), dtype)[()]
    return Spent(zero(), zero(), zero(), zero(), zero(like.dtype), zero())


def left(progress: Progress, record: Record, gained: Array, sizes: Sizes) -> Array:
    """How far the level has yet to fall for the gains of all later steps to sum to the aim."""
    xp = namespace(gained)
    aim = xp.maximum(record.eps**1.5 / 10, AIM) * record.magnitude
    if sizes.costly:
        aim = xp.maximum(aim, COSTLY_AIM * xp.minimum(gained, record.magnitude))
    fall = xp.maximum(xp.minimum(progress.fall, progress.mean_fall), SLOWEST)
    return progress.level - xp.log(xp.expm1(fall)) - xp.log(aim + np.finfo(aim.dtype).tiny)


def left_after_loop(progress: Progress, record: Record, gained: Array) -> Array:
    xp = namespace(gained)
    aim = xp.maximum(
        record.eps**1.5 * record.magnitude, LOOP_AIM * xp.minimum(gained, record.magnitude)
    )
    return progress.remaining - xp.log(aim + np.finfo(aim.dtype).tiny)


def loops_at_once(sizes: Sizes) -> bool:
    """Whether the rows outweigh the work on the parameters, and the kernels to be compiled."""
    on_parameters = partition.MOST_BLOCKS * partition.step_time(sizes)
    return sizes.rows * sizes.row_time >= max(on_parameters, LOOP_KERNELS * COMPILING / LOOPS_SAVE)


def after_loop(spent: Spent, fall: Array, sizes: Sizes) -> Spent:
    paid = fall > (WIDE_FALL if sizes.wide else NARROW_FALL)
    slow = where(paid, 0, spent.slow_loops + 1)
    return spent._replace(inner_loops=spent.inner_loops + 1, slow_loops=slow)


def saves(progress: Progress, left: Array, cost: Scalar, wait: Scalar, fall: float = FAST) -> Array:
    """Whether the aim is reached sooner by spending `cost` for that `fall`."""
    left = namespace(left).maximum(left, 2 * fall)
    return (progress.waited >= wait) & (left > (left / fall + cost) * progress.fall)


def hessian_is_due(progress: Progress, spent: Spent, left: Array, sizes: Sizes) -> Array:
    """Whether to measure a Hessian before the next step.

    Far from the answer a Hessian soon goes stale. So the method first takes as many steps as one
    Hessian costs, but at most 2 + sqrt(d), since a Hessian of more parameters saves more steps.
    The first is charged three times its cost, because others will follow it. On tall data it costs
    less than finding out that the columns are badly scaled, so it is measured at once.
    """
    xp, first = namespace(left), spent.hessians == 0
    cost = hessians.time(sizes, spent.hessians.astype(left.dtype)) / sizes.step_time
    wait = xp.minimum(where(first, cost - FAST, cost), 2 + math.isqrt(sizes.parameters))
    at_once = first & (sizes.costly & (cost < PLAIN_STEPS))
    return at_once | saves(progress, left, where(first, 3 * cost, cost), wait)


def has_structure(sizes: Sizes) -> bool:
    """Whether a structured preconditioner is worth having: else a Hessian is not much dearer."""
    dear = hessians.time(sizes, 0) > 10 * SKETCH_STEPS * sizes.step_time
    return sizes.wide or bool(dear and sizes.matrices)


def sketch_is_due(progress: Progress, spent: Spent, left: Array) -> Array:
    """Later ones change less."""
    count, xp = spent.sketches.astype(left.dtype), namespace(left)
    wait = where(count > 0, WINDOW * WAIT_GROWTH ** (count - 1), 2)
    return (spent.hessians == 0) & saves(
        progress, left, SKETCH_STEPS * xp.minimum(1 + 3 * count, 8), wait, FAIR
    )


def looping(progress: Progress, spent: Spent, left: Array, sizes: Sizes) -> Array:
    """Inner loops start if half of the steps that are left take longer than compiling one.

    They are given up unless they make up for their time.
    """
    fall, cost, seen = progress.mean_fall, LOOP_STEPS, progress.waited >= WINDOW
    long = left / 2 * sizes.step_time > 5 * COMPILING * namespace(fall).maximum(fall, SLOWEST)
    begins = (spent.looping == UNTRIED) & seen & long & (cost * fall < FAST / 2) & sizes.wide
    ends = (spent.looping == LOOPING) & seen & (fall < cost * spent.fall)
    early_ends = (spent.looping == EARLY) & (spent.slow_loops >= 2)
    return where(early_ends, np.int32(UNTRIED), spent.looping + (begins | ends).astype(np.int32))
