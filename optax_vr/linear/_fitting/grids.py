"""Chooses the penalties of a path from the data."""

import numpy as np

from optax_vr.linear._fitting.kernels import LinearKernels
from optax_vr.linear._fitting.working_sets import pulls
from optax_vr.linear._problem import Problem

# The weakest L1 penalty over the strongest: with more rows than columns, and with fewer.
_L1_RANGE = (1e-3, 1e-2)
# The best L2 penalty is about the trace of the Hessian over n, over the ratio of signal to noise.
# These are the highest such ratios that are tried, again with more rows and with fewer.
_CLEANEST = (1e3, 1e2)
_STRONGEST = 10.0  # times that trace, which shrinks every direction to a tenth or less
_OUTLYING = 100.0  # times the median, beyond which a column's unit does not raise the weakest


def _is_wide(problem: Problem) -> bool:
    kept = problem.task.kept
    return len(problem.frame.unit if kept is None else kept) >= problem.total_weight


def l1_grid(problem: Problem, held: np.ndarray, count: int) -> np.ndarray:
    """From the least penalty that keeps the penalised coefficients as `held` has them, at zero."""
    factor, unit = problem.task.factor, problem.frame.unit
    pull = pulls(problem, held)[: len(unit)].max(axis=1) * unit
    # A hair above it, where rounding cannot let the first column in.
    largest = np.max(pull[factor > 0] / factor[factor > 0], initial=0) * 1.001
    return (largest or 1.0) * np.geomspace(1, _L1_RANGE[_is_wide(problem)], count)


def _curvature(problem: Problem) -> float:
    """About that of the loss at the best intercept."""
    task, mean = problem.task, np.exp(problem.baseline.astype(float))
    if task.loss in ("logistic", "multinomial"):
        odds = mean * np.ones(task.outputs) if task.outputs else np.array([mean, 1])
        return float(np.mean(odds / odds.sum() * (1 - odds / odds.sum())))
    if task.loss in ("poisson", "tweedie"):
        return float(mean ** (2 - task.power))
    if task.loss == "huber":  # a far row bends within its residual
        return 1 / max(1.0, LinearKernels(problem).evaluate(problem.start(None)).value)
    return 1.0 if task.loss == "gamma" else 2.0


def l2_grid(problem: Problem, count: int) -> np.ndarray:
    factor, unit = problem.task.factor, problem.frame.unit
    spread = problem.statistics.spread[: len(unit)] * unit**2
    counted = (factor > 0) & (spread > 0)
    spread = spread[counted] / factor[counted] if counted.any() else np.ones(1)
    bends = _curvature(problem) * spread
    usual = np.minimum(bends, _OUTLYING * np.median(bends)).sum()
    weakest = usual / max(problem.total_weight, 1) / _CLEANEST[_is_wide(problem)]
    return np.geomspace(_STRONGEST * bends.sum(), weakest, count)
