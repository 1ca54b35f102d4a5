"""A linear model's Hessian X^T C X on some rows and columns, as a dense or a sparse product."""

import numpy as np
import scipy.sparse

from optax_vr._solver.utils.tables import Sparse
from optax_vr._src.utils.types import Array, Scalar
from optax_vr.linear._fitting.by_row import Terms
from optax_vr.linear._fitting.kernels import LinearKernels

# Times, in multiplications of a dense product: to gather and scale an entry of a dense row; for a
# multiplication in a sparse product; and to gather an entry of a sparse row.
_GATHER, _SPARSE, _SPARSE_GATHER = 128, 128, 1024


def row_work(side: int, entries: Scalar) -> tuple[float, Scalar]:
    """The time for a row with so many entries, in a dense product and in a sparse one."""
    return side * (side + _GATHER), entries * (_SPARSE * entries + _SPARSE_GATHER)


def of_sparse(X: Sparse, weight: Array, mean: Array | None) -> np.ndarray:
    """Of the columns less any `mean`, and then a column of ones. None is far from zero."""
    X = scipy.sparse.csr_array(X, dtype=float)
    weighted = scipy.sparse.csr_array(
        (X.data * np.repeat(weight, np.diff(X.indptr)), X.indices, X.indptr), X.shape
    )
    matrix = (X.T @ weighted).toarray()
    if mean is None:
        return matrix
    total = weight.sum(dtype=float)
    centred = weighted.sum(axis=0) - total * mean
    half = np.outer(mean, centred + total * mean / 2)
    matrix -= half + half.T
    return np.block([[matrix, centred[:, None]], [centred, total]])


def of_sample(
    kernels: LinearKernels, terms: Terms, rows: Array, weight: Array, places: Array, size: int
) -> np.ndarray:
    """The Hessian on those columns. `weight` has a row's curvature in it, unless classes differ."""
    task = kernels.problem.task
    X, columns = task.X[rows], places[places < kernels.columns]
    X = X if len(columns) == kernels.columns else X[:, columns]
    if size == len(places) and not isinstance(X, np.ndarray):
        dense, sparse = row_work(size, np.diff(X.indptr).astype(float))
        if np.sum(sparse) < dense * len(rows):
            mean = kernels.mean[columns].astype(float) if task.intercept else None
            return of_sparse(X, weight, mean)
    block = np.asarray(X if isinstance(X, np.ndarray) else X.toarray(), float)  # which is a copy
    if task.intercept:
        block -= kernels.mean[columns]
        block = np.c_[block, np.ones((len(rows), len(places) - len(columns)))]
    block *= np.sqrt(weight)[:, None]
    if size == len(places):
        return block.T @ block
    shares, bends = terms.curvature[rows], abs(terms.slope[rows]) * (1 - abs(terms.slope[rows]))
    crossed = (block[:, :, None] * shares[:, None, :]).reshape(len(rows), size)
    matrix, classes = -(crossed.T @ crossed), shares.shape[1]
    for k in range(classes):  # p - p^2 would cancel
        matrix[k::classes, k::classes] = (block.T * bends[:, k]) @ block
    return matrix
