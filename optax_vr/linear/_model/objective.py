"""What a linear model adds to the solver: one gradient a step, and a bound on what is left."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr import losses
from optax_vr._core import control, trees
from optax_vr._core.types import Array, Count, Scalar, Tree
from optax_vr._curvature.tolerances import tolerances
from optax_vr._kernels import sparse
from optax_vr._kernels.objective import Objective, ValueFn
from optax_vr._methods.method import Context, Point
from optax_vr._methods.metric import Metric
from optax_vr._proximal.operators import Proximal
from optax_vr.linear._model.rows import Rows, per_row, stratified

_LOOSEST_BOUND = 1e8


class Notes(NamedTuple):
    """Per row, at the snapshot."""

    slope: jax.Array  # of the loss, with respect to the prediction
    curvature: jax.Array
    factored: jax.Array  # the curvature when the Hessian was last sampled
    cumulative: jax.Array  # of the chances of being sampled, up to a factor
    chance: jax.Array
    leverage: jax.Array | None = None  # with columns scaled by their own curvature, if followed


class Cache(NamedTuple):
    rows: Notes
    metric: Metric
    snapshot: jax.Array
    null: jax.Array  # the loss at the baseline
    moved: jax.Array  # since the last loop opened; if not, that loop was undone


def class_bends(slope: jax.Array) -> jax.Array:
    """p (1 - p), from the slope of a logistic or multinomial loss."""
    return jnp.abs(slope) * jnp.maximum(1 - jnp.abs(slope), 0)


def _least_slope(prox: Proximal | None, params: jax.Array, grad: jax.Array) -> jax.Array:
    """The least subgradient, with the L1 penalty and the bounds."""
    if prox is None:
        return grad
    flat = prox.flat(params).slope(params.ravel(), grad.ravel(), jnp.ones_like(grad.ravel()))
    return flat.reshape(grad.shape)


@dataclasses.dataclass(frozen=True)
class LinearObjective(Objective):
    """The parameters are one array: a row per feature, and then one for the intercept, if any.

    Off a mesh, `n` includes rows of padding at the end, which have no weight and are never drawn.
    """

    real_rows: Array
    ridge: Array  # the L2 penalty on each row of the parameters
    intercept: bool
    baseline: Array  # the best intercept if all else is zero
    bounded_start: Tree  # the parameters nearest to that, if bounds rule zeros out; else None
    mean: jax.Array  # of each column, and 0 for the intercept
    spread: jax.Array  # each column's mean square, about its mean if there is an intercept
    shift: jax.Array  # the user's column is `unit` times the stored one, plus this
    unit: jax.Array
    steps: int
    chunks_per_row: int  # of a sampled sparse row, in eighths, with room to spare

    @property
    def epoch(self) -> int:
        return self.steps

    @property
    def block_steps(self) -> int:
        return self.steps

    @property
    def _real_rows(self) -> Count:
        return jnp.asarray(self.real_rows) if self.shards is None else super()._real_rows

    def passes(self, rows: int, dtype: np.dtype) -> Scalar:
        return rows / self.real_rows.astype(dtype)

    def filled(self, groups: jax.Array) -> Count:
        return len(groups) if self.shards else -(-self._real_rows // groups.shape[1])

    def _predict_all(self, params: jax.Array) -> jax.Array:
        """The intercept alone might overflow the loss of a row of padding."""
        z = self._predict(self.data, params, quickly=True)
        return jnp.where(per_row(self.data.weight > 0, z), z, 0)

    def _predict(self, rows: Rows, params: jax.Array, quickly: bool = False) -> jax.Array:
        """`quickly` gives up the reverse derivative."""
        X, coef = rows.X, params[:-1] if self.intercept else params
        z = X.times(coef) if quickly and isinstance(X, sparse.SparseRows) else X @ coef
        z = z + params[-1:] if self.intercept else z
        return z if rows.offset is None else z + rows.offset

    def _penalised(self, params: jax.Array) -> jax.Array:
        return params * per_row(self.ridge, params)

    def _summed(self, X: jax.Array | sparse.SparseRows, by_row: jax.Array) -> jax.Array:
        """For each parameter, its column times a number for each row."""
        sums = X.transposed_times(by_row) if isinstance(X, sparse.SparseRows) else (by_row.T @ X).T
        if self.intercept:
            sums = jnp.concatenate([sums, by_row.sum(axis=0, keepdims=True)])
        return self.total(sums)

    def _slope(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return jax.grad(lambda z: self.loss(z, y).sum())(z)

    def _curvature(self, z: jax.Array, y: jax.Array, slope: jax.Array) -> jax.Array:
        if self.loss in (losses.logistic, losses.multinomial):  # the slope spares an exponential
            bends = class_bends(slope)
            # Of classes, it is the mean of the nonzero eigenvalues.
            return bends if z.ndim == 1 else bends.sum(axis=1) / (z.shape[1] - 1)
        curvature = jax.jvp(lambda z: self._slope(z, y), (z,), (jnp.ones_like(z),))[1]
        if self.loss is losses.huber:  # a far row has none, but bends within its residual
            curvature = jnp.maximum(curvature, 0.1 / jnp.maximum(jnp.abs(z - y), 1))
        return curvature

    def staged(self, params: Tree) -> tuple[Objective, jax.ShapeDtypeStruct]:
        return self, jax.ShapeDtypeStruct((), params.dtype)  # the losses are this package's own

    def new_cache(self, params: jax.Array) -> Cache:
        zeros, n = lambda *shape: jnp.zeros(shape, params.dtype), len(self.data.y)
        notes = Notes(zeros(n, *params.shape[1:]), zeros(n), zeros(n), zeros(n), zeros(n))
        metric = Metric(zeros(len(params)), self.mean if self.intercept else None)
        null = self._mean_loss(self._baseline(params))
        return Cache(notes, metric, params, null, jnp.array(True))

    def cache_partition(self, by_row: Tree, shared: Tree) -> Tree:
        return Cache(by_row, shared, shared, shared, shared)

    def evaluate(self, params: jax.Array, cache: Cache) -> tuple[jax.Array, Tree, Cache]:
        X, y, weight, *_ = self.data
        z = self._predict_all(params)
        slope = self._slope(z, y)
        grad = self._summed(X, slope * per_row(weight, slope)) + self._penalised(params)
        notes = cache.rows._replace(slope=slope, curvature=self._curvature(z, y, slope))
        cache = cache._replace(rows=notes, snapshot=params, moved=jnp.array(True))
        return self._value(z, params), grad, cache

    def _baseline(self, params: jax.Array) -> jax.Array:
        z = jnp.broadcast_to(self.baseline, (len(self.data.y), *params.shape[1:]))
        return z if self.data.offset is None else z + self.data.offset

    def _mean_loss(self, z: jax.Array) -> jax.Array:
        weight = self.data.weight
        return self.total(jnp.sum(jnp.where(weight > 0, weight * self.loss(z, self.data.y), 0)))

    def _value(self, z: jax.Array, params: jax.Array) -> jax.Array:
        return self._mean_loss(z) + trees.vdot(params, self._penalised(params)) / 2

    def _mean_square(self, slope: jax.Array) -> jax.Array:
        return self.total(jnp.sum(per_row(self.data.weight, slope) * slope**2))

    def first_point(self, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A warm start is dropped if it is worse than a cold one."""
        cold = jnp.zeros_like(params)
        cold = cold.at[-1].set(self.baseline) if self.intercept else cold
        null = self._mean_loss(self._baseline(params))
        if self.bounded_start is not None:
            cold = self.bounded_start
            null = self._value(self._predict_all(cold), cold)

        def better(params: jax.Array) -> jax.Array:
            value = self._value(self._predict_all(params), params)
            return jnp.where(value <= null, params, cold)

        warm = jnp.any(params != cold)
        return control.when(warm, better, params), warm.astype(params.dtype) + (
            self.bounded_start is not None
        )

    def gradient_scale(self, params: jax.Array) -> tuple[jax.Array, float]:
        """About the size of a minibatch gradient where a fit starts by default."""
        mean_square = self._mean_square(self._slope(self._baseline(params), self.data.y))
        return jnp.sqrt(mean_square * self.spread.sum() / self.batch_size), 0.0

    def reported_norm(self, point: Point, prox: Proximal | None, norm: jax.Array) -> jax.Array:
        grad = point.grad
        if self.intercept:
            grad += per_row(self.shift / self.unit, grad) * grad[-1:]
        grad = per_row(self.unit, grad) * _least_slope(prox, point.params, grad)
        largest = jnp.abs(grad).max()  # its square may overflow
        return largest * trees.norm(trees.divide(grad, largest))

    @property
    def bounds_gain(self) -> bool:
        return True

    def gain_bound(
        self, point: Point, prox: Proximal | None, cache: Cache, final: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The penalty alone bends the loss so much that at most |gradient|^2 / (2 l2) is left."""
        slope = jnp.abs(_least_slope(prox, point.params, point.grad))
        level = self.total(jnp.sum(self.data.weight * cache.rows.curvature))
        if self.intercept:  # it has no penalty, and drags each coefficient along by its column
            dragged = jnp.sqrt(self.spread + self.mean**2).at[-1].set(0)
            slope += per_row(dragged, slope) * slope[-1:]
        bend = jnp.asarray(self.ridge)
        bend = bend.at[-1].set(level) if self.intercept else bend
        gain = jnp.sum(jnp.where(slope > 0, slope * (slope / per_row(bend, slope)), 0)) / 2
        classes = max(1, point.params[0].size - 1)
        dispersion = trees.divide(self._mean_square(cache.rows.slope), classes * level)
        explained = jnp.maximum(cache.null - point.value, 0)
        limits = tolerances(point.params)
        # Being a true bound, it needs none of the margin that an estimate does.
        allowed = limits.gain * dispersion + limits.share * jnp.minimum(explained, dispersion)
        allowed += (4 * limits.eps) ** 2 * explained
        # The bound is loose by this factor at most, and rounding must leave it room to be met.
        slack = level * jnp.sum(trees.divide(self.spread, bend, jnp.inf))
        tight = ~final & (slack * limits.eps**2 < limits.gain) & (slack < _LOOSEST_BOUND)
        return jnp.where(gain == 0, 0, gain / allowed), tight

    def group_loss(self, indices: jax.Array) -> ValueFn:
        some = self._take(indices)
        held = self.real_rows if self.shards is None else self.shards.count
        weight = held.astype(self.data.weight.dtype) * some.weight
        fitted = self.summed(lambda p: jnp.mean(weight * self.loss(self._predict(some, p), some.y)))
        return lambda params: fitted(params) + trees.vdot(params, self._penalised(params)) / 2

    def _sample(
        self, key: jax.Array, steps: int, size: int, notes: Notes
    ) -> tuple[jax.Array, jax.Array]:
        """Rows by their chances, and the weights that make each step's sum unbiased."""
        cumulative, chance = notes.cumulative, notes.chance
        rows = stratified(key, self.own(key), steps, size, cumulative)
        rows = jnp.minimum(rows, self._real_rows - 1).astype(jnp.uint32)
        weight = sparse.gather(self.data.weight, rows) * cumulative[-1]
        return rows, trees.divide(weight, size * sparse.gather(chance, rows))

    def _take(self, rows: jax.Array) -> Rows:
        return self.data.take(rows, self.chunks_per_row)

    def draw(self, key: jax.Array, first: Count, steps: int, cache: Cache) -> Tree:
        return self._sample(key, steps, self.local(self.batch_size), cache.rows)

    def minibatch(self, drawn: Tree, cache: Cache) -> Context:
        rows, weight = drawn
        some, before = self._take(rows), sparse.gather(cache.rows.slope, rows)

        def fitted(params: jax.Array) -> jax.Array:
            z = self._predict(some, params)
            tilt = (before * z).reshape(len(rows), -1).sum(axis=1)
            return jnp.sum(weight * (self.loss(z, some.y) - tilt))

        def value_fn(params: jax.Array) -> jax.Array:
            """The minibatch loss, less its tangent at the snapshot."""
            move = params - cache.snapshot
            return self.summed(fitted)(params) + jnp.sum(move * self._penalised(move)) / 2

        return Context(value_fn, centred=True, metric=cache.metric)
