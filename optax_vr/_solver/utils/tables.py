"""The types of a user's tables, and host memory for them that a device can take over."""

import math
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

Sparse: TypeAlias = scipy.sparse.csr_matrix | scipy.sparse.csr_array
Matrix: TypeAlias = np.ndarray | Sparse
# This is whatever a user may hand over as a table or a column: arrays, frames, lists or matrices.
TableLike: TypeAlias = Any


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a cache line, which a CPU device takes over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
