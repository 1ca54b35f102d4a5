"""Shifts and rescales the columns that rounding would otherwise spoil, and takes their moments."""

from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse
from jax.sharding import Mesh

from optax_vr._solver.data import sharding
from optax_vr._solver.utils.tables import Matrix, Sparse
from optax_vr.linear import _inputs

_OFF_CENTRE = 0.99  # the share of a column's mean square that its mean may have
# Of a column's size about 1, by its bytes. In float32 its fourth power must fit. In float64 its
# square must fit a float32 Hessian, and the rare words of a long text need no copy.
_WIDEST_RANGE = {4: 2.0**16, 8: 2.0**24}


class Frame(NamedTuple):
    """The solver sees (X - shift) / unit. Units are powers of two, which round nothing."""

    shift: np.ndarray
    unit: np.ndarray


class Statistics(NamedTuple):
    """The columns' have one more entry, for the intercept, if there is one."""

    mean: np.ndarray
    spread: np.ndarray  # each column's mean square, about its mean if there is an intercept
    leverage: np.ndarray  # each row's squared norm, with every column scaled to a mean square of 1
    squares: Sparse | None  # of the entries of a sparse matrix


def _with_entries(X: Any, entries: np.ndarray) -> Sparse:
    return type(X)((entries, X.indices, X.indptr), X.shape)


def _squares(X: Any) -> Sparse | None:
    """Of a sparse matrix. One of indicators is its own."""
    if not scipy.sparse.issparse(X):
        return None
    with np.errstate(all="ignore"):
        return X if (X.data == 1).all() else _with_entries(X, X.data * X.data)


class _Moments(NamedTuple):
    second: np.ndarray  # each column's mean square
    mean: np.ndarray  # if there is an intercept to take it, else 0
    squares: Sparse | None


def _moments(X: Any, weight: np.ndarray, intercept: bool, mesh: Mesh | None) -> _Moments:
    squares, mean = _squares(X), np.zeros(X.shape[1], X.dtype)
    with np.errstate(all="ignore"):
        second = np.einsum("ij,ij,i->j", X, X, weight) if squares is None else weight @ squares
        if intercept:
            mean = second if squares is X else weight @ X
    second, mean = sharding.sum_over_processes(np.stack([second, mean]), mesh)
    return _Moments(second, mean, squares)


def _centred(
    X: Any, chosen: np.ndarray, weight: np.ndarray, mesh: Mesh | None
) -> tuple[Matrix, np.ndarray]:
    """A copy of X with the chosen columns centred, and all columns' shifts."""
    is_sparse, shift = scipy.sparse.issparse(X), np.zeros(X.shape[1], X.dtype)
    part = X[:, chosen].toarray() if is_sparse else X[:, chosen]
    mean = lambda part: sharding.sum_over_processes(np.einsum("ij,i->j", part, weight), mesh)
    # The second round is on small numbers, and leaves a constant column exactly zero.
    first = sharding.from_all_processes(part[0], mesh)[0]
    shift[chosen] = first + mean(part - first)
    if not is_sparse:
        return X - shift, shift
    places = np.tile(np.flatnonzero(chosen), len(part)), np.arange(0, part.size + 1, part.shape[1])
    return X - type(X)((np.tile(shift[chosen], len(part)), *places), X.shape), shift


def _units(X: Any, moments: _Moments, l2: np.ndarray, mesh: Mesh | None) -> np.ndarray:
    """1, except where a column and its penalty together are very large or very small."""
    (second, _, squares), widest = moments, _WIDEST_RANGE[X.dtype.itemsize]
    unit, size = np.ones(len(second)), np.sqrt(second.astype(float) + l2)
    odd = (size > widest) | (size < 1 / widest)
    if odd.any() and squares is not None and cast(Any, squares).data.min(initial=1) > widest**-2:
        odd &= second > 0  # these are empty, and need no search
    if odd.any():
        largest = abs(X[:, odd]).max(axis=0)
        largest = largest.toarray().ravel() if scipy.sparse.issparse(X) else largest
        largest = np.max(sharding.from_all_processes(largest, mesh), axis=0).astype(float)
        room = np.finfo(X.dtype).maxexp - 2
        exponent = np.frexp(np.maximum(largest, l2[odd] ** 0.5))[1].clip(-room, room)
        unit[odd] = np.where(largest > 0, np.ldexp(1.0, exponent), 1)
    return unit


def conditioned(
    X: Any, weight: np.ndarray, intercept: bool, l2: np.ndarray, mesh: Mesh | None
) -> tuple[Matrix, Frame, Statistics]:
    """X as the solver should see it, its frame, and its statistics. X itself is never written to.

    A column far from zero has an entry in most rows, so centring hardly fills a sparse matrix.
    """
    is_sparse, (n, d) = scipy.sparse.issparse(X), X.shape
    if is_sparse and not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    shift = np.zeros(d)
    second, mean, _ = moments = _moments(X, weight, intercept, mesh)
    if not np.isfinite(second).all():
        _inputs.check_finite(X)
        if X.dtype == np.float64:
            raise ValueError("the squares of X overflow float64; scale its columns down")

    with np.errstate(all="ignore"):
        known = np.isfinite(second) & (second > np.finfo(X.dtype).tiny / np.finfo(X.dtype).eps ** 2)
        share = np.where(known, mean.astype(float) ** 2 / second, np.nan)
    # Where squares leave the dtype's range the share is unknown, and centring does no harm.
    far = (mean != 0) & ~(share <= _OFF_CENTRE)
    if is_sparse and far.any():  # unless only a few heavy rows make it look full
        far &= (4 * np.bincount(X.indices, minlength=d) >= n) | (share > 0.9999)
    if far.any():
        X, shift = _centred(X, far, weight, mesh)
        moments = _moments(X, weight, intercept, mesh)
    unit = _units(X, moments, l2, mesh)
    if (unit != 1).any():
        factor = (1 / unit).astype(X.dtype)
        X = _with_entries(X, X.data * factor[X.indices]) if is_sparse else X * factor
        moments = _moments(X, weight, intercept, mesh)
    return X, Frame(shift.astype(float), unit), _statistics(X, moments, intercept, l2 / unit / unit)


def _leverage(X: Any, squares: Sparse | None, second: np.ndarray, ridge: np.ndarray) -> np.ndarray:
    inverse = 1 / np.where(second > np.finfo(X.dtype).tiny, second + 4 * ridge, np.inf)
    inverse = inverse.astype(X.dtype)
    return np.einsum("ij,ij,j->i", X, X, inverse) if squares is None else squares @ inverse


def _statistics(X: Any, moments: _Moments, intercept: bool, ridge: np.ndarray) -> Statistics:
    second, mean, squares = moments
    spread, leverage = np.maximum(second - mean**2, 0), _leverage(X, squares, second, ridge)
    if intercept:
        mean, spread, leverage = (
            np.pad(mean, (0, 1)),
            np.pad(spread, (0, 1), constant_values=1),
            leverage + 1,
        )
    mean, spread, leverage = (x.astype(X.dtype) for x in (mean, spread, leverage))
    return Statistics(mean, spread, leverage, squares)


def of_some(X: Any, mean: np.ndarray, spread: np.ndarray, ridge: np.ndarray) -> Statistics:
    """For some columns of a matrix, whose own statistics are known."""
    squares = _squares(X)
    leverage = _leverage(X, squares, (spread + mean**2)[: len(ridge)], ridge)
    return Statistics(mean, spread, leverage + (len(mean) > len(ridge)), squares)
