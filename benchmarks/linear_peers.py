"""`linear.fit` against scikit-learn's solvers and Cyanure: time to a gap of 1e-8, logistic loss.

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
from typing import Any

import numpy as np
from common import arguments, geometric_mean, header, load, race, row
from cyanure.estimators import Classifier
from sklearn.linear_model import LogisticRegression

import optax_vr as vr

PROBLEMS = ("mushrooms", "phishing", "a9a", "w8a", "news20", "dense")
PEERS = ("saga", "lbfgs", "liblinear", "newton-cg", "newton-cholesky", "Cyanure")
GIVE_UP_SECONDS = 4.0  # no tighter tolerance is tried after a run this long


def fit(solver: str, X: Any, y: np.ndarray, tol: float) -> np.ndarray:
    if solver == "fit":
        return vr.linear.fit(X, y, fit_intercept=False, tol=tol).params.coef
    options = {"fit_intercept": False, "tol": tol, "max_iter": 10_000}
    if solver == "Cyanure":
        model = Classifier(
            loss="logistic", penalty="l2", lambda_1=1 / len(y), verbose=False, **options
        )
    else:
        model = LogisticRegression(solver=solver, random_state=0, **options)
    return np.ravel(model.fit(X, y).coef_)


def objective(X: Any, y: np.ndarray, w: np.ndarray) -> float:
    return np.logaddexp(0, -y * (X @ w)).mean() + w @ w / (2 * len(y))


def sufficient_tolerance(solver: str, X: Any, y: np.ndarray, best: float) -> tuple[Any, float]:
    """The loosest tolerance that meets the gap, or None; and the last run's seconds."""
    for tol in 10.0 ** -np.arange(1, 13):
        began = time.perf_counter()
        w = fit(solver, X, y, float(tol))
        seconds = time.perf_counter() - began
        if objective(X, y, w) - best <= 1e-8 * (np.log(2) - best):
            return float(tol), seconds
        if seconds > GIVE_UP_SECONDS:
            break
    return None, seconds


def first_call(shared: Path, name: str, tol: float) -> float:
    X, y = load(shared, name)
    began = time.perf_counter()
    fit("fit", X, y, tol)
    return time.perf_counter() - began


def main() -> None:
    args = arguments(__doc__, ("--problems", {"nargs": "+", "default": PROBLEMS}))
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    header("data", "fit", "fit, first call", *PEERS, "fastest peer / fit")
    ratios = []
    for name in args.problems:
        X, y = load(args.shared, name)
        wide = X.shape[1] > 5000
        exact = "newton-cg" if wide else "newton-cholesky"
        best = min(objective(X, y, fit(solver, X, y, 1e-11)) for solver in (exact, "fit"))
        cells, calls = {"newton-cholesky": "not run"}, {}
        for solver in ("fit", *(p for p in PEERS if not (wide and p == "newton-cholesky"))):
            tol, seconds = sufficient_tolerance(solver, X, y, best)
            cells[solver] = f"{'over ' if tol is None else ''}{1e3 * seconds:.0f}"
            if tol is not None and seconds < GIVE_UP_SECONDS:
                calls[solver] = functools.partial(fit, solver, X, y, tol)
        times = race(calls, 2 if name == "dense" else 5, rest=0.15)
        cells |= {solver: f"{1e3 * t.warm:.0f}" for solver, t in times.items()}
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            first = pool.apply(first_call, (args.shared, name, calls["fit"].args[-1]))
        ours = times.pop("fit").warm
        ratios.append(min(t.warm for t in times.values()) / ours)
        row(
            name,
            cells["fit"],
            f"{1e3 * first:.0f}",
            *(cells[p] for p in PEERS),
            f"{ratios[-1]:.2f}",
        )
    print(f"\nMilliseconds. Geometric mean of the last column: {geometric_mean(ratios):.2f}")


if __name__ == "__main__":
    main()
