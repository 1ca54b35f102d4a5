"""The quasi-Newton method for a linear model, whose Hessian X^T C X needs no products.

The preconditioner is dense on the columns with the most curvature, from rows that are sampled by
theirs, and diagonal on the rest. Each time progress is slow, the dense part takes more columns.
"""

import dataclasses

import numpy as np
import scipy.sparse

from optax_vr._core import random
from optax_vr._core.arrays import divide
from optax_vr._core.types import Array, Point
from optax_vr._curvature.hessians import ROWS_PER_PARAMETER, inverse_factor
from optax_vr._curvature.preconditioner import Preconditioner
from optax_vr._methods.default import pairs
from optax_vr._methods.default.quasi_newton import QuasiNewton, QuasiNewtonState, Step, smooth_step
from optax_vr.linear._fitting.by_row import Terms
from optax_vr.linear._fitting.kernels import LinearKernels

WIDEST = 1024  # side of a dense matrix
CHEAP_PROXIMAL = 256  # parameters, up to which a proximal step with a dense one takes milliseconds
_NARROWEST = 128  # columns that are always worth one
_PASS_WORK = (
    64  # multiplications in a matrix product that take as long as a pass does over an entry
)
_FIRST_PASSES = 8  # that the first Hessian may take in time
_MISSED = 0.25  # of a column's curvature, below which a sample has missed the rows that matter


def _is_whole(kernels: LinearKernels) -> bool:
    """Whether the dense part has all pairs of a column and a class. If not, classes share it."""
    return kernels.sizes.parameters <= (CHEAP_PROXIMAL if kernels.constrained else WIDEST)


def _cost(kernels: LinearKernels, side: int) -> float:
    """Of forming and factorising a dense matrix, in the time of a pass."""
    X, rows = kernels.problem.task.X, min(kernels.sizes.rows, ROWS_PER_PARAMETER * side)
    entries = (X.size + 16 * kernels.sizes.rows) * (1 + np.prod(kernels.shape[1:]) / 4)
    return float((rows + 3 * side) * side**2 / (_PASS_WORK * (entries + 2**16)))


def _side(kernels: LinearKernels, count: int) -> int:
    """Of the dense part, after so many measurements."""
    if _is_whole(kernels):
        return kernels.sizes.parameters
    side = _NARROWEST
    while side < WIDEST and _cost(kernels, 2 * side) <= _FIRST_PASSES:
        side *= 2
    return min(side << min(count // 2, 3), WIDEST, kernels.shape[0])


def _gram(
    kernels: LinearKernels, terms: Terms, mass: Array, places: Array, size: int, key: Array
) -> tuple[np.ndarray, float]:
    """The Hessian on those columns, from about 16 rows a parameter; and the share of rows read."""
    task, chance = kernels.problem.task, mass * kernels.problem.statistics.leverage
    chance = np.minimum(divide(ROWS_PER_PARAMETER * size * chance, chance.sum()), 1)
    rows = np.flatnonzero(np.random.default_rng(key).random(len(chance), np.float32) < chance)
    X, columns = task.X[rows], places[places < kernels.columns]
    X = X if len(columns) == kernels.columns else X[:, columns]
    block = np.ones((len(rows), len(places)))
    X = X.toarray() if scipy.sparse.issparse(X) else X
    np.subtract(X, kernels.mean[columns], out=block[:, : len(columns)])
    if size == len(places):
        block *= np.sqrt(mass[rows] / chance[rows])[:, None]
        return block.T @ block, len(rows) / len(chance)
    block *= np.sqrt(task.weight[rows] / chance[rows])[:, None]
    shares, bends = terms.curvature[rows], abs(terms.slope[rows]) * (1 - abs(terms.slope[rows]))
    crossed = (block[:, :, None] * shares[:, None, :]).reshape(len(rows), size)
    matrix, classes = -(crossed.T @ crossed), shares.shape[1]
    for k in range(classes):  # p - p^2 would cancel
        matrix[k::classes, k::classes] = (block.T * bends[:, k]) @ block
    return matrix, len(rows) / len(chance)


def _measure(
    kernels: LinearKernels, x: Array, count: int, key: Array
) -> tuple[Preconditioner, float]:
    """With it come the passes spent."""
    problem, terms, whole = kernels.problem, kernels.terms(x), _is_whole(kernels)
    mass, ridge = kernels.weighted(kernels.bends(terms)), kernels.ridge.astype(float)
    usual = max(float(mass.sum()), np.finfo(x.dtype).eps) * problem.statistics.spread.astype(float)
    side, own, passes = _side(kernels, count), usual, 0.0
    if problem.statistics.squares is not None:  # a rare column's rows may have lost curvature
        own, passes = np.r_[mass @ problem.statistics.squares, usual[kernels.columns :]], 1.0
        own = np.minimum(
            own, usual * np.maximum(divide(own, usual + mass.sum() * problem.statistics.mean**2), 0)
        )
    places = np.arange(len(own))
    if not whole:
        movable = kernels.prox.free(x) | (kernels.prox.slope(x, kernels.evaluate(x).grad, x) != 0)
        wanted = divide(own, ridge + 1e-3 * np.median(ridge + own), 1.0) * np.reshape(
            movable * (x == x), (len(own), -1)
        ).any(axis=1)
        wanted[kernels.columns :] = np.inf
        places = np.sort(np.argsort(-wanted)[: max(1, min(side, np.count_nonzero(wanted)))])
    size = side if whole else len(places)
    matrix, share = _gram(kernels, terms, mass, places, size, key)
    each = lambda numbers: np.repeat(numbers[places], size // len(places))
    seen = np.diag(matrix).reshape(len(places), -1).mean(axis=1)
    missed = np.zeros_like(own)
    missed[places] = np.where(seen > (_MISSED if passes else 0) * own[places], 0, own[places])
    if size > len(places):  # unpenalised, a shift of all classes changes nothing
        flat = np.arange(len(own)) >= kernels.columns if kernels.constrained else ridge == 0
        matrix += np.kron(np.diag(usual * flat), np.ones((size // len(places),) * 2))
    # A trace of the usual curvature keeps the steps clear of rounding on collinear columns.
    floor = ridge + float(np.finfo(x.dtype).eps) ** (2 / 3) * usual
    matrix[np.diag_indices(size)] += each(np.where(floor > 0, floor, 1) + missed)
    diagonal, basis = divide(1, own + floor, 1.0), inverse_factor(matrix, 0.0).astype(x.dtype)
    if whole:
        return Preconditioner(each(diagonal).astype(x.dtype), basis), passes + share
    return Preconditioner(diagonal.astype(x.dtype), basis, places), passes + share


@dataclasses.dataclass(frozen=True)
class LinearNewton(QuasiNewton):
    def first_preconditioner(self, x: Array) -> Preconditioner:
        return Preconditioner(np.ones_like(x))

    def due(self, state: QuasiNewtonState, kernels: LinearKernels) -> Array:  # type: ignore[override]
        """At once, and then after slow steps that took as long as the next one will."""
        count, undone = int(state.measurements), ~state.loop.verdict.accepted
        waited = state.waited >= min(1 + _cost(kernels, _side(kernels, count)), 20)
        return np.bool_(count == 0) | (state.record.slow & (waited | undone))

    def measured(
        self, state: QuasiNewtonState, kernels: LinearKernels, at: Point
    ) -> QuasiNewtonState:  # type: ignore[override]
        key = random.fold(state.key, state.loop.outer)
        preconditioner, passes = _measure(kernels, at.params, int(state.measurements), key)
        terms = kernels.weighted(abs(kernels.terms(at.params).value)).sum()
        return state._replace(
            preconditioner=preconditioner,
            record=state.record._replace(magnitude=np.maximum(terms, abs(state.record.value))),
            # Beside a Hessian that leaves much out, the pairs stay worth having.
            pairs=pairs.forgotten(state.pairs, preconditioner.dense),
            passes=state.passes + passes,
        )

    def direction(self, state: QuasiNewtonState, kernels: LinearKernels, scale: Array) -> Step:  # type: ignore[override]
        """With many parameters, L-BFGS on those that may move, as in OWL-QN (Andrew and Gao)."""
        if not kernels.constrained or state.preconditioner.dense:
            return super().direction(state, kernels, scale)
        x, prox, grad = state.snapshot, kernels.prox, state.full_grad
        slope, smooth = prox.slope(x, grad, x), prox.free(x)

        def stopped_at_kinks(move: Array) -> Step:
            target = prox.inside(x + np.where(smooth | (move * slope < 0), move, 0))
            crossed = (target * x < 0) & (0 if prox.weights is None else prox.weights > 0)
            target = np.where(crossed, 0, target)
            return Step(target - x, prox.rise(x, target))

        step = stopped_at_kinks(smooth_step(state, scale, slope, smooth | (slope != 0)))
        if grad @ step.move + step.rise < 0:
            return step
        return stopped_at_kinks(-scale * Preconditioner(state.preconditioner.diagonal)(slope))
