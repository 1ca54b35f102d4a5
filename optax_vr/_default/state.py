"""The default method's state. Vectors are the parameters, flattened."""

from typing import NamedTuple

import jax

from optax_vr._contract.method import Loop
from optax_vr._core import random, trees
from optax_vr._core.types import Tree
from optax_vr._default.acceptance import Record
from optax_vr._default.momentum import Descent
from optax_vr._default.preconditioners import Scales
from optax_vr._default.secants import Secants
from optax_vr._default.surveys.low_rank import LowRank
from optax_vr._default.surveys.matrix import Matrix
from optax_vr._default.surveys.pace import Pace
from optax_vr._default.surveys.products import Site
from optax_vr._proximal.operators import least_subgradient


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
    target: jax.Array  # the same, preconditioned, and without the L1 penalty's part
    trust: jax.Array  # at most 1; cut after a rejected loop
    stretch: jax.Array  # at least 1; by how much inner loops have been falling short


def flat(tree: Tree) -> jax.Array:
    return trees.ravel(tree)[0]


def l1_weights(params: Tree, l1: Tree) -> jax.Array | None:
    return None if l1 is None else flat(trees.broadcast(l1, params))


def free(snapshot: jax.Array, l1: jax.Array | None) -> jax.Array | None:
    """The coordinates in which the objective is smooth at the snapshot."""
    return None if l1 is None else (snapshot != 0) | (l1 == 0)


def slope(state: AutoState, l1: jax.Array | None) -> jax.Array:
    """The gradient at the snapshot, or with an L1 penalty the least subgradient."""
    grad = flat(state.full_grad)
    return grad if l1 is None else least_subgradient(flat(state.snapshot), grad, l1)


def site(state: AutoState) -> Site:
    key = random.fold(state.pace.key, state.loop.outer)
    return Site(state.snapshot, state.record.value, flat(state.full_grad), key)
