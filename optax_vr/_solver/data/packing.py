"""Packs a sparse matrix into `SparseRows`, on the host."""

import jax
import numpy as np
import scipy.sparse

from optax_vr._solver.data.sparse import CACHED_ENTRIES, WIDTHS, SparseRows
from optax_vr._solver.utils import tables
from optax_vr._solver.utils.tables import Sparse, TableLike
from optax_vr._src.utils.types import Array

_CHUNK_COST = 3  # what one more chunk costs, in entries
_DEVIATIONS = 4  # above their mean, that the chunks of nearly all minibatches stay within
_WASTE = 3  # a reserve this many times as large is worth compiling a second, smaller step


def is_sparse(x: object) -> bool:
    return scipy.sparse.issparse(x) or type(x).__name__ in ("BCOO", "BCSR")


def as_csr(matrix: TableLike) -> Sparse:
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


def _cut(lengths: np.ndarray) -> tuple[int, np.ndarray | None]:
    """The width that costs least, and each row's number of chunks; None if each has one."""
    frequency = np.bincount(lengths, minlength=2)
    cost = lambda width: frequency @ -(-np.arange(len(frequency)) // width) * (width + _CHUNK_COST)
    width, longest = min(WIDTHS, key=cost), len(frequency) - 1
    if len(lengths) * longest <= max(cost(width), len(lengths)):
        return longest, None
    return width, -(-lengths // width)


def _chunks(matrix: Sparse, width: int, firsts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    """The columns and values. Padding is zeros at the columns that follow in the matrix.

    At a single column, its additions would queue up.
    """
    columns, values = (tables.aligned((len(firsts), width), x) for x in (np.int32, matrix.dtype))
    indices, data = (
        x if matrix.nnz else np.zeros(1, x.dtype) for x in (matrix.indices, matrix.data)
    )
    tile = max(1, CACHED_ENTRIES // width)
    for part in (slice(i, i + tile) for i in range(0, len(firsts), tile)):
        places = firsts[part, None] + np.arange(width)
        columns[part] = indices.take(places, mode="clip")
        values[part] = np.where(places < ends[part, None], data.take(places, mode="clip"), 0)
    return [columns, values]


def from_csr(matrix: Sparse, batch_size: int, repeats: bool = False) -> SparseRows:
    """`repeats` says that a minibatch may hold a row more than once."""
    indptr, (width, counts) = matrix.indptr, _cut(np.diff(matrix.indptr))
    if counts is None:
        columns, values = jax.device_put(_chunks(matrix, width, indptr[:-1], indptr[1:]))
        return SparseRows(columns, values, None, None, matrix.shape, batch_size, batch_size, 1)
    starts = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    owners = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
    firsts = indptr[owners] + width * (np.arange(len(owners)) - starts[owners])
    chunks = _chunks(matrix, width, firsts, indptr[1:][owners])
    arrays: tuple[Array, Array, Array, Array] = jax.device_put(
        (*chunks, owners, starts.astype(np.uint32))
    )
    most = int(batch_size * counts.max() if repeats else np.sort(counts)[-batch_size:].sum())
    usual = 1 + int(batch_size * counts.mean() + _DEVIATIONS * batch_size**0.5 * counts.std())
    usual *= most >= _WASTE * usual
    return SparseRows(*arrays, matrix.shape, batch_size, most, int(counts.max()), usual)
