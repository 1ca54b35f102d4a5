"""Decides whether a loop's result becomes the next snapshot, and when rounding ends progress."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._contract.method import Verdict

_ROUNDING = 16  # losses closer than this many units in the last place are not compared
_PATIENCE = 12  # loops without progress that make a stall, or a quarter of all loops if more


class Record(NamedTuple):
    value: jax.Array  # the loss at the snapshot
    magnitude: jax.Array  # the largest accepted loss in absolute value, which sets the rounding
    least_residual: jax.Array
    idle: jax.Array  # loops since the loss or the residual last improved
    walled: jax.Array  # whether one of those loops ended on a NaN or an infinity


def new_record(dtype: Any) -> Record:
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
    change, band = verdict.value - record.value, _ROUNDING * eps * record.magnitude
    finite = jnp.isfinite(verdict.value + verdict.residual)
    lower = finite & (change < -band)
    accepted = first | lower | (finite & (change <= band) & (predicted <= 0))
    closer = accepted & (verdict.residual < 0.97 * record.least_residual)
    idle = jnp.where(first | lower | closer, 0, record.idle + 1)
    stalled = idle >= jnp.maximum(_PATIENCE, outer >> 2)
    record = Record(
        value=jnp.where(accepted, verdict.value, record.value),
        magnitude=jnp.maximum(record.magnitude, jnp.where(accepted, jnp.abs(verdict.value), 0)),
        least_residual=jnp.where(first | lower | closer, verdict.residual, record.least_residual),
        idle=idle,
        walled=(idle > 0) & (record.walled | ~finite),
    )
    return verdict._replace(accepted=accepted, stalled=stalled, walled=record.walled), record
