"""Runs the paper's experiments, and writes docs/reproduction-tables.md and docs/figures."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import shared_loss
from common import arguments
from default_method import LOSSES
from matplotlib.figure import Figure

import optax_vr as vr
from optax_vr._study.compare import METHODS as BY_NAME

DOCS = Path(__file__).parents[1] / "docs"
DATA = ("a1a", "mushrooms", "phishing", "w8a")
BATCH_DATA, BATCH_SIZES = ("a1a", "mushrooms"), (1, 8, 64, 128)
PAPERS_METHODS = ("adasvrg", "adasvrg_adaptive", "svrg", "loopless_svrg", "sarah", "svrg_bb")
METHODS = {name: BY_NAME[name] for name in PAPERS_METHODS}
METHODS["adasvrg_distance (ours)"] = vr.adasvrg("distance")
FLIPS, EPOCHS = (0.0, 0.1, 0.2), 50
BUDGET = {"max_outer": EPOCHS, "max_passes": np.inf}  # The paper gives all methods the same loops.


def study(shared: Path, name: str, loss: str, batch_size: int) -> vr.Comparison:
    path = shared / "data" / name
    X, y = vr.datasets.load_libsvm(path) if path.exists() else vr.datasets.fetch(name)
    objective = shared_loss.objective(loss, 1 / len(y))
    data = (X.toarray(), vr.datasets.signed_labels(y))
    title = f"{name}, {loss}, batch {batch_size}"
    start = np.zeros(X.shape[1])
    return vr.compare(objective, start, data, METHODS, batch_size=batch_size, title=title, **BUDGET)


def interpolation(loss: str, flip: float) -> tuple[vr.Comparison, list[str]]:
    """The comparison, and cells on the hybrid's own switch and the best manual one."""
    problem = vr.losses.objective(loss), np.zeros(200), vr.datasets.make_separable(flip=flip)
    methods, steps = ["armijo_adagrad", "adasvrg", "hybrid_adasvrg", "svrg"], 10_000 // 64
    result = vr.compare(*problem, methods, title=f"{loss}, {flip:.0%} flipped", **BUDGET)
    options = {"batch_size": 64, "max_outer": EPOCHS, "tol": 1e-12}
    state = vr.sweep(*problem, _hybrid, [1.0], **options).state
    own = f"{np.median(state.switched_at) / steps:g}" if state.switched.any() else "never"
    manual = vr.sweep(*problem, _manual, steps * np.arange(1, EPOCHS + 1), seeds=1, **options)
    best = round(manual.best() / steps)
    cell = f"{manual.grad_norm[best - 1, 0]:.0e}, {manual.passes[best - 1, 0]:.0f} passes"
    switched = manual.state.switched[best - 1, 0] and best < EPOCHS
    return result, [
        f"{own} ({state.switched.sum()} of 5)",
        f"{best if switched else 'never'}: {cell}",
    ]


def _hybrid(_: Any) -> Any:
    return vr.hybrid_adasvrg()


def _manual(steps: Any) -> Any:
    return vr.hybrid_adasvrg(switch_at=steps)


def table(studies: Iterable[vr.Comparison], extra: dict[str, list[str]] | None = None) -> str:
    def cell(runs: Any) -> str:
        norm = runs.median_grad_norm[runs.best]
        step = f" ({runs.step_sizes[runs.best]:g})" if runs.tuned else ""
        early = f", {np.median(runs.passes[runs.best]):.0f} passes" if norm <= 1e-12 else ""
        return "diverged" if np.isinf(norm) else f"{norm:.0e}{step}{early}"

    studies, extra = list(studies), extra or {}
    head = ["problem", *studies[0].runs, *extra]
    rows = [
        [s.title, *map(cell, s.runs.values()), *(column[i] for column in extra.values())]
        for i, s in enumerate(studies)
    ]
    return "\n".join("| " + " | ".join(row) + " |" for row in (head, ["---"] * len(head), *rows))


def draw(name: str, plot: Any, grid: list[list[vr.Comparison]]) -> None:
    size = (4 * len(grid[0]) + 2.5, 3 * len(grid) + 0.6)
    figure = Figure(figsize=size, layout="constrained")
    for axes, studies in zip(figure.subplots(len(grid), len(grid[0]), squeeze=False), grid):
        for ax, result in zip(axes, studies):
            plot(result, ax)
        for ax in axes[:-1]:
            ax.get_legend().remove()
        if len(axes) > 1:  # the legend stands for the row, whose best step sizes differ
            for text in axes[-1].get_legend().get_texts():
                text.set_text(text.get_text().partition(", step")[0])
    figure.savefig(DOCS / "figures" / f"{name}.png", dpi=75, bbox_inches="tight")


def main() -> None:
    args = arguments(
        __doc__, ("--keep", {"type": Path, "help": "a folder to keep and reuse comparisons in"})
    )
    (DOCS / "figures").mkdir(exist_ok=True)

    def kept(*case: Any) -> vr.Comparison:
        file = args.keep and args.keep / "-".join(map(str, case))
        result = vr.Comparison.load(file) if file and file.exists() else study(args.shared, *case)
        if file:
            result.save(file)
        return result

    grid = [[kept(name, loss, 64) for loss in LOSSES] for name in DATA]
    draw("convergence", vr.plots.convergence, grid[:3])
    draw("sensitivity", vr.plots.sensitivity, grid[:3])
    batches = [kept(name, "logistic", b) for name in BATCH_DATA for b in BATCH_SIZES]
    pairs = [interpolation(loss, flip) for loss in ("logistic", "squared_hinge") for flip in FLIPS]
    synthetic, cells = zip(*pairs)
    draw("interpolation", vr.plots.convergence, [list(synthetic[:3]), list(synthetic[3:])])
    names = ("hybrid's switch, epoch", "best manual switch, epoch")
    sections = {
        "Batch size 64": table(s for row in grid for s in row),
        "Other batch sizes": table(batches),
        "Interpolation": table(synthetic, dict(zip(names, map(list, zip(*cells))))),
    }
    intro = (
        "# Reproduction: tables\n\nWritten by `make reproduce`; [reproduction.md](reproduction.md) "
        "has the method. A cell is the\nmedian gradient norm after 50 outer loops, with the best "
        "step size in brackets, and the passes if\nthe runs reached 1e-12 sooner.\n"
    )
    text = intro + "".join(f"\n## {title}\n\n{body}\n" for title, body in sections.items())
    (DOCS / "reproduction-tables.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    main()
