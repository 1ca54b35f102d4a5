"""A linear model's kernels in NumPy and SciPy, which compile nothing.

The vector is an array with a row for each column and then one for any intercept, flattened. With
an intercept the columns count as centred: z = X w + b - mean . w. No entry of X is changed for it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import scipy.sparse

from optax_vr._solver.curvature.kernels import Kernels, Sketch, sketch_of
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._solver.curvature.tolerances import tolerances
from optax_vr._solver.data import sharding
from optax_vr._solver.data.objective import choose_batch_size
from optax_vr._solver.utils import draws
from optax_vr._solver.utils.algebra import lengths
from optax_vr._solver.utils.tables import Matrix
from optax_vr._src.utils import trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Flag, Point
from optax_vr.linear._fitting import by_row, halves
from optax_vr.linear._fitting.by_row import Terms
from optax_vr.linear._fitting.halves import Halves
from optax_vr.linear._problem import Problem

T = TypeVar("T")
Rows = slice | Array

_ALL = slice(None)
_LOOSEST_BOUND = 1e8


def per_row(numbers: Array, like: Array) -> Array:
    """So that they multiply every class alike."""
    return numbers if like.ndim == 1 else numbers[:, None]


@dataclasses.dataclass(eq=False)
class LinearKernels(Kernels):
    problem: Problem
    l2: float = 0.0
    l1: float | None = None

    convex = True

    def __post_init__(self) -> None:
        problem, task = self.problem, self.problem.task
        self.shape, self.columns = problem.shape, task.X.shape[1]
        sizes = (problem.rows, int(np.prod(self.shape)), choose_batch_size(None, problem.rows))
        entries = task.X.size * int(np.prod(self.shape[1:])) // max(len(task.y), 1)
        self.sizes = Sizes(*sizes, row_time=20 + entries)
        self.ridge, self.mean = (
            problem.strengths(self.l2, 2),
            problem.statistics.mean[: self.columns],
        )
        self.prox = problem.prox(self.l1).flat(np.zeros(self.shape, problem.dtype))
        self.constrained = self.l1 is not None or task.bounds is not None
        self._last: tuple[np.ndarray, Terms] | None = None
        self._matrix, self._transposed = halves.with_transpose(task.X)

    def centred(self, params: np.ndarray, sign: int = 1) -> np.ndarray:
        """The solver's vector from the problem's parameters; with a sign of -1, the way back."""
        params = params.reshape(self.shape).copy()
        params[self.columns :] += sign * (self.mean @ params[: self.columns])
        return params.ravel() if sign > 0 else params

    def _times(self, X: Matrix | Halves, x: Array) -> np.ndarray:
        params = self.centred(x, -1)  # type: ignore[arg-type]
        z = X @ params[: self.columns]
        return z + params[-1] if self.problem.task.intercept else z

    def _summed(self, transposed: Matrix | Halves, by_row: Array) -> np.ndarray:
        """For each parameter, its column times a number for each row."""
        sums = transposed @ by_row
        if not self.problem.task.intercept:
            return sums
        total = by_row.sum(axis=0, keepdims=True)
        return np.concatenate([sums - per_row(self.mean, sums) * total, total])

    def times(self, x: Array) -> np.ndarray:
        return self._times(self._matrix, x)

    def transposed_times(self, by_row: Array) -> np.ndarray:
        return self._summed(self._transposed, by_row)

    def _penalised(self, x: Array) -> Array:
        params = x.reshape(self.shape)
        return np.ravel(params * per_row(self.ridge, params))

    def terms_of(self, z: np.ndarray, rows: Rows = _ALL) -> Terms:
        task = self.problem.task
        return by_row.terms(task, z if task.offset is None else z + task.offset[rows], task.y[rows])

    def terms(self, x: Array) -> Terms:
        """Over all rows. The last are kept: curvature is measured where a search has ended."""
        if self._last is None or not (self._last[0] is x or np.array_equal(self._last[0], x)):
            self._last = x, self.terms_of(self.times(x))  # type: ignore[assignment]
        return self._last[1]  # type: ignore[index]

    def mean_loss(self, terms: Terms) -> np.ndarray:
        weight = self.problem.task.weight  # of none, in a fold, where the loss may well overflow
        found = np.sum(weight * terms.value, where=weight > 0, dtype=float)
        return sharding.sum_over_processes(found, self.problem.mesh)

    def weighted(self, by_row: Array) -> Array:
        weight = per_row(self.problem.task.weight, by_row)
        return (
            weight * by_row if self.problem.all_weigh else np.where(weight > 0, weight * by_row, 0)
        )

    def data_gradient(self, terms: Terms) -> np.ndarray:
        grad = self.transposed_times(self.weighted(terms.slope))
        return sharding.sum_over_processes(grad, self.problem.mesh)

    def evaluate(self, x: Array, rows: Array | None = None) -> Point:
        assert rows is None, "only a method with an inner loop asks for some rows"
        terms, pull = self.terms(x), self._penalised(x)
        value = x.dtype.type(self.mean_loss(terms) + x @ pull / 2)
        return Point(x, value, self.data_gradient(terms).ravel() + pull)

    def products(
        self, x: Array, directions: Array, span: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        task, (x, directions) = (
            self.problem.task,
            trees.on_host((x, directions), self.problem.dtype),
        )
        picked = _ALL if rows is None else rows % self.sizes.rows
        X, weight = task.X[picked], task.weight[picked]
        terms, transposed = self.terms_of(self._times(X, x), picked), X.T
        share = per_row(weight * (self.sizes.rows / len(weight)), terms.slope)
        summed = lambda by_row, v: (
            self._summed(transposed, share * by_row).ravel() + self._penalised(v)
        )
        found = [summed(terms.times(self._times(X, v)), v) for v in directions]
        return np.array(found), summed(terms.slope, x)

    def sketch(self, point: Point, key: Array, sizes: Sizes) -> Sketch:
        task = self.problem.task
        n, size = sizes.rows, sizes.group
        terms, groups = self.terms(point.params.astype(task.X.dtype)), -(-n // size)
        rows = draws.group(key, np.arange(groups)[:, None], size, groups).ravel() % n
        bucket = np.arange(rows.size) // size % sizes.buckets
        picks = scipy.sparse.csr_array(
            (np.full(rows.size, n / size), (bucket, rows)), (sizes.buckets, n)
        )

        def summed(by_row: np.ndarray) -> np.ndarray:
            sums, total = (picks * by_row).astype(task.X.dtype) @ task.X, (picks @ by_row)[:, None]
            sums = sums.toarray() if scipy.sparse.issparse(sums) else sums
            return np.c_[sums - total * self.mean, total] if task.intercept else sums

        grads = np.stack(list(map(summed, self.weighted(terms.slope).reshape(n, -1).T)), axis=-1)
        sums = np.c_[grads.reshape(len(grads), -1), picks @ self.weighted(terms.value)]
        means = np.append(self.data_gradient(terms), self.mean_loss(terms))
        return sketch_of(sums - np.outer(picks.sum(axis=1) / n, means), groups, sizes)

    def shared_curvatures(self, x: Array, key: Array) -> tuple[Array, Array]:
        intercepts = np.arange(x.size) >= self.columns * (x.size // self.shape[0])
        return self._penalised(np.ones_like(x)), intercepts

    def proximal(self, function: Callable[..., T], *args: object) -> T:
        return function(self.prox, *args)

    def bends(self, terms: Terms) -> np.ndarray:
        """A curvature for each row, to precondition by: of classes, the mean nonzero eigenvalue."""
        if self.problem.task.loss == "huber":  # a far row has none, but bends within its residual
            return np.maximum(terms.curvature, 0.1 / (terms.value + 0.5))
        if terms.slope.ndim == 1:
            return terms.curvature
        return (abs(terms.slope) * (1 - abs(terms.slope))).sum(axis=1) / (self.shape[1] - 1)

    def dispersion(self, terms: Terms) -> Array:
        level = max(1, terms.slope[0].size - 1) * self.weighted(self.bends(terms)).sum()
        return divide(self.weighted(terms.slope**2).sum(), level)

    @functools.cached_property
    def _at_baseline(self) -> Terms:
        return self.terms_of(
            np.broadcast_to(self.problem.baseline, (self.sizes.rows, *self.shape[1:]))
        )

    def reported_norm(self, point: Point, norm: Array) -> Array:
        (shift, unit), grad = self.problem.frame, point.grad.reshape(self.shape).astype(float)
        if self.problem.task.intercept:
            grad[:-1] += per_row(self.mean + shift / unit, grad) * grad[-1:]
        grad = self.prox.slope(point.params, grad.ravel(), grad).reshape(self.shape)
        grad[: self.columns] *= per_row(unit, grad)
        return lengths(grad.ravel()).astype(norm.dtype)

    def gain_bound(self, point: Point, final: Flag) -> Array | None:
        """The penalty alone bends the loss so much that at most |gradient|^2 / (2 l2) is left."""
        terms, spread, bend = (
            self.terms(point.params),
            self.problem.statistics.spread,
            self.ridge.copy(),
        )
        slope = abs(self.prox.slope(point.params, point.grad, point.grad)).reshape(self.shape)
        level = self.weighted(self.bends(terms)).sum()
        if self.problem.task.intercept:  # it has no penalty, and drags each coefficient along
            slope[:-1] += per_row(np.sqrt(spread[:-1]), slope) * slope[-1:]
            bend[-1] = level
        gain = np.sum(slope * (slope / per_row(bend, slope)), where=slope > 0) / 2
        dispersion = self.dispersion(terms)
        explained = max(self.mean_loss(self._at_baseline) - point.value, 0)
        limits = tolerances(Layout(point.params, point.params.dtype))
        # Being a true bound, it needs none of the margin that an estimate does.
        allowed = limits.gain * dispersion + limits.share * min(explained, dispersion)
        excess = gain / (allowed + (4 * limits.eps) ** 2 * explained) if gain else gain
        # The bound is loose by this factor at most, and rounding must leave it room to be met.
        slack = level * divide(spread, bend, np.inf).sum()
        tight = not final and slack * limits.eps**2 < limits.gain and slack < _LOOSEST_BOUND
        return excess if tight or excess <= 1 else None
