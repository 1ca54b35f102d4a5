"""The names of the types that recur."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
import scipy.sparse

# A pytree of arrays: parameters, gradients, data or a state. Its structure is the user's.
Tree: TypeAlias = Any

Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = float | jax.Array  # a number that may be traced
Count: TypeAlias = int | np.integer | jax.Array
Flag: TypeAlias = bool | jax.Array
Key: TypeAlias = int | np.integer | Array  # a seed, a JAX key, or its raw data
ValueFn: TypeAlias = Callable[[Tree], jax.Array]
Loss: TypeAlias = Callable[[Tree, Tree], jax.Array]
Path: TypeAlias = str | os.PathLike[str]

Sparse: TypeAlias = scipy.sparse.csr_matrix | scipy.sparse.csr_array
Matrix: TypeAlias = np.ndarray | Sparse
# Whatever a user may hand over as a table or a column: arrays, frames, lists, sparse matrices.
TableLike: TypeAlias = Any
