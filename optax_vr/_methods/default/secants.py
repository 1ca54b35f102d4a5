"""The L-BFGS two-loop recursion on exact secant pairs, split so that an inner loop fits between.

`deflate` takes from a gradient what the pairs explain. The caller applies any approximate inverse
Hessian to the rest, and `complete` adds the pairs' own part of the step.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core import trees
from optax_vr._core.types import Flag

T = TypeVar("T")


class Secants(NamedTuple):
    """A ring of pairs."""

    s: jax.Array  # changes in the snapshot, one per row
    y: jax.Array  # the changes in the full gradient
    newest: jax.Array  # a row index
    held: jax.Array  # how many rows, back from the newest, are in use
    weights: jax.Array  # from `deflate`, by age


def new_secants(memory: int, size: int, dtype: np.dtype) -> Secants:
    ring, whole = lambda: jnp.zeros((memory, size), dtype), lambda: jnp.zeros((), jnp.int32)
    return Secants(ring(), ring(), whole(), whole(), jnp.zeros(memory, dtype))


def remember(pairs: Secants, s: jax.Array, y: jax.Array, usable: Flag, forget: Flag) -> Secants:
    """Adds a pair in place of the oldest, after forgetting all others if asked."""
    memory = pairs.s.shape[0]
    row = jax.lax.rem(pairs.newest + 1, jnp.int32(memory))
    put = lambda ring, new: jax.lax.dynamic_update_index_in_dim(
        ring, jnp.where(usable, new, 0), row, 0
    )
    held = jnp.minimum(jnp.where(forget, 0, pairs.held) + 1, memory)
    return Secants(put(pairs.s, s), put(pairs.y, y), row, held, pairs.weights)


def _pair(pairs: Secants, age: jax.Array, free: jax.Array | None) -> tuple[jax.Array, jax.Array]:
    memory = pairs.s.shape[0]
    row = jax.lax.rem(pairs.newest + memory - age, jnp.int32(memory))
    s, y = (jax.lax.dynamic_index_in_dim(ring, row, keepdims=False) for ring in pairs[:2])
    return (s, y) if free is None else (jnp.where(free, s, 0), jnp.where(free, y, 0))


def newest(pairs: Secants) -> tuple[jax.Array, jax.Array]:
    """Zeros, if the last loop gave no pair."""
    s, y = _pair(pairs, jnp.int32(0), None)
    return jnp.where(pairs.held > 0, s, 0), y


def folded(pairs: Secants, update: Callable[[T, jax.Array, jax.Array], T], first: T) -> T:
    """Applies `update` with each pair, from the oldest on."""
    add = lambda i, value: update(value, *_pair(pairs, pairs.held - 1 - i, None))
    return jax.lax.fori_loop(jnp.int32(0), pairs.held, add, first)


def deflate(pairs: Secants, grad: jax.Array, free: jax.Array | None) -> tuple[jax.Array, Secants]:
    """The gradient left, and the pairs with their weights. `free` masks coordinates, or is None."""

    def remove(age: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        (rest, weights), (s, y) = carry, _pair(pairs, age, free)
        weight = trees.divide(*trees.dots((s, rest), (s, y)))
        return rest - weight * y, jax.lax.dynamic_update_index_in_dim(weights, weight, age, 0)

    rest, weights = jax.lax.fori_loop(jnp.int32(0), pairs.held, remove, (grad, pairs.weights))
    return rest, pairs._replace(weights=weights)


def complete(pairs: Secants, move: jax.Array, free: jax.Array | None) -> jax.Array:
    """The whole step, from the step that answers the gradient left by `deflate`."""

    def add(i: jax.Array, move: jax.Array) -> jax.Array:
        age = pairs.held - 1 - i
        s, y = _pair(pairs, age, free)
        return move - (pairs.weights[age] + trees.divide(*trees.dots((y, move), (s, y)))) * s

    return jax.lax.fori_loop(jnp.int32(0), pairs.held, add, move)
