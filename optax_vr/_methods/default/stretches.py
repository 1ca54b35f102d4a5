"""By how much to lengthen the next loop's move, given the best multiple of the last one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_vr._methods.default.constants import MAX_STRETCH, STRETCH_POWER, STRETCH_RANGE

Stretch = Callable[[jax.Array, jax.Array], jax.Array]


def adaptive(stretch: jax.Array, best_multiple: jax.Array) -> jax.Array:
    factor = jnp.clip(best_multiple, 1 / STRETCH_RANGE, STRETCH_RANGE) ** STRETCH_POWER
    return jnp.clip(stretch * factor, 1, MAX_STRETCH)


def none(stretch: jax.Array, best_multiple: jax.Array) -> jax.Array:
    return stretch
