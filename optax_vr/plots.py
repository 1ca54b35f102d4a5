"""The paper's figures. Each function draws on the axes given, or on new ones, and returns them.

They need the `plot` extra.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from optax_vr._core import checks
from optax_vr._job.result import median_grad_norm
from optax_vr._study.comparison import Comparison, printable
from optax_vr._study.growth import Growth

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

__all__ = ["accumulator_growth", "convergence", "sensitivity"]

SIZE = (7.5, 4.2)  # inches
_FLOOR, _CAP = 1e-18, 10.0  # the floor gives an exact zero a place on a log scale
# Okabe and Ito's colours, and then Paul Tol's muted ones: both safe for colour-blind readers.
_STYLES = {
    "auto_svrg": ("#000000", "o"),
    "adasvrg": ("#D55E00", "s"),
    "adasvrg_adaptive": ("#E69F00", "D"),
    "svrg": ("#0072B2", "^"),
    "loopless_svrg": ("#56B4E9", "v"),
    "sarah": ("#009E73", "P"),
    "svrg_bb": ("#CC79A7", "*"),
    "adasvrg_diagonal": ("#882255", "d"),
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


def convergence(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Gradient norm against passes, for each method at its best step size.

    The line is the median over seeds and the band their range, capped at 10 or at the start if that
    is higher. Tuned methods are dashed, and the cost of tuning them is not shown.
    """
    ax = _axes(ax)
    entries: list[tuple[Artist, str]] = []
    for name, runs in comparison.runs.items():
        passes, norms = runs.passes_history[runs.best], runs.grad_norm_history[runs.best]
        cap = np.fmax(_CAP, norms[0, 0])
        grid = np.linspace(passes[:, 0].max(), np.nanmax(passes), 200)
        # Seeds take their snapshots at different passes, and one that has stopped stays put.
        logs = np.log(np.maximum(np.fmin(norms, cap), _FLOOR))
        curves = [np.interp(grid, x[~np.isnan(x)], y[~np.isnan(x)]) for x, y in zip(passes, logs)]
        low, median, high = np.exp(np.quantile(curves, [0, 0.5, 1], axis=0))
        style = _style(name)
        ax.fill_between(grid, low, high, color=style["color"], alpha=0.15, linewidth=0)
        dashes = "--" if runs.tuned else "-"
        (line,) = ax.plot(
            grid, median, linestyle=dashes, markevery=(4 * len(entries) % 40, 40), **style
        )
        entries.append(
            (line, f"{name}, step {runs.step_sizes[runs.best]:g}" if runs.tuned else name)
        )
    ax.set(yscale="log", xlabel="passes over the data", ylabel="gradient norm")
    return _label(ax, comparison.title, entries)


def sensitivity(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """The median final gradient norm against the step size, capped at 10.

    Tune-free methods are level lines. A cross marks a step size at which some run diverged.
    """
    ax, entries, crosses = _axes(ax), [], []
    for name, runs in comparison.runs.items():
        norms, style = np.clip(median_grad_norm(runs), _FLOOR, _CAP), _style(name)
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
