"""A large sparse matrix in two halves of rows, whose products SciPy can work out side by side.

The halves do not depend on the number of cores, and so neither does any rounding.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from optax_vr._solver.utils.tables import Matrix, Sparse
from optax_vr._src.utils.types import Array

_LEAST_ENTRIES = 2**18  # below which a thread takes longer to wake than it saves


def _view(kind: type, shape: tuple[int, int], X: Any, first: int, last: int) -> Sparse:
    """Those rows as CSR, or their transpose as CSC. SciPy's constructors would copy them."""
    found, entries = kind(shape, dtype=X.dtype), slice(X.indptr[first], X.indptr[last])
    found.data, found.indices = X.data[entries], X.indices[entries]
    found.indptr = X.indptr[first : last + 1] - X.indptr[first]
    return found


class Halves(NamedTuple):
    parts: tuple[Sparse, Sparse]
    summed: bool  # whether they are transposed, so that their products add up
    helper: ThreadPoolExecutor  # whose thread starts at the first product, and ends with the matrix

    def __matmul__(self, other: Array) -> np.ndarray:
        first, second = self.parts
        mine, theirs = np.split(other, [first.shape[1]]) if self.summed else (other, other)
        later, found = self.helper.submit(second.__matmul__, theirs), first @ mine
        return found + later.result() if self.summed else np.concatenate([found, later.result()])


def with_transpose(X: Any) -> tuple[Matrix | Halves, Matrix | Halves]:
    """For products alone."""
    if getattr(X, "format", None) != "csr" or X.nnz < _LEAST_ENTRIES:
        return X, X.T
    (n, d), cut = X.shape, int(np.searchsorted(X.indptr, X.nnz // 2))
    spans = (0, cut), (cut, n)
    rows = (_view(scipy.sparse.csr_array, (b - a, d), X, a, b) for a, b in spans)
    columns = (_view(scipy.sparse.csc_array, (d, b - a), X, a, b) for a, b in spans)
    helper = ThreadPoolExecutor(1)
    return Halves((*rows,), False, helper), Halves((*columns,), True, helper)  # type: ignore[arg-type]
