"""What both default methods do between loops: accept a candidate or undo it, and see how it goes.

Vectors are the parameters, flattened.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from optax_vr._solver.offers import SolverSetup
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner.backend import Review, Verdict
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import dot, namespace, norm, where
from optax_vr._src.utils.types import Array, Flag, Point, State

S = TypeVar("S", bound=State)

# Losses closer than this many units in the last place are not compared: their sums round that much.
ROUNDING = 16
# A gradient norm counts as progress below this share of the least so far; noise moves it less.
CLOSER = 0.97
# Loops without progress that make a stall, or a quarter of all loops if that is more.
PATIENCE = 12
# Progress is slow once loops gain more than this share of what the one before did.
SLOW = 0.2
# A start is far out if the tangent there loses this share of the loss on its way to zero. It is
# then divided by the second number, or by its square if the loss has overflowed.
FAR, RETREAT = 0.9, 16.0


class Record(NamedTuple):
    loss: Array  # at the snapshot, with any penalty
    magnitude: Array  # of the loss's terms, which sets the rounding; at least any accepted loss
    eps: Array  # of the coarser of the loss and the parameters
    gain: Array  # of the last accepted loop
    least_residual: Array
    idle: Array  # loops since the loss or the residual last improved
    nonfinite: Array  # whether one of those loops ended on a NaN or an infinity
    slow: Array  # whether the last loop was undone, or gained little less than the one before
    retreating: Array  # the candidate is the snapshot, shrunk towards zero
    retreated: Array  # that has been tried to no avail

    @property
    def rounding(self) -> Array:
        return ROUNDING * self.eps * self.magnitude


def new_record(like: Array, setup: SolverSetup) -> Record:
    xp = namespace(like)
    zero = lambda dtype=like.dtype: xp.zeros((), dtype)[()]
    eps = xp.maximum(zero() + setup.eps, np.finfo(like.dtype).eps)
    return Record(zero(), zero(), eps, zero(), zero(), zero(np.int32), *map(zero, [bool] * 4))


def slope(prox: Proximal | None, x: Array, grad: Array, step_sizes: Array) -> Array:
    """The gradient, with the part of a constraint or penalty."""
    return grad if prox is None else prox.slope(x, grad, prox.telling_steps(x, grad, step_sizes))


def kept_inside(prox: Proximal, x: Array) -> Array:
    """Projects only what strays: on the simplex, that would spread rounding over the zeros."""
    strays = prox.knows_kinks or prox.is_outside(x, 4 * np.finfo(x.dtype).eps)
    return where(strays & namespace(x).isfinite(x), prox.inside(x), x)


def _predicted(prox: Proximal | None, state: State, point: Point) -> Array:
    """The change in the loss from the snapshot to the point, by the trapezoid rule."""
    old, (new, _, grad) = state.snapshot, point
    predicted = dot(grad + state.full_grad, new - old) / 2
    if prox is None:
        return predicted
    predicted += prox.rise(old, new)
    if prox.knows_kinks:
        return predicted
    # Rounding off a curved set hides a small change, but not from the gradient mappings.
    slopes = (slope(prox, *at, state.step_sizes) for at in ((new, grad), (old, state.full_grad)))
    terms = abs(grad * new).sum() + abs(prox.value(new))
    blurred = abs(predicted) <= ROUNDING * np.finfo(new.dtype).eps * terms
    return where(blurred, dot(sum(slopes), new - old) / 2, predicted)


def review(prox: Proximal | None, state: State, point: Point) -> Review:
    """Accepts a point that lowers the loss. The notes are the new record.

    Near the optimum the loss is flat to rounding long before the gradient is, and the trapezoid
    rule decides. The first point is accepted unless it has overflowed or is outside a constraint.
    A retreat must take most of the loss away, or it would pull a network's random start towards the
    saddle at zero.
    """
    (x, value, grad), old, first = point, state.record, state.loop.outer == 0
    xp, predicted, outside = namespace(x), _predicted(prox, state, point), first & False
    if prox is not None:
        grad, outside = prox.residual(x, grad), prox.is_outside(x, np.finfo(x.dtype).eps ** 0.5)
    if value is None:
        value = where(first, 0, old.loss + predicted)
    else:
        old = old._replace(eps=xp.maximum(old.eps, float(jnp.finfo(value.dtype).eps)))
        value = value.astype(x.dtype) + (0 if prox is None else prox.value(x))
    # A NaN points to the data or the domain, unless the parameters' squares overflow.
    huge = xp.isinf(dot(x, x))
    residual, change = where(huge, np.inf, norm(grad)), value - old.loss
    sound = xp.isfinite(value + residual)
    shrinkable = xp.isfinite(x).all() & x.any() & (huge | ~xp.isnan(value))
    lower = sound & (change < -old.rounding)
    accepted = lower | (sound & (change <= old.rounding) & (predicted <= 0))
    accepted &= ~old.retreating | (abs(value) < abs(old.loss) * RETREAT**-0.5)
    accepted = where(first, (sound | ~shrinkable) & ~outside, accepted)

    progress = accepted & (first | lower | (residual < CLOSER * old.least_residual))
    afresh, idle = accepted & (first | old.retreating), where(progress, 0, old.idle + 1)
    gain = where(afresh, np.finfo(x.dtype).max, -where(lower, change, predicted))
    record = Record(
        loss=where(accepted, value, old.loss),
        magnitude=xp.maximum(where(afresh, 0, old.magnitude), where(accepted, abs(value), 0)),
        eps=old.eps,
        gain=where(accepted, gain, old.gain),
        least_residual=where(progress, residual, old.least_residual),
        idle=idle,
        nonfinite=(idle > 0) & (old.nonfinite | ~sound),
        slow=~afresh & (~accepted | (gain > SLOW * old.gain)),
        retreating=old.retreating,
        retreated=old.retreated | (old.retreating & ~accepted),
    )
    stalled = idle >= xp.maximum(PATIENCE, state.loop.outer >> 2)
    verdict = Verdict(value, residual, accepted, stalled, record.nonfinite, xp.array(False))
    return Review(verdict, record)


def accept(state: S, point: Point, record: Record) -> S:
    """Takes the point as the snapshot, or not."""
    accepted, first = state.verdict.accepted, state.loop.outer == 0
    return state._replace(
        record=record,
        snapshot=control.select(accepted | first, point.params, state.snapshot),
        full_grad=control.select(accepted, point.grad, state.full_grad),
    )


def retreat(state: S, allowed: Flag) -> tuple[Array, S]:
    """Counts the loop that opens. Gives the factor that shrinks the snapshot in its place, or 1.

    A start that has overflowed is no snapshot, and counts for no loop.
    """
    loop, record, x = state.loop, state.record, state.snapshot
    started = (loop.outer > 0) | state.verdict.accepted
    far = dot(state.full_grad, x) > FAR * abs(record.loss)
    retreating = (
        started & far & ~record.retreated & ((allowed & (loop.outer == 0)) | record.retreating)
    )
    one = namespace(x).ones((), x.dtype)
    factor = where(started, where(retreating, one / RETREAT, one), one / RETREAT**2)
    loop = loop._replace(outer=loop.outer + started.astype(np.int32))
    return factor, state._replace(loop=loop, record=record._replace(retreating=retreating))


def shrunk(prox: Proximal | None, x: Array, factor: Array) -> Array:
    """A start that is outside a constraint is only projected."""
    if prox is None:
        return factor * x
    return prox.inside(where(prox.is_outside(x, np.finfo(x.dtype).eps ** 0.5), 1, factor) * x)
