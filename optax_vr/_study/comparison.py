"""The record of a comparison: its table and its file."""

import csv
import dataclasses
import io
from typing import Any, NamedTuple

import numpy as np

from optax_vr._solver.results.result import best_index, has_failed, median, tally
from optax_vr._solver.utils import archives
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import PathLike

_FORMAT = archives.Format("optax_vr.comparison", 2, "a saved comparison")
_COLUMNS = ("method", "step size", "gradient norm", "least", "most", "loss", "passes", "status")


class Runs(NamedTuple):
    """One method's runs, with axes (step size, seed). A tune-free one has the one step size NaN.

    The `_history` fields have a last axis of outer loops, and are NaN after the stop.
    """

    step_sizes: np.ndarray
    status: np.ndarray
    loss: np.ndarray
    grad_norm: np.ndarray
    passes: np.ndarray
    tol: np.ndarray
    loss_history: np.ndarray
    grad_norm_history: np.ndarray
    passes_history: np.ndarray
    metric: np.ndarray | None = None
    metric_history: np.ndarray | None = None

    @property
    def tuned(self) -> bool:
        return not np.isnan(self.step_sizes[0])

    @property
    def failed(self) -> np.ndarray:
        return np.asarray(has_failed(self.status))

    @property
    def median_grad_norm(self) -> np.ndarray:
        return np.asarray(median(self.grad_norm, self.failed))

    @property
    def best(self) -> int:
        """The index of the best step size, by the metric if there is one, or the gradient norm."""
        return self.best_by("grad_norm" if self.metric is None else "metric")

    def best_by(self, measure: str) -> int:
        """It is the smallest step size if every one failed."""
        tol = self.tol if measure == "grad_norm" else None
        index, worked = best_index(getattr(self, measure), self.failed, self.passes, tol)
        return int(index if worked else np.argmin(self.step_sizes))


_ENDINGS = {
    Status.CONVERGED: "converged",
    Status.MAX_OUTER: "used the budget",
    Status.STALLED: "stalled",
    Status.DIVERGED: "diverged",
    Status.NONFINITE: "met a NaN",
}


def _in_words(statuses: np.ndarray) -> str:
    codes, counts = np.unique(statuses, return_counts=True)
    if len(codes) == 1:
        return _ENDINGS[Status(codes[0])]
    return ", ".join(f"{count} {_ENDINGS[Status(code)]}" for code, count in zip(codes, counts))


def _score(runs: Runs) -> float:
    measured = runs.grad_norm if runs.metric is None else runs.metric
    return float(median(measured, runs.failed)[runs.best])


def _rank(runs: Runs) -> tuple[float, float]:
    """All gradient norms that meet the tolerance tie, and the fewest passes break a tie."""
    met = runs.metric is None and _score(runs) <= np.median(runs.tol[runs.best])
    return -np.inf if met else _score(runs), float(np.median(runs.passes[runs.best]))


def summary(comparison: "Comparison") -> str:
    """Says that the budget is fixed, and who got furthest within it."""
    (name, best), *others = sorted(comparison.runs.items(), key=lambda item: _rank(item[1]))
    budget = (
        f"Every method had the same fixed budget of {comparison.budget}, "
        "so using it up is no failure."
    )
    if _score(best) == np.inf:
        return f"{budget}\nNo method got anywhere: most runs of each one failed."
    tuning = "with its best step size" if best.tuned else "with no tuning"
    tied = others and _rank(others[0][1])[0] == -np.inf
    verb = "reached the tolerance soonest" if tied else "got furthest"
    reached = f"gradient norm of {_score(best):.1e}"
    reached = reached if best.metric is None else f"metric of {_score(best):.4g}"
    return (
        f"{budget}\n{printable(name)} {verb}, {tuning}: a {reached} in {_rank(best)[1]:.0f} passes."
    )


def printable(text: str) -> str:
    """A name with its control characters spelt out, so that it cannot move a cursor or a row."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The outcome of `compare`. It prints as a table of each method at its best step size.

    Attributes:
      title: names the problem in the table and the plots.
      budget: what each method was given, in words.
      runs: by method name, arrays with axes (step size, seed): `status`, `loss`, `grad_norm`,
        `passes`, and `loss_history`, `grad_norm_history`, `passes_history`; and `step_sizes`.
        If a metric was given, there are also `metric` and `metric_history`.
    """

    title: str
    runs: dict[str, Runs]
    budget: str = ""

    @property
    def _has_metric(self) -> bool:
        return any(runs.metric is not None for runs in self.runs.values())

    @property
    def _columns(self) -> tuple[str, ...]:
        return (*_COLUMNS[:-2], *["metric"] * self._has_metric, *_COLUMNS[-2:])

    def _rows(self) -> list[tuple[Any, ...]]:
        rows = []
        for name, runs in self.runs.items():
            i = runs.best
            norms = (runs.median_grad_norm[i], runs.grad_norm[i].min(), runs.grad_norm[i].max())
            medians = [
                np.median(x[i]) for x in (runs.loss, runs.metric, runs.passes) if x is not None
            ]
            rows.append((name, runs.step_sizes[i], *norms, *medians, tally(runs.status[i])))
        return rows

    def __repr__(self) -> str:
        table: list[tuple[str, ...]] = [self._columns]
        for runs, (name, step, *numbers, passes, _) in zip(self.runs.values(), self._rows()):
            status = _in_words(runs.status[runs.best])
            shown = ["failed" if x == np.inf else f"{x:.1e}" for x in numbers[:3]]
            shown += [f"{x:.8g}" for x in numbers[3:]]
            tuning = "no tuning" if np.isnan(step) else f"{step:g}"
            table.append((printable(name), tuning, *shown, f"{passes:.0f}", status))
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join([printable(self.title), *lines] if self.title else lines)

    def to_frame(self) -> Any:
        """The table as a pandas frame (the `plot` extra). Figures are medians over seeds."""
        pandas = checks.extra("pandas", "plot")
        return pandas.DataFrame(self._rows(), columns=[c.replace(" ", "_") for c in self._columns])

    def to_csv(self) -> str:
        """The table as CSV. A name that a spreadsheet would run as a formula gets a leading `'`."""
        text = io.StringIO()
        guard = lambda name: "'" * name.lstrip().startswith(tuple("=+-@")) + name
        rows = [(guard(printable(name)), *rest) for name, *rest in self._rows()]
        csv.writer(text, lineterminator="\n").writerows([self._columns, *rows])
        return text.getvalue()

    def save(self, path: PathLike) -> None:
        """Writes a NumPy archive with no pickle in it. If that fails, an old file stays whole."""
        about = {"title": self.title, "methods": [*self.runs], "budget": self.budget}
        arrays = {
            f"{i}.{field}": array
            for i, runs in enumerate(self.runs.values())
            for field, array in runs._asdict().items()
            if array is not None
        }
        archives.write(path, _FORMAT, about, arrays)

    @classmethod
    def load(cls, path: PathLike) -> "Comparison":
        """Reads what `save` wrote."""
        with archives.reading(path, _FORMAT) as archive:
            about, runs = archive.about, {}
            for i, name in enumerate(about["methods"]):
                stored = [x for x in Runs._fields if f"{i}.{x}" in archive.arrays]
                runs[name] = Runs(**{x: archive.arrays[f"{i}.{x}"] for x in stored})
            if about["version"] == 1:
                loops = next(iter(runs.values())).loss_history.shape[-1] - 1
                return cls(about["title"], runs, f"{loops} outer loops")
            return cls(about["title"], runs, about["budget"])
