"""Figures of comparisons and sweeps.

Each function draws on the axes given, or on new ones, and returns them. They need the `plot` extra.
"""

from __future__ import annotations

import itertools
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_vr._solver.sweeps.result import LABELS, SweepResult, shown
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array, Tree
from optax_vr._study.comparison import Comparison, printable
from optax_vr._study.growth import Growth

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

__all__ = ["accumulator_growth", "convergence", "heatmap", "sensitivity"]

SIZE = (7.5, 4.2)  # inches
_MOST_ENTRIES = 16  # in a legend
_FLOOR, _CAP = 1e-18, 10.0  # the floor gives an exact zero a place on a log scale
# Okabe and Ito's colours, and then Paul Tol's muted ones: both safe for colour-blind readers.
_STYLES = {
    "auto_svrg": ("#000000", "o"),
    "adasvrg": ("#D55E00", "s"),
    "adasvrg_distance": ("#882255", "X"),
    "adasvrg_adaptive": ("#E69F00", "D"),
    "svrg": ("#0072B2", "^"),
    "loopless_svrg": ("#56B4E9", "v"),
    "sarah": ("#009E73", "P"),
    "svrg_bb": ("#CC79A7", "*"),
    "adasvrg_diagonal": ("#CC6677", "d"),
    "multistage_adasvrg": ("#999933", "h"),
    "hybrid_adasvrg": ("#332288", "p"),
    "armijo_adagrad": ("#117733", "<"),
    "sgd": ("#888888", ">"),
    "adagrad": ("#44AA99", "8"),
    "adam": ("#AA4499", "H"),
}
_OTHER_COLOURS = ("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#CC6677", "#AA4499")


def _style(name: str) -> dict[str, Any]:
    code = zlib.crc32(printable(name).encode())
    colour, marker = _STYLES.get(name, (_OTHER_COLOURS[code % 7], "osD^v<>"[code // 7 % 7]))
    return {"color": colour, "marker": marker, "markersize": 5}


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
    }
    for text, (_, name) in zip(
        ax.legend(handles, ["-"] * len(handles), **place).get_texts(), entries
    ):
        text.set(text=printable(name), parse_math=False)
    return ax


def _band(
    ax: Axes, passes: Array, values: Array, label: str, style: dict[str, Any], log: bool
) -> tuple[Artist, str]:
    """The median over seeds, and their range. Each seed's loops end at other passes, and a seed
    that has stopped stays put.
    """
    grid, known = np.linspace(passes[:, 0].max(), np.nanmax(passes), 200), ~np.isnan(passes)
    values = np.log(np.maximum(values, _FLOOR)) if log else values
    curves = [np.interp(grid, x[ran], y[ran]) for x, y, ran in zip(passes, values, known)]
    low, middle, high = (np.exp if log else np.array)(np.quantile(curves, [0, 0.5, 1], axis=0))
    ax.fill_between(grid, low, high, color=style["color"], alpha=0.15, linewidth=0)
    return ax.plot(grid, middle, markevery=(4 * len(ax.lines) % 40, 40), **style)[0], label


def _nth_style(i: int) -> dict[str, Any]:
    return _style(list(_STYLES)[i % len(_STYLES)])


def _names(settings: dict[str, Tree]) -> list[str]:
    each = ([f"{name} {shown(x)}" for x in values] for name, values in settings.items())
    return [", ".join(words) or "all seeds" for words in itertools.product(*each)]


def _scores(runs: SweepResult, by: str | None) -> tuple[dict[str, Tree], np.ndarray, str]:
    """The axes but the seeds, the medians on them with NaN for a failure, and what those are."""
    if np.ndim(runs.status) != len(runs.axes):
        raise ValueError("this result has the axes of a vmap too; take one sweep out of it first")
    medians = runs._medians(by).reshape([len(x) for x in runs._settings.values()])
    return runs._settings, np.where(medians < np.inf, medians, np.nan), LABELS[runs._measure(by)[0]]


def _spans_decades(values: Array) -> bool:
    values = values[np.isfinite(values)]
    return bool(values.size and values.min() > 0 and values.max() > 20 * values.min())


def convergence(
    comparison: Comparison | SweepResult, ax: Axes | None = None, *, by: str | None = None
) -> Axes:
    """Gradient norm against passes: for each method at its best step size, or for each setting.

    The line is the median over seeds and the band their range, capped at 10 or at the start if that
    is higher. Tuned methods are dashed, and the cost of tuning them is not shown. For a sweep, `by`
    chooses what to show, as in `SweepResult.best`.
    """
    ax, entries, label, log = _axes(ax), [], "gradient norm", True
    capped = lambda x: np.fmin(x, np.fmax(_CAP, x[0, 0]))
    if isinstance(comparison, SweepResult):
        settings, medians, label = _scores(comparison, by)
        history, by = comparison.history, comparison._measure(by)[0]
        values = comparison.metrics if by == "metric" else getattr(history, by)
        log = by == "grad_norm" or _spans_decades(np.append(medians, np.asarray(values)[..., 0]))
        passes, values = (np.asarray(comparison._by_setting(x)) for x in (history.passes, values))
        if by != "grad_norm":  # the room above the start is that which was gained below it
            capped = lambda x: np.fmin(x, 2 * np.nanmax(values[..., 0]) - np.nanmin(values))
        for i, name in enumerate(_names(settings)):
            entries.append(_band(ax, passes[i], capped(values[i]), name, _nth_style(i), log))
    for name, runs in getattr(comparison, "runs", {}).items():
        passes, norms = runs.passes_history[runs.best], runs.grad_norm_history[runs.best]
        style = _style(name) | {"linestyle": "--" if runs.tuned else "-"}
        name = f"{name}, step {runs.step_sizes[runs.best]:g}" if runs.tuned else name
        entries.append(_band(ax, passes, capped(norms), name, style, log))
    ax.set(yscale="log" if log else "linear", xlabel="passes over the data", ylabel=label)
    return _label(ax, getattr(comparison, "title", ""), entries[:_MOST_ENTRIES])


def _along_an_axis(runs: SweepResult, ax: Axes, by: str | None) -> Axes:
    settings, medians, label = _scores(runs, by)
    if not settings:
        raise ValueError("this sweep has no axis but the seeds")
    name = max(settings, key=lambda name: len(settings[name]))
    medians = np.moveaxis(medians, list(settings).index(name), -1).reshape(-1, len(settings[name]))
    values = settings.pop(name)
    numbers = all(type(x) in (int, float) for x in values)
    places, entries = np.array(values if numbers else list(map(shown, values))), []
    order = np.argsort(places) if numbers else np.arange(len(places))
    for i, (words, line) in enumerate(zip(_names(settings), medians)):
        entries.append((ax.plot(places[order], line[order], **_nth_style(i))[0], words))
    if (failed := np.flatnonzero(np.isnan(medians).any(axis=0))).size:
        top: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
        entries.insert(0, (ax.plot(places[failed], 1 + 0 * failed, "kx", **top)[0], "failed"))
    scale = lambda log: "log" if log else "linear"
    ax.set(xlabel=name, ylabel=f"median {label}", yscale=scale(_spans_decades(medians)))
    if numbers:
        ax.set_xscale(scale(_spans_decades(places)))
    return _label(ax, "", entries[:_MOST_ENTRIES])


def sensitivity(
    comparison: Comparison | SweepResult, ax: Axes | None = None, *, by: str | None = None
) -> Axes:
    """The median final gradient norm against the step size, capped at 10.

    Tune-free methods are level lines. A cross marks a step size at which some run diverged. A sweep
    is drawn along its longest axis, with a line for each setting of the others, and `by` as in
    `SweepResult.best`.
    """
    ax, entries, crosses = _axes(ax), [], []
    if isinstance(comparison, SweepResult):
        return _along_an_axis(comparison, ax, by)
    for name, runs in comparison.runs.items():
        norms, style = np.clip(runs.median_grad_norm, _FLOOR, _CAP), _style(name)
        if not runs.tuned:
            entries.append((ax.axhline(norms[0], color=style["color"]), name))
            continue
        order = np.argsort(runs.step_sizes)
        entries.append(
            (ax.plot(runs.step_sizes[order], norms[order], linestyle="--", **style)[0], name)
        )
        if (failed := runs.failed.any(axis=1)).any():
            crosses += ax.plot(runs.step_sizes[failed], norms[failed], "kx", markersize=10)
    ax.set(xscale="log", yscale="log", xlabel="step size", ylabel="final gradient norm")
    return _label(ax, comparison.title, entries + [(cross, "diverged") for cross in crosses[:1]])


def heatmap(runs: SweepResult, ax: Axes | None = None, *, by: str | None = None) -> Axes:
    """The median over seeds for each pair of values on a sweep's two axes. The least is starred.

    Axes with one value do not count; index a sweep that has more. `by` is as in `SweepResult.best`.
    """
    settings, medians, label = _scores(runs, by)
    if len(settings) > 2:
        settings = {name: x for name, x in settings.items() if len(x) > 1}
    if len(settings) != 2:
        raise ValueError(f"a heat map needs two axes besides the seeds, not {list(settings)}")
    (down, rows), (across, columns) = settings.items()
    ax, medians = _axes(ax), medians.reshape(len(rows), len(columns))
    norm = "log" if _spans_decades(medians) else "linear"
    image = ax.imshow(medians, cmap="viridis_r", norm=norm, aspect="auto", origin="lower")
    ax.figure.colorbar(image, ax=ax, label=f"median {label}")
    least = np.fmin.reduce(medians, axis=None)
    for (i, j), value in np.ndenumerate(medians):
        words = "failed" if np.isnan(value) else f"{value:.3g}" + "*" * bool(value == least)
        dark = not np.isnan(value) and np.all(np.asarray(image.norm(value)) > 0.5)
        ax.text(j, i, words, ha="center", va="center", color="w" if dark else "k", size="small")
    ax.set_xticks(range(len(columns)), map(shown, columns))
    ax.set_yticks(range(len(rows)), map(shown, rows))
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
    colour, grey, right = _STYLES["adasvrg_adaptive"][0], "#666666", ax.twinx()
    lines = [
        *ax.plot(broken(steps), broken(growth.trace), color=colour, linewidth=2.5),
        *ax.plot(steps[growth.ended], growth.trace[growth.ended], "kv"),
        *right.plot(broken(steps), broken(growth.ratio), color=grey, linewidth=0.7, alpha=0.5),
        right.axhline(growth.threshold, color=grey, linestyle=":"),
    ]
    ax.set(yscale="log", xlabel="step", ylabel="Tr G")
    right.set(ylabel="ratio", ylim=(0, 4 * max(growth.threshold, 0.25)))
    return _label(ax, "", list(zip(lines, ("Tr G", "loop ends", "ratio", "threshold"))), 1.12)
