"""The forms of a linear model's Hessian, from a sample of its rows, as Cholesky factors."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from optax_vr._core import trees
from optax_vr._core.precision import dot
from optax_vr._core.types import Flag
from optax_vr._kernels import sparse
from optax_vr.linear._model.rows import stratified

ROWS_PER_COLUMN = 16  # for eigenvalues within about a half
_MISSED = 0.25  # of a column's curvature, below which a sample has missed the rows that matter
_SINGLE_CONDITION = 2.0**20  # a sixteenth of what float32 resolves
_SINGLE_RANGE = 2.0**64  # half of its exponents
_ENTRIES = 2**22  # bounds the rows that are gathered at once


class Form(enum.Enum):
    SHARED = enum.auto()  # one matrix on the columns, for any classes alike
    PER_CLASS = enum.auto()
    WHOLE = enum.auto()  # on all pairs of a column and a class

    def shape(self, columns: int, classes: int) -> tuple[int, ...]:
        size = columns * classes if self is Form.WHOLE else columns
        return (classes, size, size) if self is Form.PER_CLASS else (size, size)


class Sampled(NamedTuple):
    X: jax.Array  # with a last column of ones for any intercept
    weight: jax.Array
    leverage: jax.Array
    curvature: jax.Array
    shares: jax.Array | None  # each class's probability
    single: Flag = False  # whether float32 will do for their products


def block(X: jax.Array | sparse.SparseRows, places: jax.Array | None, ones: bool) -> jax.Array:
    """As an array: all columns, or those of sparse rows; and then one of ones if asked."""
    if isinstance(X, sparse.SparseRows):
        X = X.toarray() if places is None else X.columns_at(places)
    return jnp.pad(X, ((0, 0), (0, int(ones))), constant_values=1)


def _gram(X: jax.Array, weight: jax.Array, single: Flag) -> jax.Array:
    def product(dtype: DTypeLike) -> jax.Array:
        scaled = (jnp.sqrt(weight)[:, None] * X).astype(dtype)
        return dot(scaled.T, scaled).astype(X.dtype)

    if single is False:
        return product(X.dtype)
    return jax.lax.cond(single, lambda: product(jnp.float32), lambda: product(X.dtype))


def hides_rounding(rows: Sampled, ridge: jax.Array) -> jax.Array:
    """Whether the penalty on the first columns outweighs what float32 would do to their Hessian."""
    diagonal = (rows.weight * rows.curvature) @ rows.X**2
    in_range = (diagonal.max() > 1 / _SINGLE_RANGE) & (diagonal.max() < _SINGLE_RANGE)
    ratios = jnp.where(diagonal[: len(ridge)] > 0, diagonal[: len(ridge)] / ridge, 0)
    return in_range & (ratios.sum() < _SINGLE_CONDITION)


def _missed(seen: jax.Array, true: jax.Array) -> jax.Array:
    """The curvature of the columns that a sample has missed. Steps along them would be endless."""
    return jnp.where(seen > _MISSED * true, 0, true)


def _grams(rows: Sampled, weights: jax.Array, count: int, key: jax.Array) -> jax.Array:
    """One for each row of `weights`, from at most `count` rows that it draws for itself."""

    def one(weight: jax.Array) -> jax.Array:
        if count >= len(weight):
            return _gram(rows.X, weight, rows.single)
        cumulative = jnp.cumsum(weight * rows.leverage)
        drawn = jnp.minimum(stratified(key, key, 1, count, cumulative)[0], len(weight) - 1)
        each = trees.divide(cumulative[-1] / count, sparse.gather(rows.leverage, drawn))
        gram = _gram(sparse.gather(rows.X, drawn), each, rows.single)
        return gram + jnp.diag(_missed(jnp.diag(gram), weight @ rows.X**2))

    at_once = max(1, _ENTRIES // (min(count, len(rows.X)) * rows.X.shape[1]))
    return jax.lax.map(one, weights, batch_size=min(at_once, len(weights)))


def _whole(rows: Sampled, shares: jax.Array, key: jax.Array) -> jax.Array:
    """Two classes pull on each other by the product of their shares, in which nothing cancels."""
    classes, columns = shares.shape[1], rows.X.shape[1]
    (first, second), size = np.triu_indices(classes, 1), columns * classes
    weights = (rows.weight[:, None] * shares[:, first] * shares[:, second]).T
    pulls = _grams(rows, weights, -(-2 * ROWS_PER_COLUMN * size // len(first)), key)
    pair = np.zeros((classes, classes), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    same = np.eye(classes, dtype=bool)[:, :, None, None]
    between = jnp.where(same, 0, sparse.gather(pulls, pair))
    blocks = jnp.where(same, between.sum(axis=1, keepdims=True), -between)
    return blocks.transpose(2, 0, 3, 1).reshape(size, size)


def hessian(form: Form, rows: Sampled, key: jax.Array) -> jax.Array:
    if form is Form.SHARED or (shares := rows.shares) is None:
        return _gram(rows.X, rows.weight * rows.curvature, rows.single)
    if form is Form.WHOLE:
        return _whole(rows, shares, key)
    weights = (rows.weight[:, None] * shares * (1 - shares)).T
    return _grams(rows, weights, ROWS_PER_COLUMN * rows.X.shape[1], key)


def root(matrix: jax.Array, ridge: jax.Array, usual: jax.Array, own: jax.Array | None) -> jax.Array:
    """R, where R^T R is the matrix with the ridge.

    `usual` is each column's curvature if all rows had the same. `own` is the true diagonal, shaped
    like the parameters, if that is known.
    """
    if matrix.ndim == 3:
        assert own is not None
        return jax.lax.map(lambda one: root(one[0], ridge, usual, one[1]), (matrix, own.T))
    ridge, usual = (jnp.repeat(x, len(matrix) // len(x)) for x in (ridge, usual))
    diagonal, eps = jnp.diag(matrix), jnp.finfo(matrix.dtype).eps
    missed = jnp.where(diagonal > 0, 0, usual) if own is None else _missed(diagonal, own.ravel())
    # A trace of the usual curvature keeps the factorisation clear of rounding on collinear columns.
    extra = ridge + missed + eps ** (2 / 3) * usual
    extra, same = jnp.where(extra > 0, extra, 1), jnp.eye(len(matrix), dtype=bool)
    matrix = jnp.where(same, matrix + extra[None], matrix)
    upper = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False).T
    safe = jnp.where(same, jnp.sqrt(jnp.sum(diagonal + extra)), 0)
    return jnp.where(jnp.isfinite(upper[-1, -1]), upper, safe)
