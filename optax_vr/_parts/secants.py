"""The L-BFGS two-loop recursion on exact secant pairs, split so that an inner loop fits between.

`deflate` takes from a gradient what the pairs explain. The caller applies any approximate inverse
Hessian to the rest, and `complete` adds the pairs' own part of the step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_vr import _trees


class Secants(NamedTuple):
    """A ring of pairs. An empty slot is zero, and so does nothing."""

    s: jax.Array  # changes in the snapshot, one per row
    y: jax.Array  # the changes in the full gradient
    newest: jax.Array  # a row index


def new_secants(memory: int, size: int, dtype: Any) -> Secants:
    zeros = lambda: jnp.zeros((memory, size), dtype)
    return Secants(zeros(), zeros(), jnp.zeros((), jnp.int32))


def remember(pairs: Secants, s: jax.Array, y: jax.Array, usable: Any, forget: Any) -> Secants:
    """Adds a pair in place of the oldest, after forgetting all others if asked."""
    row = jax.lax.rem(pairs.newest + 1, jnp.int32(pairs.s.shape[0]))

    def put(ring: jax.Array, new: jax.Array) -> jax.Array:
        kept = jnp.where(forget, 0, ring)
        return jax.lax.dynamic_update_index_in_dim(kept, jnp.where(usable, new, 0), row, 0)

    return Secants(put(pairs.s, s), put(pairs.y, y), row)


def _pair(pairs: Secants, age: jax.Array, free: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    memory = pairs.s.shape[0]
    row = jax.lax.rem(pairs.newest + memory - age.astype(jnp.int32), jnp.int32(memory))
    s, y = (jax.lax.dynamic_index_in_dim(ring, row, keepdims=False) for ring in pairs[:2])
    if free is not None:
        s, y = jnp.where(free, s, 0), jnp.where(free, y, 0)
    return s, y, _trees.vdot(s, y)


def deflate(pairs: Secants, grad: jax.Array, free: Any) -> tuple[jax.Array, jax.Array]:
    """The gradient left, and the weights for `complete`. `free` masks coordinates, or is None."""

    def remove(rest: jax.Array, age: jax.Array) -> tuple[jax.Array, jax.Array]:
        s, y, curvature = _pair(pairs, age, free)
        weight = _trees.divide(_trees.vdot(s, rest), curvature)
        return rest - weight * y, weight

    return jax.lax.scan(remove, grad, jnp.arange(pairs.s.shape[0]))


def complete(pairs: Secants, weights: jax.Array, move: jax.Array, free: Any) -> jax.Array:
    """The whole step, from the step that answers the gradient left by `deflate`."""

    def add(move: jax.Array, item: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        s, y, curvature = _pair(pairs, item[0], free)
        return move - (item[1] + _trees.divide(_trees.vdot(y, move), curvature)) * s, None

    return jax.lax.scan(add, move, (jnp.arange(pairs.s.shape[0]), weights), reverse=True)[0]
