"""Decides whether a loop's result becomes the next snapshot, and when rounding ends progress."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core.types import Flag
from optax_vr._methods.default.constants import CLOSER, CREDIT, PATIENCE, RETREAT, ROUNDING, SLOW
from optax_vr._methods.method import Verdict


class Record(NamedTuple):
    value: jax.Array  # the loss at the snapshot
    magnitude: jax.Array  # of the loss's terms, which sets the rounding; at least any accepted loss
    gain: jax.Array  # of the last accepted loop, with any credit
    least_residual: jax.Array
    idle: jax.Array  # loops since the loss or the residual last improved
    nonfinite: jax.Array  # whether one of those loops ended on a NaN or an infinity


def new_record(dtype: np.dtype) -> Record:
    zero = lambda: jnp.zeros((), dtype)
    return Record(zero(), zero(), zero(), zero(), jnp.zeros((), jnp.int32), jnp.array(False))


def weigh(
    record: Record,
    verdict: Verdict,
    predicted: jax.Array,
    eps: float,
    outer: jax.Array,
    shrinkable: jax.Array,
    retreat: jax.Array,
    outside: Flag,
) -> tuple[Verdict, Record]:
    """Accepts a point that lowers the loss.

    Near the optimum the loss is flat to rounding long before the gradient is. There the test falls
    to `predicted`, the change in the loss by the trapezoid rule on the two gradients.

    The first point is accepted unless it has overflowed and is `shrinkable`, or is `outside` a
    constraint. A `retreat` must take most of the loss away, or it would pull a network's random
    start towards the saddle at zero.
    """
    first = outer == 0
    change, band = verdict.value - record.value, ROUNDING * eps * record.magnitude
    finite = jnp.isfinite(verdict.value + verdict.residual)
    lower = finite & (change < -band)
    accepted = lower | (finite & (change <= band) & (predicted <= 0))
    accepted &= ~retreat | (jnp.abs(verdict.value) < jnp.abs(record.value) * RETREAT**-0.5)
    accepted = jnp.where(first, (finite | ~shrinkable) & jnp.logical_not(outside), accepted)
    closer = verdict.residual < CLOSER * record.least_residual
    progress, afresh = accepted & (first | lower | closer), accepted & (first | retreat)
    idle = jnp.where(progress, 0, record.idle + 1)
    stalled = idle >= jnp.maximum(PATIENCE, outer >> 2)
    magnitude = jnp.where(afresh, 0, record.magnitude)
    gain = -jnp.where(lower, change, predicted)
    gain = jnp.where(gain < SLOW / CREDIT * record.gain, CREDIT * gain, gain)
    gain = jnp.where(afresh, jnp.finfo(change.dtype).max, gain)
    record = Record(
        value=jnp.where(accepted, verdict.value, record.value),
        magnitude=jnp.maximum(magnitude, jnp.where(accepted, jnp.abs(verdict.value), 0)),
        gain=jnp.where(accepted, gain, record.gain),
        least_residual=jnp.where(progress, verdict.residual, record.least_residual),
        idle=idle,
        nonfinite=(idle > 0) & (record.nonfinite | ~finite),
    )
    return verdict._replace(accepted=accepted, stalled=stalled, nonfinite=record.nonfinite), record
