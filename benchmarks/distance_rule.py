"""Untuned `adasvrg("distance")` beside the paper's heuristic and the best tuned SVRG.

A cell is the median gradient norm after 50 outer loops, over that of SVRG at its best step size.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shared_loss
from common import arguments, geometric_mean, header, load, raw_tables, row
from default_method import LOSSES

import optax_vr as vr

PAPERS_GRID = 10.0 ** np.arange(-3, 3)
WIDE_GRID = 10.0 ** np.arange(-14, 3)  # Raw columns need far shorter steps than the paper tries.
FLOOR = 1e-12  # A run stops at this gradient norm, so all that reach it are level.
MOST_ROWS = 30_000  # of a raw table


class Case(NamedTuple):
    title: str
    problem: tuple[Any, Any, Any]
    batch_size: int = 64
    grid: np.ndarray = PAPERS_GRID
    seeds: int = 5


def libsvm(shared: Path, name: str, loss: str) -> tuple[Any, Any, Any]:
    X, y = load(shared, name)
    return shared_loss.objective(loss, 1 / len(y)), np.zeros(X.shape[1]), (X.toarray(), y)


def reproduction(shared: Path) -> Iterator[Case]:
    for name in ("a1a", "mushrooms", "phishing", "w8a"):
        for loss in LOSSES:
            yield Case(f"{name}, {loss}", libsvm(shared, name, loss))


def other_sets(shared: Path) -> Iterator[Case]:
    for name in ("a9a", "heart_scale", "german_number"):
        for loss in LOSSES:
            yield Case(f"{name}, {loss}", libsvm(shared, name, loss), grid=WIDE_GRID[8:], seeds=3)


def tables(shared: Path) -> Iterator[Case]:
    for name, (X, y, _, loss, start) in raw_tables(shared).items():
        kept = slice(None, None, -(-len(y) // MOST_ROWS))
        yield Case(name, (loss, start, (X[kept], y[kept])), grid=WIDE_GRID, seeds=3)


def batches(shared: Path) -> Iterator[Case]:
    for name in ("a1a", "mushrooms"):
        for loss in LOSSES:
            problem = libsvm(shared, name, loss)
            n = len(problem[2][1])
            for size in (1, 8, 256, n // 5, n // 3, n // 2, n):
                yield Case(f"{name}, {loss}, batch {size}", problem, size, seeds=3)


GROUPS = {x.__name__: x for x in (reproduction, other_sets, tables, batches)}


def gradient_norm(case: Case, method: Any) -> float:
    """It is infinite if any seed of a method with nothing to tune failed."""
    options = {"batch_size": case.batch_size, "step_sizes": case.grid, "seeds": case.seeds}
    options |= {"max_outer": 50, "max_passes": np.inf}
    runs = vr.compare(*case.problem, {"only": method}, **options).runs["only"]
    if runs.failed.any() and not runs.tuned:
        return np.inf
    return max(float(runs.median_grad_norm[runs.best]), FLOOR)


def main() -> None:
    args = arguments(__doc__, ("--groups", {"nargs": "+", "choices": GROUPS, "default": GROUPS}))
    rules = {"the distance": vr.adasvrg("distance"), "the paper's heuristic": vr.adasvrg()}
    for group in args.groups:
        header(group, "tuned SVRG's gradient norm", *rules)
        ratios = []
        for case in GROUPS[group](args.shared):
            tuned = gradient_norm(case, vr.svrg)
            ratios.append([gradient_norm(case, rule) / tuned for rule in rules.values()])
            row(case.title, f"{tuned:.1e}", *(f"{x:.2g}" for x in ratios[-1]))
        for name, summary in (("geometric mean", geometric_mean), ("least", min), ("most", max)):
            row(name, "", *(f"{summary(column):.2g}" for column in zip(*ratios)))


if __name__ == "__main__":
    main()
