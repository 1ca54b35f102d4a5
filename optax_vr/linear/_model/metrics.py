"""A linear model's metric, and the chances of its rows, as they follow the snapshot's curvature."""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from optax_vr import losses
from optax_vr._core import control, random, trees
from optax_vr._core.types import Array, Scalar, Tree
from optax_vr._kernels import sparse
from optax_vr._methods.metric import Metric
from optax_vr.linear._model import hessians
from optax_vr.linear._model.hessians import Form
from optax_vr.linear._model.objective import Cache, LinearObjective, Notes, class_bends
from optax_vr.linear._model.rows import per_row

_FLAT_SHARE = 0.1  # of the sampling that ignores curvature, which may change within a loop
_STALE = 0.2  # the relative change in the rows' curvatures that calls for a new Hessian


@dataclasses.dataclass(frozen=True)
class Preconditioned(LinearObjective):
    hessian_rows: int  # 0 for a diagonal metric
    form: Form
    follows_columns: bool  # whether a Hessian's rows are drawn by each column's own curvature
    proximal: bool  # whether there are bounds or an L1 penalty
    head: Tree  # the columns that the Hessian is on, with any intercept last; None for all
    patience: int  # as in `Strategy`

    def new_cache(self, params: jax.Array) -> Cache:
        cache = super().new_cache(params)
        if not self.hessian_rows:
            return cache
        shape = self.form.shape(len(params if self.head is None else self.head), params[0].size)
        metric = Metric(root=jnp.zeros(shape, params.dtype), renewed=jnp.array(False))
        if self.head is not None:  # the Hessian centres its own columns
            centre = jnp.asarray(self.mean).at[self.head].set(0) if self.intercept else None
            metric = metric._replace(
                diagonal=cache.metric.diagonal, centre=centre, places=self.head
            )
        leverage = jnp.asarray(self.data.leverage) if self.follows_columns else None
        return cache._replace(rows=cache.rows._replace(leverage=leverage), metric=metric)

    def prepare(self, key: jax.Array, cache: Cache) -> tuple[Cache, Scalar]:
        weight, notes = self.data.weight, cache.rows
        mass = weight * self._leverage(notes)
        pairs = (weight, notes.curvature), (mass, notes.curvature)
        moved = (mass, jnp.abs(notes.curvature - notes.factored))
        level, bent, drift = self.total(jnp.stack(trees.dots(*pairs, moved)))
        level = jnp.where(level > 0, level, jnp.finfo(level.dtype).eps)
        if self.steps > 1:
            cache = cache._replace(rows=self._with_chances(notes, _FLAT_SHARE * level))
        if cache.metric.diagonal is not None:
            diagonal = trees.divide(1, level * self.spread + self.ridge)
            cache = cache._replace(metric=cache.metric._replace(diagonal=diagonal))
        if not self.hessian_rows:
            return cache, 0.0
        stale = drift >= _STALE * bent
        if self.form is Form.WHOLE:  # a late overshoot says that the sample was a poor one
            stale |= ~cache.moved & jnp.logical_not(cache.metric.renewed)
            cache = cache._replace(moved=jnp.array(False))
        read = self.n if self._knows_diagonal else self.hessian_rows
        cost = jnp.minimum(self.passes(read, level.dtype), 1)
        # Beside a Hessian that leaves much out, the secant pairs stay worth having.
        whole = self.head is None and self.form is not Form.PER_CLASS
        cache = cache._replace(metric=cache.metric._replace(renewed=stale & whole))
        renew = functools.partial(self._with_hessian, key, level)
        return control.when(stale, renew, cache), jnp.where(stale, cost, 0)

    @property
    def _knows_diagonal(self) -> bool:
        """Where a sample could well miss all the rows that still bend some parameter."""
        return self.follows_columns or self.form is not Form.SHARED

    def _leverage(self, notes: Notes) -> Array:
        return self.data.leverage if notes.leverage is None else notes.leverage

    def _with_chances(self, notes: Notes, flat: Scalar) -> Notes:
        chance = self.data.weight * self._leverage(notes) * (notes.curvature + flat)
        return notes._replace(chance=chance, cumulative=jnp.cumsum(chance))

    def _with_hessian(self, key: jax.Array, level: jax.Array, cache: Cache) -> Cache:
        notes, ridge = cache.rows._replace(factored=cache.rows.curvature), jnp.asarray(self.ridge)
        usual, own = level * (self.spread + self.mean**2), None
        if self._knows_diagonal:
            squares = self.data.squared()
            bends = notes.curvature if self.form is Form.SHARED else class_bends(notes.slope)
            own = self._summed(squares.X, bends * per_row(self.data.weight, bends))
            if self.follows_columns:
                least = ridge + jnp.finfo(level.dtype).eps ** 0.5 * usual
                leverage = self._predict(squares, trees.divide(level, own + least), quickly=True)
                notes = notes._replace(leverage=leverage)
        if self.steps == 1:
            notes = self._with_chances(notes, 0.0 if self.follows_columns else _FLAT_SHARE * level)
        if self.head is not None:
            ridge, usual = (sparse.gather(x, self.head) for x in (ridge, usual))
        sampled = self._sampled(key, notes)
        # The squared loss has one Hessian, and gains by its every digit.
        if self.loss is not losses.squared and sampled.X.dtype == jnp.float64:
            single = hessians.hides_rounding(sampled, ridge[: len(ridge) - self.intercept])
            sampled = sampled._replace(single=single)
        matrix = self.total(hessians.hessian(self.form, sampled, random.fold(self.own(key), 1)))
        if self.form is Form.WHOLE:
            # Unpenalised, a shift of all classes changes nothing, and rounding would drive it far.
            of_intercept = jnp.arange(len(ridge)) >= len(ridge) - self.intercept
            flat = of_intercept if self.proximal else ridge == 0
            classes = jnp.ones((notes.slope.shape[1],) * 2, matrix.dtype)
            matrix += jnp.kron(jnp.diag(jnp.where(flat, usual, 0)), classes)
        root = hessians.root(matrix, ridge, usual, own)
        return cache._replace(rows=notes, metric=cache.metric._replace(root=root))

    def _sampled(self, key: jax.Array, notes: Notes) -> hessians.Sampled:
        some, weight, shares = self.data, self.data.weight, None
        curvature, slope = notes.curvature, notes.slope
        if self.hessian_rows < self.n:
            (rows,), (weight,) = self._sample(key, 1, self.local(self.hessian_rows), notes)
            some = self._take(rows)
            curvature, slope = (sparse.gather(x, rows) for x in (curvature, slope))
        if slope.ndim == 2:
            own = some.y[:, None] == jnp.arange(slope.shape[1])[None]
            shares = jnp.where(own, jnp.maximum(1 + slope, 0), jnp.abs(slope))
        places = None if self.head is None else self.head[: len(self.head) - self.intercept]
        X = hessians.block(some.X, places, self.intercept).astype(curvature.dtype)
        return hessians.Sampled(X, weight, jnp.asarray(some.leverage), curvature, shares)
