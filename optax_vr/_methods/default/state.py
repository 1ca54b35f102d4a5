"""The default method's state. Vectors are the parameters, flattened."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import random, trees
from optax_vr._core.types import Tree
from optax_vr._methods.default.acceptance import Record
from optax_vr._methods.default.momentum import Descent
from optax_vr._methods.default.preconditioners import Scales
from optax_vr._methods.default.secants import Secants
from optax_vr._methods.default.surveys.low_rank import LowRank
from optax_vr._methods.default.surveys.matrix import Matrix
from optax_vr._methods.default.surveys.pace import Pace
from optax_vr._methods.default.surveys.products import Site
from optax_vr._methods.method import Loop
from optax_vr._proximal.operators import Proximal


class AutoState(NamedTuple):
    loop: Loop
    snapshot: Tree
    full_grad: Tree
    record: Record
    pace: Pace
    pairs: Secants
    scales: Scales
    surveyed: Matrix | LowRank | None
    descent: Descent
    rest: jax.Array  # the gradient that the pairs leave to the inner loop
    target: jax.Array  # the same, preconditioned, and without a constraint's or penalty's part
    trust: jax.Array  # at most 1; cut after a rejected loop
    stretch: jax.Array  # at least 1; by how much inner loops have been falling short


def flat(tree: Tree) -> jax.Array:
    return trees.ravel(tree)[0]


def free(state: AutoState, prox: Proximal | None) -> jax.Array | None:
    """The coordinates in which the objective is known to be smooth at the snapshot."""
    return None if prox is None else prox.free(flat(state.snapshot))


def slope_at(state: AutoState, prox: Proximal, params: jax.Array, grad: jax.Array) -> jax.Array:
    natural = trees.divide(state.scales.diagonal, state.scales.smoothness)
    if isinstance(state.surveyed, Matrix):
        natural = jnp.where(state.pace.plain, natural, trees.divide(1, state.surveyed.units**2))
    steps = prox.telling_steps(params, grad, jnp.broadcast_to(natural, params.shape))
    return prox.slope(params, grad, steps)


def slope(state: AutoState, prox: Proximal | None) -> jax.Array:
    """The gradient at the snapshot, with the part of a constraint or penalty."""
    grad = flat(state.full_grad)
    return grad if prox is None else slope_at(state, prox, flat(state.snapshot), grad)


def site(state: AutoState) -> Site:
    key = random.fold(state.pace.key, state.loop.outer)
    return Site(state.snapshot, state.record.value, flat(state.full_grad), key)
