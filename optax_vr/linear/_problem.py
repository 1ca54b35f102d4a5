"""A task in the origins and units that suit the solver, on the host, and the way back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.sharding import Mesh

from optax_vr._solver.data import sharding
from optax_vr._src.proximal.entrywise import Entrywise
from optax_vr.linear import _columns
from optax_vr.linear._baselines import best_constant
from optax_vr.linear._options import Task

_WIDE_INTERCEPT = 1e3  # an intercept this far beyond the predictions' spread is kept in float64


class Params(NamedTuple):
    """Predictions are `X @ coef + intercept`. The multinomial loss adds a last axis of classes."""

    coef: np.ndarray
    intercept: np.ndarray


class Problem(NamedTuple):
    """The solver's parameters are one array: a row per column, then one for any intercept."""

    task: Task  # in that frame, with weights that sum to 1
    frame: _columns.Frame
    statistics: _columns.Statistics
    rows: int  # in all processes
    total_weight: float
    level: np.ndarray  # taken out of targets and offsets, to be added to the intercept
    baseline: np.ndarray  # the best intercept if all else is zero
    weakest: np.ndarray  # L2 penalty of each column, in the solver's units
    mesh: Mesh | None
    all_weigh: bool = True  # False if some rows are there but have no weight

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.statistics.mean), *self.task.outputs)

    @property
    def dtype(self) -> np.dtype:
        return self.task.X.dtype

    def per_row(self, values: np.ndarray, of_intercept: float) -> np.ndarray:
        """Of the parameters, from a value for each column."""
        last = np.full((int(self.task.intercept), *values.shape[1:]), of_intercept)
        with np.errstate(over="ignore"):
            return np.concatenate([values, last]).astype(self.dtype)

    def strengths(self, penalty: float, power: int) -> np.ndarray:
        """A penalty on |coef|^power in the solver's units, and none on the intercept."""
        scaled, unit = penalty * self.task.factor, self.frame.unit
        odd = unit != 1
        with np.errstate(all="ignore"):
            scaled[odd] = (scaled[odd] ** (1 / power) / unit[odd]) ** power
        return self.per_row(np.minimum(scaled, np.finfo(self.dtype).max ** 0.5), 0)

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.task.bounds is None:
            return None
        lower, upper = ((side.T * self.frame.unit).T for side in self.task.bounds)
        return self.per_row(lower, -np.inf), self.per_row(upper, np.inf)

    def prox(self, l1: float | None) -> Entrywise:
        weights = (
            None if l1 is None else self.strengths(l1, 1).reshape(-1, *[1] * len(self.task.outputs))
        )
        return Entrywise(weights, self.bounds)

    def inside(self, params: np.ndarray) -> np.ndarray:
        return params if (bounds := self.bounds) is None else np.clip(params, *bounds)

    def of_columns(self, columns: np.ndarray) -> "Problem":
        task, (mean, spread, *_) = self.task, self.statistics
        bounds = None if task.bounds is None else task.bounds[:, columns]
        X = task.X.take(columns, axis=1) if isinstance(task.X, np.ndarray) else task.X[:, columns]
        rows, weakest = np.r_[columns, len(task.factor) : len(mean)], self.weakest[columns]
        return self._replace(
            task=task._replace(X=X, factor=task.factor[columns], bounds=bounds),
            frame=_columns.Frame(*(x[columns] for x in self.frame)),
            statistics=_columns.of_some(X, mean[rows], spread[rows], weakest),
            weakest=weakest,
        )

    def reweighted(self, copies: np.ndarray) -> "Problem":
        """The columns keep their statistics, which bear on the way and not on the answer."""
        weight = self.task.weight * copies
        task = self.task._replace(weight=(weight / weight.sum()).astype(self.dtype))
        baseline = best_constant(task, None) if task.intercept else 0.0
        return self._replace(task=task, baseline=np.asarray(baseline, self.dtype), all_weigh=False)

    def start(self, init: Params | None) -> np.ndarray:
        params, (shift, unit) = np.zeros(self.shape, self.dtype), self.frame
        features = len(unit)
        params[features:] = self.baseline
        if init is not None:
            coef, intercept = (np.asarray(x, float) for x in init)
            kept = self.task.kept
            if coef.shape != (shape := (features if kept is None else len(kept), *self.shape[1:])):
                raise ValueError(f"init.coef has shape {coef.shape}, not {shape}")
            coef = coef if kept is None else coef[kept]
            if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
                raise ValueError(
                    "init holds a NaN or an infinity; start from a fit that did not fail"
                )
            varies = self.statistics.spread[:features] > 0
            with np.errstate(over="ignore"):
                params[:features] = (coef.T * unit * varies).T
                params[features:] = intercept - self.level + shift @ coef
        return params

    def shown(self, params: np.ndarray) -> Params:
        """In the user's columns."""
        shift, unit = self.frame
        coef = (params[: len(unit)].T / unit).T.astype(params.dtype)
        every = coef
        kept = self.task.kept
        if kept is not None:
            every = np.zeros((len(kept), *coef.shape[1:]), coef.dtype)
            every[kept] = coef
        if not self.task.intercept:
            return Params(every, np.zeros(params.shape[1:], params.dtype)[()])
        intercept = params[-1].astype(float) + self.level - shift @ coef
        variation = np.sqrt(self.statistics.spread[:-1] @ params[:-1].astype(float) ** 2)
        if np.all(np.abs(intercept) <= _WIDE_INTERCEPT * variation + np.abs(params[-1])):
            intercept = intercept.astype(params.dtype)
        return Params(every, intercept)


def conditioned(task: Task, l2: Sequence[float | None], mesh: Mesh | None) -> Problem:
    """`l2` lists the penalties that will be fitted."""
    total, n = sharding.sum_over_processes([task.weight.sum(), len(task.weight)], mesh)
    (X, y, weight, offset, *_), on_targets = task, task.loss in ("squared", "huber")
    weight, level = weight / total, np.zeros(())
    # This keeps the size of the targets and the offsets out of the rounding.
    if offset is not None and on_targets:
        y, offset = y - offset, None
    elif offset is not None and task.intercept:
        level = -sharding.sum_over_processes(weight @ offset, mesh)
        offset = offset + level
    centred = task._replace(y=y, weight=weight, offset=offset)
    baseline = best_constant(centred, mesh) if task.intercept else 0.0
    if on_targets:
        y, level, baseline = y - baseline, np.asarray(baseline), 0.0

    cast = lambda x: x.astype(X.dtype, copy=False)
    y, weight = y if task.classes is not None else cast(y), cast(weight)
    weakest = task.factor * min(1 / total if penalty is None else penalty for penalty in l2)
    X, frame, statistics = _columns.conditioned(X, weight, task.intercept, weakest, mesh)
    task = task._replace(X=X, y=y, weight=weight, offset=None if offset is None else cast(offset))
    baseline, weakest = np.asarray(baseline, X.dtype), weakest / frame.unit / frame.unit
    return Problem(task, frame, statistics, int(n), float(total), level, baseline, weakest, mesh)
