"""Default `solve` on four large problems, beside SciPy's fastest solver and scikit-learn's SAGA.

The method is that of `against_scipy.py`. SAGA stops by its own rule, at the loosest power of ten
that gives a right answer. It is compiled in advance, so it has no dearer first call.
"""

import os
import time
import warnings
from pathlib import Path

import against_scipy
import numpy as np
import scipy.sparse
from common import afresh, arguments, header, row
from sklearn.linear_model import LogisticRegression

NAMES = ("tall", "wide", "clicks", "embeddings")
PATIENCE = 40.0  # seconds that a peer may take


def saga(shared: Path, name: str, target: float) -> float:
    """All four are logistic models with C = 1, and only the softmax has intercepts."""
    loss, start, data, _ = against_scipy.problem(shared, name)
    (X, y), softmax = map(np.array, data), isinstance(start, dict)
    if X.dtype.kind == "i":  # Each row lists the weights that it looks up.
        ends = np.arange(0, X.size + 1, X.shape[1], dtype=np.int32)
        X = scipy.sparse.csr_array((np.ones(X.size), X.ravel(), ends), (len(X), len(start)))
        X.sum_duplicates()
    warnings.simplefilter("ignore")

    def fit(tol: float, epochs: int) -> tuple[float, bool, int]:
        options = {"fit_intercept": softmax, "tol": tol, "max_iter": epochs, "random_state": 0}
        began = time.perf_counter()
        model = LogisticRegression(solver="saga", **options).fit(X, y)
        seconds = time.perf_counter() - began
        found = {"w": model.coef_.T, "b": model.intercept_} if softmax else model.coef_[0]
        return seconds, loss(found, data) <= target, model.n_iter_[0]

    epochs = int(PATIENCE * 3 / fit(0, 3)[0]) + 1
    for tol in 10.0 ** -np.arange(3, 9):
        seconds, right, taken = fit(tol, epochs)
        if right or taken == epochs:
            break
    return seconds if right else np.inf


def cell(seconds: float, ours: float) -> str:
    if seconds == np.inf:
        return f"over {PATIENCE:.0f} (over {PATIENCE / ours:.1f})"
    return f"{seconds:.1f} ({seconds / ours:.1f})"


def main() -> None:
    args = arguments(__doc__, ("--problems", {"nargs": "+", "default": NAMES}))
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    calls = (f"{x}: {y}" for x in ("first", "warm") for y in ("ours, s", "SciPy, s (over ours)"))
    header("problem", *calls, "SciPy's solver", "SAGA, s (over our warm)", "passes")
    for name in (f"large {x}" for x in args.problems):
        own, target, passes, _ = afresh(against_scipy.ours, args.shared, name)
        theirs = against_scipy.peers(args.shared, name, target, PATIENCE)
        first, warm = map(min, zip(*theirs.values()))
        best = min(theirs, key=lambda method, theirs=theirs: theirs[method][1])
        shown = (f"{own[0]:.1f}", cell(first, own[0]), f"{own[1]:.1f}", cell(warm, own[1]), best)
        row(name, *shown, cell(afresh(saga, args.shared, name, target), own[1]), f"{passes:.0f}")


if __name__ == "__main__":
    main()
