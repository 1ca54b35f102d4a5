"""Figures of comparisons, sweeps and runs.

Each function draws on the axes given, or on new ones, and returns them. They need the `plot` extra.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_vr._solver.sweeps.result import STEP_SIZE, SweepResult, shown
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array
from optax_vr._study import curves
from optax_vr._study.comparison import Comparison, printable
from optax_vr._study.curves import Content, Shown, Table
from optax_vr._study.growth import Growth

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

__all__ = ["accumulator_growth", "convergence", "heatmap", "sensitivity"]

SIZE = (7.5, 4.2)  # inches
_MOST_ENTRIES = 16  # in a legend
_FLOOR, _CAP = 1e-18, 10.0  # the floor gives an exact zero a place on a log scale
# These are Okabe and Ito's colours, and then Paul Tol's: both safe for colour-blind readers.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#CC79A7", "#E69F00", "#56B4E9", "#882255")
_COLOURS += ("#999933", "#332288", "#888888", "#117733", "#CC6677", "#44AA99", "#AA4499")  # type: ignore[assignment]
_DASHES = (
    "-",
    "--",
    "-.",
    ":",
    (0, (8, 2)),
    (0, (5, 1.5, 1, 1.5, 1, 1.5)),
    (0, (2, 3)),
    (0, (8, 2, 2, 2)),
)
_MARKERS = "os^DvP*Xdhp"


def _style(number: int) -> dict[str, Any]:
    """The three lists have coprime lengths, so no two lines of a figure look alike."""
    colour, dash, marker = (x[number % len(x)] for x in (_COLOURS, _DASHES, _MARKERS))
    return {"color": colour, "linestyle": dash, "marker": marker, "markersize": 5}


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    return checks.extra("matplotlib.pyplot", "plot").subplots(figsize=SIZE, layout="constrained")[1]


def _label(
    ax: Axes, title: str, entries: Sequence[tuple[Artist, str]], shift: float = 1.02
) -> Axes:
    """Names are set as plain text: `$` starts no formula and a leading `_` hides no entry."""
    ax.set_title(printable(title), parse_math=False)
    ax.grid(alpha=0.25)
    handles = [handle for handle, _ in entries]
    place: dict[str, Any] = {
        "loc": "upper left",
        "bbox_to_anchor": (shift, 1),
        "frameon": False,
        "fontsize": "small",
        "handlelength": 4,
    }
    for text, (_, name) in zip(
        ax.legend(handles, ["-"] * len(handles), **place).get_texts(), entries
    ):
        text.set(text=printable(name), parse_math=False)
    return ax


def _band(
    ax: Axes, passes: Array, values: Array, label: str, style: dict[str, Any], log: bool
) -> tuple[Artist, str]:
    """The median over seeds and their range, on one grid. A seed that has stopped stays put."""
    grid, known = np.linspace(passes[:, 0].max(), np.nanmax(passes), 200), ~np.isnan(passes)
    values = np.log(np.maximum(values, _FLOOR)) if log else values
    curves = [np.interp(grid, x[ran], y[ran]) for x, y, ran in zip(passes, values, known)]
    low, middle, high = (np.exp if log else np.array)(np.quantile(curves, [0, 0.5, 1], axis=0))
    ax.fill_between(grid, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return ax.plot(grid, middle, markevery=(4 * len(ax.lines) % 40, 40), **style)[0], label


def _spans_decades(values: Array) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > 20 * values.min())


def _is_logarithmic(content: Content, values: Array) -> bool:
    return content.by in ("grad_norm", curves.SUBOPTIMALITY) or _spans_decades(values)


def _ceiling(content: Content) -> float:
    """Runs that blow up are cut off here, so that the others can still be told apart."""
    start = max(np.fmax.reduce(x.history[..., 0], axis=None) for x in content.tables)
    if content.by == "grad_norm":
        return max(_CAP, start)
    if content.by == curves.SUBOPTIMALITY:
        return _CAP * start
    return 2 * start - min(np.fmin.reduce(x.history, axis=None) for x in content.tables)


def _joined(*words: str) -> str:
    return ", ".join(filter(None, words)) or "all seeds"


def convergence(
    comparison: Shown, ax: Axes | None = None, *, by: str | None = None, least: float | None = None
) -> Axes:
    """Progress against passes. A line is the median over seeds, and its band is their range.

    A sweep has a line for each setting. In a comparison or a dict, each method has one, at its best
    setting; the cost of tuning is not shown. A run that blows up is cut off above the start.

    Args:
      comparison: a comparison, a sweep, a run, or a dict from names to sweeps and runs.
      ax: matplotlib axes.
      by: what to show, and to pick the best setting by: "grad_norm", "metric", "loss", or
        "suboptimality", which is f - f*. None is any metric, or else the gradient norm.
      least: f*, for the suboptimality. None is the least loss that any of the runs has seen.
    """
    content = curves.content(comparison, by, least)
    entries: list[tuple[Artist, str]] = []
    ax, ceiling = _axes(ax), _ceiling(content)
    ends = [np.append(x.medians, x.history[..., 0]) for x in content.tables]
    log = _is_logarithmic(content, np.concatenate(ends))
    for table in content.tables:
        for i in range(len(table.final)) if isinstance(comparison, SweepResult) else [table.best]:
            label, values = _joined(table.name, table.names[i]), np.fmin(table.history[i], ceiling)
            entries.append(_band(ax, table.passes[i], values, label, _style(len(entries)), log))
    ax.set(yscale="log" if log else "linear", xlabel="passes over the data", ylabel=content.label)
    return _label(ax, content.title, entries[:_MOST_ENTRIES])


def _longest_axis(table: Table) -> str:
    return max(table.settings, key=lambda name: len(table.settings[name]))


def _are_numbers(values: Sequence[object]) -> bool:
    return all(type(x) in (int, float) for x in values)


def _ticks(values: Sequence[object]) -> list[str]:
    """Values with one name, as lambdas have, are numbered."""
    names = [printable(shown(x)).replace("$", r"\$") for x in values]
    return [f"{x} {i}" if names.count(x) > 1 else x for i, x in enumerate(names)]


def _lines_along(table: Table, medians: np.ndarray) -> Iterator[tuple[str, Array, Array, Array]]:
    """For each setting of the other axes: its name, the places, the medians and the failures."""
    name, others = _longest_axis(table), dict(table.settings)
    values = others.pop(name)
    order = np.argsort(values) if _are_numbers(values) else np.arange(len(values))
    places = np.array(values if _are_numbers(values) else _ticks(values))[order]

    def rows(array: Array) -> np.ndarray:
        moved = np.moveaxis(np.reshape(array, medians.shape), list(table.settings).index(name), -1)
        return moved.reshape(-1, len(values))[:, order]

    for words, line, failed in zip(
        curves.names_of(others), rows(medians), rows(table.failed.any(1))
    ):
        yield words, places, line, failed


def sensitivity(
    comparison: Shown, ax: Axes | None = None, *, by: str | None = None, least: float | None = None
) -> Axes:
    """The median over seeds at the end, against the step size.

    A sweep is drawn along its longest axis, with a line for each setting of the others. A method
    with nothing to tune is a level line. A cross marks a setting at which some run failed. As in
    the paper, a comparison's gradient norms are capped at 10. For the arguments, see `convergence`.
    """
    content = curves.content(comparison, by, least)
    along = [(x, _longest_axis(x)) for x in content.tables if x.settings]
    if not along and not isinstance(comparison, Comparison):
        raise ValueError("there is no axis but the seeds to draw along; use convergence")
    kinds = {_are_numbers(x.settings[name]) for x, name in along}
    if len(kinds) > 1:
        raise ValueError("some of these sweeps run along numbers and some do not; draw them apart")
    ax, capped = _axes(ax), isinstance(comparison, Comparison)
    log = _is_logarithmic(content, np.concatenate([x.medians.ravel() for x in content.tables]))
    entries: list[tuple[Artist, str]] = []
    crosses, beyond = [], []  # A failure that has no height is marked at the top edge.
    for table in content.tables:
        medians = np.fmin(table.medians, _ceiling(content)) if capped else table.medians
        medians = np.maximum(medians, _FLOOR) if log else medians
        if not table.settings:
            level = ax.axhline(float(medians), **_style(len(entries)))
            level.set_marker("")
            entries.append((level, table.name))
            continue
        for words, places, line, failed in _lines_along(table, medians):
            drawn = ax.plot(places, line, **_style(len(entries)))[0]
            entries.append((drawn, _joined(table.name, words)))
            beyond += list(places[np.isnan(line)])
            marked = failed & ~np.isnan(line)
            if marked.any():
                crosses += ax.plot(places[marked], line[marked], "kx", markersize=10)
    if beyond:
        top: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        crosses += ax.plot(beyond, np.ones(len(beyond)), "kx", markersize=10, **top)
    names = dict.fromkeys("step size" if name == STEP_SIZE else name for _, name in along)
    ax.set(xlabel=" or ".join(names), ylabel=f"final {content.label}")
    ax.set_yscale("log" if log else "linear")
    if True in kinds and _spans_decades(np.concatenate([x.settings[name] for x, name in along])):
        ax.set_xscale("log")
    diverged = [(cross, "diverged") for cross in crosses[:1]]
    return _label(ax, content.title, entries[:_MOST_ENTRIES] + diverged)


def heatmap(
    runs: SweepResult, ax: Axes | None = None, *, by: str | None = None, least: float | None = None
) -> Axes:
    """The median over seeds for each pair of values on a sweep's two axes. The least is starred.

    Axes with one value do not count; index a sweep that has more. `by` and `least` are as in
    `convergence`.
    """
    if not isinstance(runs, SweepResult):
        raise TypeError(f"a heat map shows one sweep, not a {type(runs).__name__}")
    content = curves.content(runs, by, least)
    settings, medians, label = content.tables[0].settings, content.tables[0].medians, content.label
    if len(settings) > 2:
        settings = {name: x for name, x in settings.items() if len(x) > 1}
    if len(settings) != 2:
        raise ValueError(f"a heat map needs two axes besides the seeds, not {list(settings)}")
    (down, rows), (across, columns) = settings.items()
    ax, medians = _axes(ax), medians.reshape(len(rows), len(columns))
    norm = "log" if _spans_decades(medians) else "linear"
    image = ax.imshow(medians, cmap="viridis_r", norm=norm, aspect="auto", origin="lower")
    ax.figure.colorbar(image, ax=ax, label=f"median {label}")
    lowest = np.fmin.reduce(medians, axis=None)
    for (i, j), value in np.ndenumerate(medians):
        words = "failed" if np.isnan(value) else f"{value:.3g}" + "*" * bool(value == lowest)
        dark = not np.isnan(value) and np.all(np.asarray(image.norm(value)) > 0.5)
        ax.text(j, i, words, ha="center", va="center", color="w" if dark else "k", size="small")
    ax.set_xticks(range(len(columns)), _ticks(columns))
    ax.set_yticks(range(len(rows)), _ticks(rows))
    ax.set(xlabel=across, ylabel=down)
    return ax


def accumulator_growth(growth: Growth, ax: Axes | None = None) -> Axes:
    """Tr G_t by step, with the ratio and its threshold on a second scale, and the loops' ends.

    The test is not applied in the first half epoch of a loop, so an early high ratio ends nothing.

    Args:
      growth: from `record_growth`.
      ax: matplotlib axes.
    """
    ax, steps = _axes(ax), np.arange(1, len(growth.trace) + 1)
    starts = np.flatnonzero(growth.ended) + 1
    broken = lambda x: np.insert(x.astype(float), starts, np.nan)  # no line from loop to loop
    colour, grey, right = _COLOURS[5], "#666666", ax.twinx()
    lines = [
        *ax.plot(broken(steps), broken(growth.trace), color=colour, linewidth=2.5),
        *ax.plot(steps[growth.ended], growth.trace[growth.ended], "kv"),
        *right.plot(broken(steps), broken(growth.ratio), color=grey, linewidth=0.7, alpha=0.5),
        right.axhline(growth.threshold, color=grey, linestyle=":"),
    ]
    ax.set(yscale="log", xlabel="step", ylabel="Tr G")
    right.set(ylabel="ratio", ylim=(0, 4 * max(growth.threshold, 0.25)))
    return _label(ax, "", list(zip(lines, ("Tr G", "loop ends", "ratio", "threshold"))), 1.12)
