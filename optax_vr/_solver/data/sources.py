"""Data that stays on the host: memory-mapped arrays, or a source of batches."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, Self

import jax
import numpy as np

from optax_vr._solver.curvature.sizes import Reading, Sizes
from optax_vr._solver.data import rows
from optax_vr._solver.data.objective import Objective, choose_batch_size
from optax_vr._solver.utils import tables
from optax_vr._src.utils.types import Data, Loss, Params, Tree

CHUNK_BYTES = 2**24
SAMPLE_BYTES = 2**25
MOST_BATCHES = 2**20  # in a source that does not say how many it has
_SAME = 1e-5  # of a column's norm, which is more than rounding in a loader changes its sum by


def is_mapped(data: Tree) -> bool:
    return any(isinstance(leaf, np.memmap) for leaf in jax.tree.leaves(data))


def is_source(data: Any) -> bool:
    """Anything to iterate over or call that is neither an array nor a container of arrays."""
    array = hasattr(data, "shape") or hasattr(data, "__array__")
    if array or jax.tree_util.is_tree_node(type(data)) or isinstance(data, str | Mapping):
        return False
    return callable(data) or hasattr(data, "__iter__")


def row_bytes(batch: Tree) -> int:
    return max(1, sum(leaf[:1].nbytes for leaf in jax.tree.leaves(batch)))


def _on_host(data: Tree, name: str) -> Tree:
    data = rows.checked(data, name)
    if rows.has_sparse(data):
        raise TypeError(
            f"{name} is sparse, which cannot be streamed; load it, or make batches dense"
        )
    return jax.tree.map(np.asarray, data)


def _moments(chunk: Tree) -> np.ndarray:
    """The sum of each column, and below it the sum of its squares."""

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        columns = leaf.reshape(len(leaf), -1).real.astype(np.float64)
        return np.stack([columns.sum(axis=0), np.einsum("ij,ij->j", columns, columns)])

    return np.concatenate([of_leaf(leaf) for leaf in jax.tree.leaves(chunk)], axis=1)


@dataclasses.dataclass
class Mapped:
    """Arrays that allow random access."""

    arrays: Tree
    varies = False

    def __post_init__(self) -> None:
        self.arrays = self.sample = _on_host(self.arrays, "data")
        self.n = rows.count(self.arrays)

    def chunks(self, size: int) -> Iterator[Tree]:
        for first in range(0, self.n, size):
            yield jax.tree.map(lambda x, first=first: x[first : first + size], self.arrays)


@dataclasses.dataclass
class Batches:
    """A source that can only be read from its start, in batches of any sizes."""

    source: Any

    def __post_init__(self) -> None:
        if isinstance(self.source, Iterator):
            raise TypeError(
                f"data is a one-shot iterator ({type(self.source).__name__}), but every outer loop "
                "reads all rows again; pass a re-iterable, or a function that makes the iterator"
            )
        self.sample, self.n = None, 0
        self.varies = False  # whether two readings have been seen to give other rows
        self._readings = 0
        self._first: np.ndarray = np.zeros((2, 0))
        length = len(self.source) if isinstance(self.source, Sized) else 0
        for number, batch in enumerate(self._batches()):
            shape = getattr(next(iter(jax.tree.leaves(batch)), None), "shape", ())
            if self.sample is None or not shape:  # the others are checked at the next reading
                shape = (rows.count(self._checked(batch, number)),)
            self.n += shape[0]
            if max(self.n, length) >= 2**31 or number >= max(length, MOST_BATCHES):
                raise ValueError(
                    f"data seems never to end; the limit is {MOST_BATCHES:,} batches, unless it "
                    "has a len(), and 2^31 - 1 rows. It must give each row once and then stop, so "
                    "leave out any repeat()"
                )

    def _batches(self) -> Iterable[Tree]:
        return self.source() if callable(self.source) else self.source

    def _checked(self, batch: Tree, number: int) -> Tree:
        layout = lambda batch: jax.tree.map(lambda x: f"{x.dtype}{list(x.shape[1:])}", batch)
        batch = _on_host(batch, f"batch {number} of data")
        if self.sample is None and rows.count(batch):
            self.sample = jax.tree.map(lambda x: x[:1].copy(), batch)
        if rows.count(batch) and layout(batch) != layout(self.sample):
            raise ValueError(
                f"batch {number} of data has rows like {layout(batch)}, but the first had "
                f"{layout(self.sample)}; all batches must be alike"
            )
        return batch

    def chunks(self, size: int) -> Iterator[Tree]:
        """Readings 2, 3, 4, 8, 16, ... are compared with the first, by their column sums."""
        number = self._readings + 1
        compared, totals = number == 3 or number.bit_count() == 1, np.zeros(())
        for chunk in self._recut(size):
            if compared:
                totals = totals + _moments(chunk)
            yield chunk
        self._readings = number
        if number == 1:
            self._first = totals
        elif compared:
            self.varies |= bool(
                (abs(totals[0] - self._first[0]) > _SAME * self._first[1] ** 0.5).any()
            )

    def _recut(self, size: int) -> Iterator[Tree]:
        """The batches cut anew to `size` rows, so that one compiled program serves them."""
        empty = lambda: jax.tree.map(
            lambda x: tables.aligned((size, *x.shape[1:]), x.dtype), self.sample
        )
        chunk, filled, seen = empty(), 0, 0
        for batch in map(self._checked, self._batches(), itertools.count()):
            length, used = rows.count(batch), 0
            seen = seen + length
            if seen > self.n:
                break
            while used < length:
                step = min(size - filled, length - used)
                for target, leaf in zip(jax.tree.leaves(chunk), jax.tree.leaves(batch)):
                    target[filled : filled + step] = leaf[used : used + step]
                filled, used = filled + step, used + step
                if filled == size:
                    yield chunk
                    chunk, filled = empty(), 0
        if seen != self.n:
            raise ValueError(
                f"data gave {self.n} rows on its first reading and {seen} on a later one; it must "
                "give the same rows every time, so a one-shot iterator cannot stand behind it"
            )
        if filled:
            yield jax.tree.map(lambda x: x[:filled], chunk)


Source = Mapped | Batches


@dataclasses.dataclass(frozen=True)
class Streamed(Objective):
    """`data` is only the first minibatch, and the host draws rows where others draw indices."""

    stream_rows: int = dataclasses.field(kw_only=True)  # in a chunk
    seekable: bool = dataclasses.field(kw_only=True)  # whether the host can read any rows it likes

    @property
    def steps_per_draw(self) -> int:
        return min(max(1, self.stream_rows // self.batch_size), self.epoch)

    def in_blocks(self, blocks: int | None = None) -> Self:
        if not self.seekable:
            raise ValueError(
                'sampling="blocks", which SAGA needs too, reads the blocks in a new order each '
                "epoch, and a source of batches has only its own; pass arrays, or map a file"
            )
        return super().in_blocks(blocks)

    def __call__(self, params: Params) -> jax.Array:
        raise TypeError(
            "this optimizer calls full_value_fn, which needs all rows in memory, but these are "
            "streamed; load them with np.array, or use one of this package's methods"
        )

    @property
    def rows_at_once(self) -> int:
        return self.stream_rows

    @property
    def sizes(self) -> Sizes:
        reading = Reading.MAPPED if self.seekable else Reading.IN_ORDER
        return super().sizes._replace(
            at_once=self.batch_size, reading=reading, chunk=self.stream_rows
        )

    def take(self, indices: Data) -> Data:
        return indices


def streamed(
    loss: Loss, source: Source, batch_size: int | None, sampling: str, chunk_size: int | None
) -> Streamed:
    batch_size = choose_batch_size(batch_size, source.n)
    # Whole cache lines of rows keep a mapped file's chunks aligned.
    size = chunk_size or -(-CHUNK_BYTES // row_bytes(source.sample) // 64) * 64
    first = jax.tree.map(np.array, next(source.chunks(batch_size)))
    size = min(max(size, batch_size), source.n)
    usual = (loss, jax.device_put(first), source.n, batch_size, sampling, None)
    return Streamed(
        *usual, chunk_size and size, stream_rows=size, seekable=isinstance(source, Mapped)
    )


def sample(source: Source, chunk_size: int, most: int = 2**31) -> Tree:
    """As many rows as the device can spare room for: one from each of so many equal parts."""
    size = min(max(SAMPLE_BYTES // row_bytes(source.sample), chunk_size), source.n, most)
    bounds, seen, parts = np.arange(size + 1) * source.n // size, 0, []
    indices = np.random.default_rng(0).integers(bounds[:-1], bounds[1:])
    for chunk in source.chunks(chunk_size):
        first, last = np.searchsorted(indices, [seen, seen + rows.count(chunk)])
        parts.append(take(chunk, indices[first:last] - seen))
        seen += rows.count(chunk)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def take(arrays: Tree, indices: np.ndarray) -> Tree:
    def pick(x: np.ndarray) -> np.ndarray:
        out = tables.aligned((*indices.shape, *x.shape[1:]), x.dtype)
        return (
            np.take(x, indices, axis=0, out=out, mode="clip")
            if x.flags.c_contiguous
            else x[indices]
        )

    return jax.tree.map(pick, arrays)
