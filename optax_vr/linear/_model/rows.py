"""A linear model's rows, and how they are drawn."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import random
from optax_vr._core.types import Array, Tree
from optax_vr._kernels import sparse


class Rows(NamedTuple):
    X: jax.Array | sparse.SparseRows
    y: Tree
    weight: Tree  # sums to 1 over all rows
    leverage: Array  # the row's squared norm, with every column scaled to a mean square of 1
    offset: Array | None

    def take(self, rows: jax.Array, chunks_per_row: int) -> "Rows":
        """`chunks_per_row` is the room for a sparse row, in eighths."""
        X, rest = self.X, jax.tree.map(lambda x: sparse.gather(x, rows), self[1:])
        if not isinstance(X, sparse.SparseRows):
            return Rows(sparse.gather(X, rows), *rest)
        # A draw that overflows this loses its last rows. That can slow a loop but not move the
        # answer: the estimate is still exact at the snapshot.
        return Rows(X.take(rows, len(rows) * chunks_per_row // 8 + X.reserve), *rest)

    def squared(self) -> "Rows":
        """Entry by entry, with no offset."""
        if isinstance(X := self.X, sparse.SparseRows):
            return self._replace(X=dataclasses.replace(X, values=X.values**2), offset=None)
        return self._replace(X=X * X, offset=None)


def per_row(numbers: Array, like: jax.Array) -> Array:
    """So that they multiply every class alike."""
    return numbers if like.ndim == 1 else numbers[:, None]


def stratified(
    shared: jax.Array, own: jax.Array, steps: int, size: int, cumulative: jax.Array
) -> jax.Array:
    """For each step, rows by their chances, given two keys and the chances' running sums.

    There is one draw to each equal slice of the total chance. They are dealt out so that every step
    spans all rows and successive steps take slices far apart.
    """
    strides = range(int(0.618 * steps) + 1, 2 * steps + 1)
    stride, dtype = next(s for s in strides if math.gcd(s, steps) == 1), cumulative.dtype
    turn = (stride * jnp.arange(steps, dtype=jnp.uint32) + (shared[0] >> 8)) % steps
    slices = turn[:, None] + steps * jnp.arange(size, dtype=jnp.uint32)[None]
    places = slices.astype(dtype) + random.uniform(own, slices).astype(dtype)
    return jnp.searchsorted(cumulative, places * (cumulative[-1] / (steps * size)))
