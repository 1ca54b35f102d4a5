"""What a figure shows, read alike from a comparison, a sweep, a run, or a dict of the last two."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np

from optax_vr._solver.results.result import Result, best_index, median
from optax_vr._solver.sweeps.result import LABELS, STEP_SIZE, SweepResult, shown
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Tree
from optax_vr._study.comparison import Comparison, Runs

Shown: TypeAlias = Comparison | Result | Mapping[str, Result]

SUBOPTIMALITY = "suboptimality"


class Table(NamedTuple):
    """The runs of one method. Arrays have the axes (setting, seed), and histories one more."""

    name: str
    settings: dict[str, Tree]  # the values on each axis, whose product is the settings
    final: np.ndarray
    history: np.ndarray
    passes: np.ndarray  # a history
    failed: np.ndarray
    best: int  # the best setting

    @property
    def medians(self) -> np.ndarray:
        """It has an axis for each of `settings`, and is NaN where most runs failed."""
        found = np.asarray(median(self.final, self.failed))
        shape = [len(values) for values in self.settings.values()]
        return np.where(found < np.inf, found, np.nan).reshape(shape)

    @property
    def names(self) -> list[str]:
        return names_of(self.settings)


class Content(NamedTuple):
    tables: list[Table]
    by: str
    label: str  # of the quantity
    title: str


def names_of(settings: dict[str, Tree]) -> list[str]:
    each = (
        [f"{'step' if name == STEP_SIZE else name} {shown(x)}" for x in values]
        for name, values in settings.items()
    )
    return [", ".join(words) for words in itertools.product(*each)]


def _of_runs(name: str, runs: Runs, measure: str) -> Table:
    settings = {STEP_SIZE: runs.step_sizes.tolist()} if runs.tuned else {}
    arrays = (getattr(runs, measure), getattr(runs, f"{measure}_history"), runs.passes_history)
    return Table(name, settings, *arrays, runs.failed, runs.best_by(measure))


def _of_result(name: str, result: Result, measure: str) -> Table:
    axes = result.axes if isinstance(result, SweepResult) else {}
    if np.ndim(result.status) != len(axes):
        raise ValueError("this result has the axes of a vmap too; take one sweep or run out of it")
    settings = result._settings if isinstance(result, SweepResult) else {}
    count = int(np.prod([len(x) for x in settings.values()]))

    def table(x: Tree) -> np.ndarray:
        return np.reshape(np.asarray(x), (count, -1, *np.shape(x)[len(axes) :]))

    final = table(result._metric if measure == "metric" else getattr(result, measure))
    history = table(result.metrics if measure == "metric" else getattr(result.history, measure))
    failed, tol = table(result.failed), table(result.tol) if measure == "grad_norm" else None
    best = int(best_index(final, failed, table(result.passes), tol)[0])
    return Table(name, settings, final, history, table(result.history.passes), failed, best)


def _parts(given: Shown) -> Mapping[str, Runs | Result]:
    if isinstance(given, Comparison):
        return given.runs
    parts = given if isinstance(given, Mapping) else {"": given}
    if not parts or not all(isinstance(x, Result) for x in parts.values()):
        raise TypeError(
            "a plot takes a comparison, a sweep, a run, or a dict of one or more sweeps and runs"
        )
    return parts


def _less_the_least(tables: list[Table], least: float | None) -> list[Table]:
    seen = min(np.min(x.history, where=np.isfinite(x.history), initial=np.inf) for x in tables)
    # A difference below the rounding of the loss is shown as that rounding.
    floors = [np.finfo(x.history.dtype).eps * abs(seen if least is None else least) for x in tables]
    if least is not None and not seen >= least - 1024 * max(floors):
        raise ValueError(f"least is {least}, but a run has reached the lower loss {seen}")
    base = float(seen if least is None else least)
    return [
        x._replace(
            final=np.maximum(np.float64(x.final) - base, floor),
            history=np.maximum(np.float64(x.history) - base, floor),
        )
        for x, floor in zip(tables, floors)
    ]


def content(given: Shown, by: str | None, least: float | None) -> Content:
    parts = _parts(given)
    metrics = [x.metric if isinstance(x, Runs) else x.metrics for x in parts.values()]
    has_metric = all(x is not None for x in metrics)
    if least is not None:
        if by not in (None, "loss", SUBOPTIMALITY):
            raise ValueError(f"least is the least loss, so it does not apply with by={by!r}")
        by = SUBOPTIMALITY
    by = by or ("metric" if has_metric else "grad_norm")
    checks.option("by", by, [*LABELS, SUBOPTIMALITY])
    if by == "metric" and not has_metric:
        raise ValueError('by="metric" needs runs that were all given a metric')
    measure = "loss" if by == SUBOPTIMALITY else by
    tables = [
        _of_runs(name, x, measure) if isinstance(x, Runs) else _of_result(str(name), x, measure)
        for name, x in parts.items()
    ]
    if by != SUBOPTIMALITY:
        return Content(tables, by, LABELS[by], getattr(given, "title", ""))
    label = "loss less the least seen" if least is None else "loss less its least value"
    return Content(_less_the_least(tables, least), by, label, getattr(given, "title", ""))
