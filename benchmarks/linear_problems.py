"""The problems of `linear_peers.py`: logistic and softmax regressions."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse
import scipy.special
from common import load, shared_problems

PREPARED = ("mushrooms", "phishing", "a9a", "w8a", "news20", "dense")
PROBLEMS = (*PREPARED, "news20, L1", "mnist", "wine", "digits", "flights")


class Problem(NamedTuple):
    """Labels are -1 and +1, or class numbers. Without `l1` the penalty is |coef|^2 / (2 n)."""

    X: Any
    y: np.ndarray
    intercept: bool
    l1: float = 0.0
    gap: float = 1e-8

    @property
    def binary(self) -> bool:
        return self.y.min() < 0

    @property
    def l2(self) -> float:
        return 0.0 if self.l1 else 1 / len(self.y)

    @property
    def null(self) -> float:
        """The least loss with no coefficients."""
        shares = np.unique(self.y, return_counts=True)[1] / len(self.y)
        return -shares @ np.log(shares) if self.intercept else np.log(len(shares))

    def head(self) -> "Problem":
        some = slice(None, None, max(1, len(self.y) // 200))
        return self._replace(X=self.X[some].copy(), y=self.y[some].copy())

    def loss(self, coef: np.ndarray, intercept: np.ndarray) -> float:
        z, y = self.X @ coef + intercept, self.y
        if self.binary:
            fit = np.logaddexp(0, -y * z)
        else:
            fit = scipy.special.logsumexp(z, axis=1) - z[np.arange(len(y)), y]
        return fit.mean() + self.l2 / 2 * np.sum(coef**2) + self.l1 * np.abs(coef).sum()


def _flights(shared: Path) -> Problem:
    """Late arrivals, from the levels of six columns."""
    frame = shared_problems(shared).read("flights")
    levels = [
        pd.factorize(frame[k])[0] for k in ("tailnum", "dest", "carrier", "origin", "hour", "month")
    ]
    one_hot = [scipy.sparse.identity(k.max() + 1, format="csr")[k] for k in levels]
    return Problem(
        scipy.sparse.hstack(one_hot, "csr"), np.where(frame.arr_delay > 15, 1.0, -1), True
    )


def make(shared: Path, name: str) -> Problem:
    if name in PREPARED:
        return Problem(*load(shared, name), False)
    if name == "news20, L1":  # at 1% of the largest useful penalty
        X, y = load(shared, "news20")
        return Problem(X, y, False, 0.01 * np.abs(y @ X).max() / (2 * len(y)), 1e-6)
    if name == "flights":
        return _flights(shared)
    tables = shared_problems(shared)
    return Problem(*(tables.mnist() if name == "mnist" else tables.TABLES[name]()[:2]), True)
