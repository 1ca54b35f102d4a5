"""What Optax's line searches need from a driver when they sit in a chain."""

import jax
import jax.numpy as jnp
import optax

from optax_vr._methods.method import Context, Point
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Tree

_STATES = (optax.ScaleByBacktrackingLinesearchState, optax.ScaleByZoomLinesearchState)


def _states(state: Tree) -> list[Tree]:
    searches = lambda x: isinstance(x, _STATES)
    return list(filter(searches, jax.tree.leaves(state, is_leaf=searches)))


def present(state: Tree) -> bool:
    return bool(_states(state))


def trials(state: Tree) -> jax.Array:
    """The evaluations of the last update's searches."""
    return jnp.asarray(sum(x.info.num_linesearch_steps for x in _states(state)), jnp.int32)


def corrected(context: Context, anchor: Point) -> Context:
    """Tilts the minibatch loss so that its gradient is the variance-reduced estimate.

    The plain minibatch loss need not fall along that estimate, and a search on it would stop short.
    """
    value_fn, (snapshot, _, full_grad) = context.value_fn, anchor
    tilt = trees.sub(full_grad, jax.grad(value_fn)(snapshot))

    def tilted(params: Tree) -> jax.Array:
        value = value_fn(params)
        return value + trees.vdot(tilt, trees.sub(params, snapshot)).astype(value.dtype)

    return context._replace(value_fn=tilted, snapshot_grad=full_grad)
