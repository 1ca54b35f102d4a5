"""Decides from the progress made when plain steps will no longer do, and when to survey again."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core.types import Count, Flag
from optax_vr._methods.default.constants import FADING, FADING_LOOPS, FAR, SLOW


class Pace(NamedTuple):
    key: jax.Array  # for the surveys' probes
    surveys: jax.Array  # of the curvature, so far
    waited: jax.Array  # loops since the last
    retreating: jax.Array  # the candidate is the snapshot, shrunk towards zero
    retreated: jax.Array  # that has been tried to no avail

    @property
    def plain(self) -> jax.Array:
        return self.surveys == 0


def new_pace(key: jax.Array) -> Pace:
    return Pace(key, jnp.int32(0), jnp.int32(0), jnp.array(False), jnp.array(False))


def is_slow(
    pace: Pace, accepted: jax.Array, gain: jax.Array, before: jax.Array, best_multiple: jax.Array
) -> jax.Array:
    """From the last two gains, and the multiple of the last step that a parabola would have taken.

    Plain steps that steadily fall a little short meet a curvature that fades, as on separable data.
    No metric would do better there.
    """
    fading = (best_multiple > FADING[0]) & (best_multiple < FADING[1]) & (gain / 2 < before)
    fading &= pace.plain & (pace.waited < FADING_LOOPS)
    return ~(accepted & ((gain < SLOW * before) | fading))


def is_far(value: jax.Array, grad: jax.Array, params: jax.Array) -> jax.Array:
    """Whether, by the tangent, nearly all of the loss comes from the size of the parameters."""
    return jnp.vdot(grad, params, precision="highest") > FAR * jnp.abs(value)


def advance(
    pace: Pace, accepted: jax.Array, slow: jax.Array, far: Flag, wait: Count
) -> tuple[Pace, jax.Array]:
    """The pace for the loop that opens, and whether it opens with a survey."""
    retreated = pace.retreated | (pace.retreating & ~accepted)
    retreating = pace.plain & far & ~retreated & (slow | pace.retreating)
    slow = jnp.where(pace.retreating, ~accepted, slow)
    due = slow & ~retreating & (pace.waited >= wait)
    waited = jnp.where(due, 0, pace.waited) + 1
    surveys = pace.surveys + due.astype(jnp.int32)
    return Pace(pace.key, surveys, waited, retreating, retreated), due
