"""Decides whether a loop's result becomes the next snapshot, and when rounding ends progress."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._contract.method import Verdict
from optax_vr._default.constants import CLOSER, PATIENCE, ROUNDING


class Record(NamedTuple):
    value: jax.Array  # the loss at the snapshot
    magnitude: jax.Array  # the largest accepted loss in absolute value, which sets the rounding
    least_residual: jax.Array
    idle: jax.Array  # loops since the loss or the residual last improved
    nonfinite: jax.Array  # whether one of those loops ended on a NaN or an infinity


def new_record(dtype: np.dtype) -> Record:
    zero = lambda: jnp.zeros((), dtype)
    return Record(zero(), zero(), zero(), jnp.zeros((), jnp.int32), jnp.array(False))


def weigh(
    record: Record, verdict: Verdict, predicted: jax.Array, eps: float, outer: jax.Array
) -> tuple[Verdict, Record]:
    """Accepts a point that lowers the loss.

    Near the optimum the loss is flat to rounding long before the gradient is. There the test falls
    to `predicted`, the change in the loss by the trapezoid rule on the two gradients.
    """
    first = outer == 0
    change, band = verdict.value - record.value, ROUNDING * eps * record.magnitude
    finite = jnp.isfinite(verdict.value + verdict.residual)
    lower = finite & (change < -band)
    accepted = first | lower | (finite & (change <= band) & (predicted <= 0))
    closer = accepted & (verdict.residual < CLOSER * record.least_residual)
    idle = jnp.where(first | lower | closer, 0, record.idle + 1)
    stalled = idle >= jnp.maximum(PATIENCE, outer >> 2)
    record = Record(
        value=jnp.where(accepted, verdict.value, record.value),
        magnitude=jnp.maximum(record.magnitude, jnp.where(accepted, jnp.abs(verdict.value), 0)),
        least_residual=jnp.where(first | lower | closer, verdict.residual, record.least_residual),
        idle=idle,
        nonfinite=(idle > 0) & (record.nonfinite | ~finite),
    )
    return verdict._replace(accepted=accepted, stalled=stalled, nonfinite=record.nonfinite), record
