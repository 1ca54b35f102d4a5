"""`ClassifierCV` against `LogisticRegressionCV`, each in a fresh process: 20 penalties, 5 folds.

Both get the same penalties, folds and scorer. Each of the peer's solvers has its tolerance
tightened until all its 100 scores are within `ACCURACY` of the exact ones. Ours keeps its default.
"""

import multiprocessing
import time
import warnings
from pathlib import Path

import numpy as np
from common import arguments, header, load, row
from sklearn.linear_model import LogisticRegressionCV

import optax_vr as vr

ACCURACY = 1e-4  # of the held-out log loss
CS = np.logspace(-4, 4, 20)  # the peer's own range
PEERS = ("newton-cholesky", "newton-cg", "lbfgs")
SHARED = {"cv": 5, "scoring": "neg_log_loss"}


def cold(shared: Path, name: str, solver: str, tol: float | None) -> tuple[float, np.ndarray]:
    """The seconds, and the scores by fold and penalty."""
    warnings.simplefilter("ignore")
    X, y = load(shared, name)
    began = time.perf_counter()
    if solver == "ours":
        scores = vr.linear.ClassifierCV(l2=1 / (CS * 0.8 * len(y)), **SHARED).fit(X, y).scores_
    else:
        options = {"solver": solver, "tol": tol, "max_iter": 1000, "use_legacy_attributes": False}
        scores = LogisticRegressionCV(Cs=CS, **options, **SHARED).fit(X, y).scores_[:, 0]
    return time.perf_counter() - began, scores


def fresh(*args: object, patience: float | None = None) -> tuple[float, np.ndarray]:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply_async(cold, args).get(patience)


def peer(shared: Path, name: str, solver: str, exact: np.ndarray, ours: float) -> str:
    for tol in 10.0 ** -np.arange(4, 13, 2):
        try:
            seconds, scores = fresh(shared, name, solver, tol, patience=5 + 2 * ours)
        except multiprocessing.TimeoutError:
            return f"over {2 * ours:.0f}"
        if abs(scores - exact).max() <= ACCURACY:
            return f"{seconds:.1f} (tol {tol:.0e})"
    return "never"


def main() -> None:
    args = arguments(__doc__, ("--problems", {"nargs": "+", "default": ("a9a", "w8a")}))
    header("data", "ClassifierCV, s", "its error", *PEERS)
    for name in args.problems:
        seconds, scores = fresh(args.shared, name, "ours", None)
        exact = fresh(args.shared, name, "newton-cholesky", 1e-12)[1]
        cells = (peer(args.shared, name, solver, exact, seconds) for solver in PEERS)
        row(name, f"{seconds:.1f}", f"{abs(scores - exact).max():.0e}", *cells)


if __name__ == "__main__":
    main()
