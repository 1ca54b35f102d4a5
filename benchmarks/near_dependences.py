"""Seeded problems in which what predicts y is a small difference between columns, and a judge."""

import numpy as np
import scipy.optimize
from random_problems import Problem, derivatives, value

WIDTHS = (800, 800, 800, 1100, 1100, 2000)
LOSSES = ("squared", "logistic")


def _targets(rng: np.random.Generator, z: np.ndarray, loss: str) -> np.ndarray:
    if loss == "logistic":
        return np.sign(z / z.std() + rng.logistic(size=len(z)))
    return z + rng.choice([0.3, 1, 3]) * rng.normal(size=len(z))


def wide(seed: int, shape: tuple[int, int], loss: str, dtype: type) -> Problem:
    """Up to three columns are each the total of several others, plus a small fee."""
    rng, (n, d) = np.random.default_rng(seed), shape
    X = rng.normal(size=shape)
    z, count, traits = X[:, :5].sum(axis=1) / 2, int(rng.integers(0, 4)), []
    for total in range(d - count, d):
        parts = rng.permutation(d - count)[: int(rng.choice([3, 30, d]))]
        digits, fee = rng.uniform(1, 5 if dtype == np.float32 else 7), rng.normal(size=n)
        X[:, total] = X[:, parts].sum(axis=1) + 10**-digits * len(parts) ** 0.5 * fee
        z += rng.choice([0.1, 1]) * fee
        traits.append(f"a total of {len(parts)} to {digits:.1f} digits")
    X *= 10 ** rng.uniform(-1, 4)
    l2 = float(dtype(rng.choice([0, 0, 1e-3 / n, 1 / n])))
    y = _targets(rng, z, loss).astype(dtype)
    return Problem(X.astype(dtype), y, loss, l2, np.zeros(d + 1, dtype), tuple(traits))


def timestamps(seed: int, shape: tuple[int, int], loss: str, dtype: type) -> Problem:
    """Two columns are the times at which something began and ended, in seconds since 1970."""
    rng, (n, d) = np.random.default_rng(seed), shape
    X, seconds = rng.normal(size=shape), rng.exponential(10 ** rng.uniform(1.5, 4), n)
    z = X[:, 2] + rng.choice([0, 0.3, 1]) * (seconds / seconds.mean() - 1)
    X[:, 0] = 1.7e9 + 10 ** rng.uniform(5, 8.5) * rng.random(n)
    X[:, 1] = X[:, 0] + seconds
    y, traits = _targets(rng, z, loss).astype(dtype), (f"lasting {seconds.mean():.0f} s",)
    return Problem(X.astype(dtype), y, loss, 0.0, np.zeros(d + 1, dtype), traits)


def _least(problem: Problem) -> float:
    """By L-BFGS in an orthonormal basis of the columns, where the problem is well conditioned."""
    X, (n, d) = problem.X.astype(float), problem.X.shape
    basis = np.linalg.qr(np.r_[(X - X.mean(axis=0)) / n**0.5, problem.l2**0.5 * np.eye(d)])[0]
    columns, penalised = np.c_[n**0.5 * basis[:n], np.ones(n)], np.c_[basis[n:], np.zeros(d)]

    def both(u: np.ndarray) -> tuple[float, np.ndarray]:
        losses, slopes, _ = derivatives(problem.loss, (columns @ u)[:, None], problem.y)
        pull = penalised @ u
        return losses.mean() + pull @ pull / 2, slopes[:, 0] @ columns / n + pull @ penalised

    options = {"ftol": 0, "gtol": 1e-10}
    return scipy.optimize.minimize(
        both, np.zeros(d + 1), jac=True, method="L-BFGS-B", options=options
    ).fun


def gap(problem: Problem, w: np.ndarray) -> float:
    """As in `random_problems`."""
    best, null = _least(problem), _least(problem._replace(X=problem.X[:, :0]))
    return float((value(problem, w) - best) / (null - best))


def is_by_chance(problem: Problem, w: np.ndarray) -> bool:
    """Whether float32 columns leave less than the 9 / n dispersions that the rule allows them."""
    z = problem.X.astype(float) @ np.float64(w[:-1, None]) + w[-1]
    _, slopes, roots = derivatives(problem.loss, z, problem.y)
    allowed = 9 / len(z) * np.mean(slopes**2) / np.mean(roots**2)
    return problem.X.dtype == np.float32 and bool(value(problem, w) - _least(problem) < allowed)
