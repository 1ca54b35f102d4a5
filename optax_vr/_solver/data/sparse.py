"""Sparse rows that compiled code can multiply and sample."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.utils import devices
from optax_vr._src.utils.types import Array

WIDTHS = (4, 8, 16, 32)  # of the chunks of uneven rows
_TILE_ENTRIES = 2**21  # bounds the temporaries of a product with many columns
CACHED_ENTRIES = 2**15  # on a CPU, tiles of a long sum and of a copy are kept this small
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def gather(array: Array, indices: Array) -> jax.Array:
    return jnp.asarray(array).at[indices].get(**_IN_RANGE)


def _scatter(total: jax.Array, indices: jax.Array, values: jax.Array) -> jax.Array:
    return total.at[indices].add(values, **_IN_RANGE)


def _static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SparseRows:
    """Rows cut into chunks of one width, so that padding is at most one chunk a row.

    A loss sees this in place of a sparse matrix. It has `shape`, `dtype`, `@` and `toarray()`.
    Where rows are even, each is one chunk and `owners` is None.
    """

    columns: jax.Array  # [chunks, width]
    values: jax.Array  # [chunks, width]
    owners: jax.Array | None  # each chunk's row
    starts: jax.Array | None  # each row's first chunk, and then the number of chunks
    shape: tuple[int, int] = _static()
    batch_size: int = _static()
    reserve: int = _static()  # the chunks that any minibatch fits in
    longest: int = _static()  # the most chunks in one row
    usual: int = _static(default=0)  # far fewer chunks that nearly all minibatches fit in, or 0

    ndim = 2
    __array_ufunc__ = None  # so that a NumPy array leaves `array @ rows` to `__rmatmul__`

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def _tiled(self, add: Callable[..., jax.Array], total: jax.Array, entries: int) -> jax.Array:
        """Folds `add(total, columns, values, owners)` over tiles of about so many entries."""
        chunks, width = self.columns.shape
        owners = jnp.arange(chunks, dtype=jnp.uint32) if self.owners is None else self.owners
        arrays = (self.columns, self.values, owners)
        tile = max(1, entries // (width * int(np.prod(total.shape[1:]))))
        if chunks <= tile:
            return add(total, *arrays)

        def one(i: jax.Array, total: jax.Array) -> jax.Array:
            first = jnp.minimum(i * tile, chunks - tile)  # the last tile overlaps the one before
            columns, values, owners = (jax.lax.dynamic_slice_in_dim(x, first, tile) for x in arrays)
            new = first + jnp.arange(tile) >= i * tile
            return add(total, columns, jnp.where(new[:, None], values, 0), owners)

        return jax.lax.fori_loop(0, -(-chunks // tile), one, total)

    def __matmul__(self, weights: jax.Array) -> jax.Array:
        weights = jnp.asarray(weights)
        if weights.ndim not in (1, 2) or weights.shape[0] != self.shape[1]:
            raise ValueError(f"cannot multiply rows of shape {self.shape} by {weights.shape}")
        if jnp.result_type(self.dtype, weights) == jnp.bool_:
            return self @ weights.astype(jnp.int32) > 0

        def sums(columns: jax.Array, values: jax.Array) -> jax.Array:
            picked = gather(weights, columns)
            if weights.ndim == 2:
                terms = picked * values[..., None]
                return terms.sum(axis=1, dtype=terms.dtype)
            terms = picked * values
            return jnp.matmul(terms, jnp.ones(values.shape[1], terms.dtype), precision="highest")

        if self.owners is None and weights.ndim == 1:
            return sums(self.columns, self.values)
        total = jnp.zeros((self.shape[0], *weights.shape[1:]), jnp.result_type(self.dtype, weights))
        add = lambda total, c, v, owners: _scatter(total, owners, sums(c, v))
        return self._tiled(add, total, _TILE_ENTRIES)

    def __rmatmul__(self, weights: jax.Array) -> jax.Array:
        weights = jnp.asarray(weights)
        if weights.ndim not in (1, 2) or weights.shape[-1] != self.shape[0]:
            raise ValueError(f"cannot multiply {weights.shape} by rows of shape {self.shape}")
        if jnp.result_type(self.dtype, weights) == jnp.bool_:
            return weights.astype(jnp.int32) @ self > 0
        by_row = weights.T.astype(jnp.result_type(self.dtype, weights))

        def add(
            total: jax.Array, columns: jax.Array, values: jax.Array, owners: jax.Array
        ) -> jax.Array:
            values = values if weights.ndim == 1 else values[..., None]
            return _scatter(total, columns, gather(by_row, owners)[:, None] * values)

        total = jnp.zeros((self.shape[1], *by_row.shape[1:]), by_row.dtype)
        small = devices.on_cpu() and self.values.size > 4 * CACHED_ENTRIES
        return self._tiled(add, total, CACHED_ENTRIES if small else _TILE_ENTRIES).T

    def toarray(self) -> jax.Array:
        owners = jnp.arange(self.shape[0], dtype=jnp.uint32) if self.owners is None else self.owners
        places = (jnp.broadcast_to(owners[:, None], self.columns.shape), self.columns)
        return jnp.zeros(self.shape, self.dtype).at[places].add(self.values, **_IN_RANGE)

    def for_batches_of(self, size: int) -> "SparseRows":
        """The usual room is four deviations above the mean, for a variance below mean * longest."""
        if self.starts is None:
            return self
        mean = len(self.columns) / self.shape[0]
        usual = 1 + int(size * mean + 4 * (size * mean * self.longest) ** 0.5)
        reserve = min(2 * self.reserve * -(-size // self.batch_size), size * self.longest)
        usual *= usual < reserve
        return dataclasses.replace(self, batch_size=size, reserve=reserve, usual=usual)

    def overflows(self, rows: jax.Array) -> jax.Array:
        """Whether those rows have more than the usual chunks."""
        assert self.starts is not None
        return jnp.sum(gather(self.starts, rows + 1) - gather(self.starts, rows)) > self.usual

    def take(self, rows: jax.Array) -> "SparseRows":
        shape = (rows.shape[0], self.shape[1])
        if self.starts is None:
            taken = gather(self.columns, rows), gather(self.values, rows)
            return SparseRows(*taken, None, None, shape, 1, 0, 1)
        reserve = min(self.reserve * -(-len(rows) // self.batch_size), len(rows) * self.longest)
        lasts = gather(self.starts, rows + 1)
        ends = jnp.cumsum(lasts - gather(self.starts, rows))
        slots = jnp.arange(reserve, dtype=ends.dtype)
        owners = jnp.cumsum(jnp.zeros_like(slots).at[ends[:-1]].add(1, mode="drop"))
        end = gather(ends, owners)
        used = (slots < end) & (end <= reserve)
        chunks = jnp.where(
            used, gather(lasts, owners) - (end - slots), slots % self.columns.shape[0]
        )
        values = jnp.where(used[:, None], gather(self.values, chunks), 0)
        return SparseRows(gather(self.columns, chunks), values, owners, None, shape, 1, 0, 0)
