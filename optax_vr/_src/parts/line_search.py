"""The stochastic Armijo search."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_vr._methods.method import Context
from optax_vr._src.utils import control, trees
from optax_vr._src.utils.types import Tree

_DECREASE = 0.5
_SHRINK = 0.7
_MAX_TRIALS = 100


def armijo(
    context: Context, params: Tree, grads: Tree, last: jax.Array, growth: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Backtracks on the minibatch from `last * growth`. Returns the step and the losses taken."""
    known = context.value is not None
    value = jnp.asarray(context.value if known else context.value_fn(params), last.dtype)
    slope = trees.vdot(grads, grads)

    def attempt(i: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        eta, trials, _ = carry
        trial = trees.cast_like(trees.sub(params, trees.scale(eta, grads)), params)
        passed = jnp.asarray(context.value_fn(trial), last.dtype) <= value - _DECREASE * eta * slope
        return jnp.where(passed, eta, _SHRINK * eta), trials + 1, ~passed

    # A zero gradient passes any test, which must not let the step grow without end.
    start: Any = (jnp.where(slope > 0, last * growth, last), jnp.int32(not known), jnp.array(True))
    eta, trials, _ = control.repeat(lambda c: c[2], attempt, start, stop=_MAX_TRIALS)
    return eta, trials
