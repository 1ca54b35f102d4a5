"""Dense linear algebra that runs in NumPy and SciPy on the host, and in JAX under a trace."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

from optax_vr._src.utils.arrays import divide, factored, namespace
from optax_vr._src.utils.types import Array

_LARGE = 2**15  # entries


def lengths(columns: Array) -> Array:
    """Euclidean norms along the first axis, whose squares may be outside the dtype's range."""
    if type(columns) is np.ndarray and columns.ndim == 2 and columns.size > _LARGE:
        found = np.sqrt(np.einsum("ij,ij->j", columns, columns, dtype=np.float64))  # copies nothing
        if 1e-100 < found.max() < 1e100:
            return found.astype(columns.dtype, copy=False)
    xp, largest = namespace(columns), abs(columns).max(axis=0, keepdims=True)
    return largest[0] * xp.sqrt((divide(columns, largest) ** 2).sum(axis=0))


def inverse_root(x: Array, otherwise: float = 0.0) -> Array:
    return divide(1, namespace(x).sqrt(abs(x)), otherwise)


def in_double(array: Array) -> Array:
    """On the host, where float64 is always there and costs little; else as it is."""
    return array.astype(np.float64, copy=False) if namespace(array) is np else array


def cholesky(matrix: Array) -> Array:
    """The lower factor, with NaN in it if the matrix is not positive definite."""
    if namespace(matrix) is jnp:
        return factored(jax.lax.linalg.cholesky, matrix)
    lower, failed = scipy.linalg.get_lapack_funcs("potrf", [matrix])(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failed else lower


def inverse_of_lower(matrix: Array) -> Array:
    if namespace(matrix) is jnp:
        identity = jnp.eye(len(matrix), dtype=matrix.dtype)
        return factored(jax.scipy.linalg.solve_triangular, matrix, identity, lower=True)
    inverse, failed = scipy.linalg.get_lapack_funcs("trtri", [matrix])(matrix, lower=True)
    return np.full_like(matrix, np.nan) if failed else inverse


def solve(matrix: Array, right: Array) -> Array:
    """matrix^-1 right, not finite if that is singular. Pivots go by size, so rows are scaled."""
    scale = divide(1, abs(matrix).max(axis=1, keepdims=True), 1.0)
    try:
        return factored(namespace(matrix, right).linalg.solve, scale * matrix, scale * right)
    except np.linalg.LinAlgError:
        return np.full_like(right, np.nan)
