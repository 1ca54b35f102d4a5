"""`linear.fit` against scikit-learn, LIBLINEAR, Cyanure, skglm and glum: time to a given gap.

Every solver goes from host arrays to a host result and stops by its own rule. Its tolerance is
tightened by factors of ten until the gap is met; that setting is then timed. Our first call is
timed in a fresh process, so that it includes all compiling.
"""

import functools
import logging
import multiprocessing
import time
import warnings
from pathlib import Path

import numpy as np
from common import arguments, geometric_mean, header, race, row
from linear_problems import PROBLEMS, Problem, make
from linear_solvers import SOLVERS, solvers_for

HOPELESS = 4.0  # a run this many times as long as the quickest peer's so far ends the search


def sufficient_tolerance(
    solver: str, problem: Problem, best: float, patience: float
) -> tuple[float | None, float]:
    """The loosest tolerance that meets the gap, or None; and the last run's seconds."""
    SOLVERS[solver](problem.head(), 0.1)  # some compile
    for tol in 10.0 ** -np.arange(1, 13):
        began = time.perf_counter()
        answer = SOLVERS[solver](problem, float(tol))
        seconds = time.perf_counter() - began
        if problem.loss(*answer) - best <= problem.gap * (problem.null - best):
            return float(tol), seconds
        if seconds > patience:
            break
    return None, seconds


def first_call(shared: Path, name: str, tol: float) -> float:
    problem = make(shared, name)
    began = time.perf_counter()
    SOLVERS["fit"](problem, tol)
    return time.perf_counter() - began


def compare(shared: Path, name: str) -> float:
    problem = make(shared, name)
    exact, *others = solvers_for(problem)
    best = min(
        problem.loss(*SOLVERS[s](problem, 1e-10 if s == "fit" else 1e-8)) for s in ("fit", exact)
    )
    found = {"fit": sufficient_tolerance("fit", problem, best, np.inf)}
    quickest = np.inf
    for solver in (exact, *others):
        found[solver] = tol, seconds = sufficient_tolerance(
            solver, problem, best, HOPELESS * quickest
        )
        quickest = quickest if tol is None else min(quickest, seconds)
    calls = {
        solver: functools.partial(SOLVERS[solver], problem, tol)
        for solver, (tol, seconds) in found.items()
        if solver == "fit" or (tol is not None and seconds < HOPELESS * quickest)
    }
    times = {s: t.warm for s, t in race(calls, 2 if quickest > 1 else 5, rest=0.15).items()}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        first = pool.apply(first_call, (shared, name, found["fit"][0]))
    ours, peers = times.pop("fit"), sorted(times, key=times.get)
    shown = [f"{peer} {1e3 * times[peer]:.0f}" for peer in peers[:3]]
    ratio = times[peers[0]] / ours
    row(name, f"{1e3 * ours:.0f}", ", ".join(shown), f"{ratio:.2f}", f"{first:.1f}")
    return ratio


def main() -> None:
    args = arguments(__doc__, ("--problems", {"nargs": "+", "default": PROBLEMS}))
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    header("data", "fit, ms", "fastest peers, ms", "fastest peer / fit", "first call, s")
    ratios = [compare(args.shared, name) for name in args.problems]
    print(f"\nGeometric mean of the ratios: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
