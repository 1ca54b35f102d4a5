"""The record of a comparison: its table and its file."""

import csv
import dataclasses
import io
import json
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optax_vr._solver.results.result import best_index, has_failed, median, tally
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks

FORMAT, FORMAT_VERSION = "optax_vr.comparison", 1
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
        """The index of the best step size; of the smallest if every one failed."""
        index, worked = best_index(self.grad_norm, self.failed, self.passes, self.tol)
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


def summary(comparison: "Comparison") -> str:
    """Says that the budget is fixed, and who got furthest within it."""
    norm = lambda runs: float(runs.median_grad_norm[runs.best])
    tol = lambda runs: float(np.median(runs.tol[runs.best]))
    passes = lambda runs: float(np.median(runs.passes[runs.best]))
    rank = lambda item: (0 if norm(item[1]) <= tol(item[1]) else norm(item[1]), passes(item[1]))
    (name, best), *others = sorted(comparison.runs.items(), key=rank)
    budget = (
        f"Every method had the same fixed budget of {best.loss_history.shape[-1] - 1} outer loops, "
        "so using it up is no failure."
    )
    if not np.isfinite(norm(best)):
        return f"{budget}\nNo method got anywhere: most runs of each one failed."
    tuning = "with its best step size" if best.tuned else "with no tuning"
    tied = others and rank(others[0])[0] == 0
    verb = "reached the tolerance soonest" if tied else "got furthest"
    return (
        f"{budget}\n{printable(name)} {verb}, {tuning}: "
        f"a gradient norm of {norm(best):.1e} in {passes(best):.0f} passes."
    )


def printable(text: str) -> str:
    """A name with its control characters spelt out, so that it cannot move a cursor or a row."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The outcome of `compare`. It prints as a table of each method at its best step size.

    Attributes:
      title: names the problem in the table and the plots.
      runs: by method name, arrays with axes (step size, seed): `status`, `loss`, `grad_norm`,
        `passes`, and `loss_history`, `grad_norm_history`, `passes_history`; and `step_sizes`.
    """

    title: str
    runs: dict[str, Runs]

    def _rows(self) -> list[tuple[Any, ...]]:
        rows = []
        for name, runs in self.runs.items():
            i = runs.best
            norms = (runs.median_grad_norm[i], runs.grad_norm[i].min(), runs.grad_norm[i].max())
            medians = (np.median(runs.loss[i]), np.median(runs.passes[i]))
            rows.append((name, runs.step_sizes[i], *norms, *medians, tally(runs.status[i])))
        return rows

    def __repr__(self) -> str:
        table: list[tuple[str, ...]] = [_COLUMNS]
        for runs, (name, step, *norms, loss, passes, _) in zip(self.runs.values(), self._rows()):
            status = _in_words(runs.status[runs.best])
            shown = ["failed" if x == np.inf else f"{x:.1e}" for x in norms]
            tuning = "no tuning" if np.isnan(step) else f"{step:g}"
            table.append((printable(name), tuning, *shown, f"{loss:.8g}", f"{passes:.0f}", status))
        widths = [max(map(len, column)) for column in zip(*table)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in table]
        return "\n".join([printable(self.title), *lines] if self.title else lines)

    def to_frame(self) -> Any:
        """The table as a pandas frame (the `plot` extra). Figures are medians over seeds."""
        pandas = checks.extra("pandas", "plot")
        return pandas.DataFrame(self._rows(), columns=[c.replace(" ", "_") for c in _COLUMNS])

    def to_csv(self) -> str:
        """The table as CSV. A name that a spreadsheet would run as a formula gets a leading `'`."""
        text = io.StringIO()
        guard = lambda name: "'" * name.lstrip().startswith(tuple("=+-@")) + name
        rows = [(guard(printable(name)), *rest) for name, *rest in self._rows()]
        csv.writer(text, lineterminator="\n").writerows([_COLUMNS, *rows])
        return text.getvalue()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes a versioned NumPy archive with no pickle in it, replacing `path` atomically."""
        about = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "title": self.title,
            "methods": [*self.runs],
        }
        arrays: dict[str, Any] = {"about": np.array(json.dumps(about))}
        for i, runs in enumerate(self.runs.values()):
            arrays |= {f"{i}.{field}": array for field, array in runs._asdict().items()}
        temporary = Path(path).with_name(f".{uuid.uuid4().hex}.npz")
        try:
            np.savez_compressed(temporary, **arrays)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Comparison":
        """Reads what `save` wrote."""
        with open(path, "rb") as file:
            try:
                archive = np.lib.npyio.NpzFile(file, allow_pickle=False)
                about = json.loads(str(archive["about"]))
                if (about["format"], about["version"]) == (FORMAT, FORMAT_VERSION):
                    read = lambda i: Runs(*(archive[f"{i}.{field}"] for field in Runs._fields))
                    return cls(
                        about["title"], {name: read(i) for i, name in enumerate(about["methods"])}
                    )
            except (KeyError, TypeError, ValueError, zipfile.BadZipFile, zlib.error) as error:
                raise ValueError(
                    f"{path} is damaged, or not a saved comparison ({error})"
                ) from error
        raise ValueError(
            f"{path} has format {about['format']!r} version {about['version']}, and this release "
            f"reads {FORMAT!r} version {FORMAT_VERSION}; upgrade optax_vr"
        )
