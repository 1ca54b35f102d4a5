"""Packs a sparse matrix into `SparseRows`, on the host."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from optax_vr._core import memory
from optax_vr._core.types import Sparse
from optax_vr._kernels.sparse import CACHED_ENTRIES, WIDTHS, SparseRows

_CHUNK_COST = 3  # what one more chunk costs, in entries
_DEVIATIONS = 4  # above their mean, that the chunks of nearly all minibatches stay within
_WASTE = 3  # a reserve this many times as large is worth compiling a second, smaller step


def is_sparse(x: object) -> bool:
    return scipy.sparse.issparse(x) or type(x).__name__ in ("BCOO", "BCSR")


def as_csr(matrix: Any) -> Sparse:
    """Any SciPy or JAX sparse matrix as SciPy CSR."""
    if matrix.ndim != 2:
        raise ValueError(f"a sparse matrix must have two axes, got shape {matrix.shape}")
    if scipy.sparse.issparse(matrix):
        return matrix.tocsr()
    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    matrix = matrix.update_layout(n_batch=0, n_dense=0)
    values, indices = np.asarray(matrix.data), np.asarray(matrix.indices)
    real = (indices < matrix.shape).all(axis=1)  # BCOO pads with indices out of range
    return scipy.sparse.csr_matrix((values[real], tuple(indices[real].T)), matrix.shape)


class Room(NamedTuple):
    """Sizes for `SparseRows` beyond what the matrix needs. Spare rows and chunks hold zeros."""

    rows: int
    chunks: int
    reserve: int
    longest: int
    roomy: bool = False


class Chunking(NamedTuple):
    width: int
    counts: np.ndarray  # of each row's chunks
    even: bool


def chunking(matrix: Sparse, width: int | None = None) -> Chunking:
    """In chunks of that width, or of the one that costs least."""
    lengths, n = np.diff(matrix.indptr), matrix.shape[0]
    if width is not None:
        return Chunking(width, -(-lengths // width), False)
    frequency = np.bincount(lengths, minlength=2)
    cost = lambda width: frequency @ -(-np.arange(len(frequency)) // width) * (width + _CHUNK_COST)
    width, longest = min(WIDTHS, key=cost), len(frequency) - 1
    if n * longest <= max(cost(width), n):
        return Chunking(longest, np.ones_like(lengths), True)
    return Chunking(width, -(-lengths // width), False)


def from_csr(matrix: Any, batch_size: int, repeats: bool = False) -> SparseRows:
    """`repeats` says that a minibatch may hold a row more than once."""
    cut = chunking(matrix)
    counts = cut.counts
    most = batch_size * counts.max() if repeats else np.sort(counts)[-batch_size:].sum()
    rows = stored(matrix, cut, Room(len(counts), int(counts.sum()), int(most), int(counts.max())))
    usual = 1 + int(batch_size * counts.mean() + _DEVIATIONS * batch_size**0.5 * counts.std())
    return dataclasses.replace(rows, usual=usual) if most >= _WASTE * usual else rows


def _windows(entries: np.ndarray, firsts: np.ndarray, out: np.ndarray) -> None:
    """Fills each row of `out` from one of `firsts` on. Past the end, the last entry repeats."""
    width, window = out.shape[1], np.dtype((np.void, out.strides[0]))
    if inside := np.searchsorted(firsts, len(entries) - width, "right"):
        windows = np.ndarray(len(entries) - width + 1, window, entries, strides=entries.strides)
        out[:inside].view(window)[:, 0] = windows[firsts[:inside]]
    out[inside:] = entries.take(firsts[inside:, None] + np.arange(width), mode="clip")


def holds_indicators(matrix: Any) -> bool:
    return bool((matrix.data[:CACHED_ENTRIES] == 1).all() and (matrix.data == 1).all())


def _chunks(
    matrix: Any, cut: Chunking, starts: np.ndarray, room: int, narrow: bool
) -> list[np.ndarray]:
    """The columns and values. Padding is zeros at the columns that follow in the matrix.

    At a single column, its additions would queue up.
    """
    (width, counts, _), used, indptr = cut, int(starts[-1]), matrix.indptr
    index = np.uint16 if narrow and matrix.shape[1] < 2**16 else np.int32
    indices = np.ascontiguousarray(matrix.indices[: matrix.nnz], index)
    ones = narrow and holds_indicators(matrix)  # then a chunk is a window on ones and zeros
    entries = np.repeat(np.array([1, 0], np.uint8), width) if ones else matrix.data[: matrix.nnz]
    entries = np.ascontiguousarray(entries)
    columns, values = (memory.aligned((room, width), x.dtype) for x in (indices, entries))
    firsts = np.repeat(indptr[:-1] - width * starts[:-1], counts) + width * np.arange(used)
    filled = np.minimum(np.repeat(indptr[1:], counts) - firsts, width)
    tile, real = max(1, CACHED_ENTRIES // width), used if matrix.nnz else 0
    for part in (slice(i, min(i + tile, real)) for i in range(0, real, tile)):
        _windows(indices, firsts[part], columns[part])
        _windows(entries, width - filled[part] if ones else firsts[part], values[part])
        if not ones:
            short = np.flatnonzero(filled[part] < width) + part.start
            values[short] = np.where(np.arange(width) < filled[short, None], values[short], 0)
    columns[real:], values[real:] = np.arange(width) % matrix.shape[1], 0
    return [columns, values]


def stored(matrix: Any, cut: Chunking, room: Room, narrow: bool = False) -> SparseRows:
    """If `narrow`, column numbers take two bytes where they fit, and indicators one."""
    (_, counts, even), (n, d) = cut, matrix.shape
    starts = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    arrays = [*_chunks(matrix, cut, starts, room.chunks, narrow), None, None]
    if not even:
        each = np.arange(n, dtype=np.int32)
        arrays[2] = np.append(np.repeat(each, counts), np.resize(each, room.chunks - starts[-1]))
        arrays[3] = np.pad(starts.astype(np.uint32), (0, room.rows - n), "edge")
    columns, values, owners, starts = jax.device_put(arrays)
    sizes = ((room.rows, d), room.reserve, room.longest)
    return SparseRows(columns, values, owners, starts, *sizes, roomy=room.roomy)
