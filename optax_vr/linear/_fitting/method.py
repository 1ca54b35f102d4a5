"""The quasi-Newton method for a linear model, whose Hessian X^T C X needs no products.

The preconditioner is dense on the columns with the most curvature, from rows that are sampled by
theirs, and diagonal on the rest. Each time progress is slow, the dense part takes more columns.
"""

import dataclasses
import math

import numpy as np

from optax_vr._solver.curvature import hessians
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.curvature.tolerances import tolerances
from optax_vr._solver.default import pairs, spending
from optax_vr._solver.default.quasi_newton import QuasiNewton, Step, smooth_step
from optax_vr._solver.default.state import QuasiNewtonState
from optax_vr._solver.offers import SolverSetup
from optax_vr._solver.utils import threads
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Point, Scalar
from optax_vr.linear._fitting import dual, gram
from optax_vr.linear._fitting.kernels import LinearKernels

WIDEST = 1024  # side of a dense matrix
CHEAP_PROXIMAL = 256  # parameters, up to which a proximal step with a dense one takes milliseconds
_PARTIAL_TRIES = 4  # Hessians on some columns, before more parameters than that get a whole one
_NARROWEST = 128  # columns that are always worth one
_PASS_WORK = 64  # multiplications of a matrix product, in the time of one entry of a pass
_ALGEBRA_STEPS = 2  # that even the least Hessian takes in time
_FIRST_PASSES = 8  # that the first Hessian may take in time
_MISSED = 0.25  # of a column's curvature, below which a sample has missed the rows that matter
# The share of the diagonal that is added to a matrix whose steps are then masked and cut at kinks.
# Without it they run far along nearly flat directions, and what is left of them is uphill.
_MASKED = 0.1


def _is_whole(kernels: LinearKernels, count: int) -> bool:
    """Whether the dense part has all pairs of a column and a class. If not, classes share it."""
    patient = kernels.constrained and count < _PARTIAL_TRIES
    return kernels.sizes.parameters <= (CHEAP_PROXIMAL if patient else WIDEST)


def _pass_work(kernels: LinearKernels) -> float:
    """The time of a step, in multiplications of a matrix product."""
    entries = kernels.problem.task.X.size + 16 * kernels.sizes.rows
    return _PASS_WORK * (entries * (1 + math.prod(kernels.shape[1:]) / 4) + 2**17)


def _least_row_work(kernels: LinearKernels, side: int) -> float:
    X, by_class = kernels.problem.task.X, kernels.shape[0] < side
    dense = isinstance(X, np.ndarray) or by_class
    return float(min(gram.row_work(side, np.inf if dense else 1 + X.size / X.shape[0])))


def _sample(kernels: LinearKernels, side: int, count: int) -> float:
    """Rows for a Hessian. Each has more than the last, and at least a step's worth in time."""
    cheap = _pass_work(kernels) / _least_row_work(kernels, side)
    return min(max(hessians.ROWS_PER_PARAMETER * side, cheap) * (1 + count / 2), kernels.sizes.rows)


def _cost(kernels: LinearKernels, side: int, count: int = 0) -> float:
    """Of forming and factorising a dense matrix, in the time of a step."""
    work = _sample(kernels, side, count) * _least_row_work(kernels, side) + 3 * side**3
    return work / _pass_work(kernels)


def _side(kernels: LinearKernels, count: int) -> int:
    """Of the dense part, after so many measurements."""
    if _is_whole(kernels, count):
        return kernels.sizes.parameters
    side = _NARROWEST
    while side < WIDEST and _cost(kernels, 2 * side) <= _FIRST_PASSES:
        side *= 2
    return min(side << min(count // 2, 3), WIDEST, kernels.shape[0])


def _rows(kernels: LinearKernels, mass: Array, wanted: float, key: Array) -> tuple[Array, Array]:
    """About so many, drawn by their curvature and leverage; and the chance that each had."""
    chance = mass * kernels.problem.statistics.leverage
    chance = np.minimum(divide(wanted * chance, chance.sum()), 1)
    if wanted == len(chance):
        chance = np.sign(chance)
    rows = np.flatnonzero(np.random.default_rng(key).random(len(chance), np.float32) < chance)
    return rows, chance[rows]


def _head(kernels: LinearKernels, point: Point, own: Array, side: int) -> np.ndarray:
    """The columns that can move and whose own curvature most outweighs their penalty's."""
    (x, _, grad), ridge, wanted = point, kernels.ridge, own.copy()
    if kernels.constrained:
        movable = kernels.prox.free(x) | (kernels.prox.slope(x, grad, x) != 0)
        wanted *= movable.reshape(len(own), -1).any(axis=1)
    wanted = divide(wanted, ridge + 1e-3 * (ridge + own).mean(), 1.0)
    wanted[kernels.columns :] = np.inf
    count = max(1, min(side, int(np.count_nonzero(wanted))))
    return np.sort(np.argpartition(-wanted, count - 1)[:count])


def _measure(state: QuasiNewtonState, kernels: LinearKernels, key: Array) -> QuasiNewtonState:
    problem, point, count = kernels.problem, state.progress.point, int(state.spent.hessians)
    x, terms, whole = point.params, kernels.terms(point.params), _is_whole(kernels, count)
    mass, ridge = kernels.weighted(kernels.bends(terms)), kernels.ridge.astype(float)
    usual = max(float(mass.sum()), np.finfo(x.dtype).eps) * problem.statistics.spread.astype(float)
    side, own, passes = _side(kernels, count), usual, 0.0
    if problem.statistics.squares is not None:  # a rare column's rows may have lost curvature
        own, passes = np.r_[mass @ problem.statistics.squares, usual[kernels.columns :]], 1.0
        own = own * divide(usual, usual + mass.sum() * problem.statistics.mean**2)  # centred
    places = np.arange(len(own)) if whole else _head(kernels, point, own, side)
    size = side if whole else len(places)
    rows, chance = _rows(kernels, mass, _sample(kernels, size, count), key)
    weight = (mass if size == len(places) else problem.task.weight)[rows] / chance
    matrix = gram.of_sample(kernels, terms, rows, weight, places, size)
    each = lambda numbers: np.repeat(numbers[places], size // len(places))
    seen = np.diag(matrix).reshape(len(places), -1).mean(axis=1)
    missed = np.zeros_like(own)
    missed[places] = np.where(seen > (_MISSED if passes else 0) * own[places], 0, own[places])
    if size > len(places):  # unpenalised, a shift of all classes changes nothing
        flat = np.arange(len(own)) >= kernels.columns if kernels.constrained else ridge == 0
        matrix += np.kron(np.diag(usual * flat), np.ones((size // len(places),) * 2))
    # A trace of the usual curvature keeps the steps clear of rounding on collinear columns.
    eps, damping = float(np.finfo(x.dtype).eps), state.damping
    assert damping is not None
    damping = damping if count else damping._replace(floor=x.dtype.type(eps ** (2 / 3)))
    floor = ridge + (_MASKED if kernels.constrained and not whole else damping.floor) * usual
    matrix[np.diag_indices(size)] += each(np.where(floor > 0, floor, 1) + missed)
    diagonal = divide(1, own + floor, 1.0).astype(x.dtype)
    with threads.one_blas_thread():  # SciPy's threads would wait for NumPy's, which still spin
        basis = hessians.inverse_factor(matrix, 0.0)
    found = Preconditioner(diagonal, basis.astype(x.dtype), places)
    if whole:
        found, units = Preconditioner(each(diagonal), found.basis), each(usual**0.5).astype(x.dtype)
        noise = kernels.dispersion(terms) / problem.rows**0.5
        slope = kernels.prox.slope(x, point.grad, x)
        damping = hessians.lowered(damping._replace(units=units), found.basis, slope, noise, eps)
    magnitude = max(kernels.weighted(abs(terms.value)).sum(), abs(state.record.loss))
    # Beside a Hessian that leaves much out, the pairs stay worth having.
    kept = pairs.forgotten(state.progress.pairs, np.bool_(whole))
    return state._replace(
        preconditioner=found,
        damping=damping,
        record=state.record._replace(magnitude=magnitude),
        progress=state.progress._replace(pairs=kept),
        passes=state.passes + (passes + len(rows) / problem.rows),
    )


@dataclasses.dataclass(frozen=True)
class LinearNewton(QuasiNewton):
    tol: Scalar | None = None  # the user's, on the gradient norm

    def descend(  # type: ignore[override]
        self, state: QuasiNewtonState, kernels: LinearKernels, undone: Array
    ) -> QuasiNewtonState:
        """From zero, a wide model's first loop is in the dual."""
        start = state.progress.point
        if state.loop.outer > 1 or not dual.suits(kernels, start):
            return super().descend(state, kernels, undone)
        gain = tolerances(Layout(start.params, start.params.dtype)).gain * abs(start.value)
        tol = np.sqrt(gain * kernels.ridge[: kernels.columns].min())  # as in `gain_bound`
        x, steps, met = dual.minimiser(kernels, start, tol if self.tol is None else self.tol)
        return state._replace(
            loop=state.loop._replace(step=np.int32(steps), length=np.int32(steps)),
            progress=state.progress.at(kernels.evaluate(x)),
            settled=np.int32(met),
            passes=state.passes + steps + 1,
        )

    def first_matrices(self, x: Array, setup: SolverSetup) -> tuple[Preconditioner, None]:
        return Preconditioner(np.ones_like(x)), None

    def due(self, state: QuasiNewtonState, kernels: LinearKernels, left: Array) -> Array:  # type: ignore[override]
        if (count := int(state.spent.hessians)) == 0:
            return np.True_
        cost = _ALGEBRA_STEPS + _cost(kernels, _side(kernels, count), count)
        # Of those that leave much out, each gains less than the last.
        wait = min(cost, 20) * (1 if _is_whole(kernels, count) else count)
        # Where those gain less than rounding, the run would stall before the wait is over.
        idle = (
            not _is_whole(kernels, count - 1) and min(state.record.idle, state.progress.waited) > 1
        )
        return idle | spending.saves(state.progress, left, cost, wait)

    def measured(  # type: ignore[override]
        self, state: QuasiNewtonState, kernels: LinearKernels, key: Array
    ) -> QuasiNewtonState:
        """X^T C X cannot show a curvature below its own rounding. Products can."""
        if (
            state.spent.hessians
            and state.damping
            and state.damping.floor < 64 * np.finfo(float).eps
        ):
            return super().measured(state, kernels, key)
        return _measure(state, kernels, key)

    def direction(self, state: QuasiNewtonState, kernels: LinearKernels, scale: Array) -> Step:  # type: ignore[override]
        """With many parameters, L-BFGS on those that may move, as in OWL-QN (Andrew and Gao).

        Those that a diagonal step takes to a kink get that step, as in Bertsekas (1982).
        """
        assert state.preconditioner is not None
        if not kernels.constrained or state.preconditioner.dense:
            return super().direction(state, kernels, scale)
        (x, _, grad), prox = state.progress.point, kernels.prox
        slope, smooth = prox.slope(x, grad, x), prox.free(x)

        def stopped_at_kinks(move: Array) -> Step:
            target = prox.inside(x + np.where(smooth | (move * slope < 0), move, 0))
            crossed = (target * x < 0) & (0 if prox.weights is None else prox.weights > 0)
            target = np.where(crossed, 0, target)
            return Step(target - x, prox.rise(x, target))

        plain = stopped_at_kinks(-scale * Preconditioner(state.preconditioner.diagonal)(slope))
        landing = smooth & ~prox.free(prox.inside(x + plain.move))
        moving = (smooth | (slope != 0)) & ~landing
        kept = pairs.restricted(state.progress.pairs, moving)
        move = smooth_step(kept, state.preconditioner.__call__, scale, np.where(moving, slope, 0))
        step = stopped_at_kinks(np.where(landing, plain.move, move))
        return step if grad @ step.move + step.rise < 0 else plain
