"""The intercept of a model that has nothing else, where a fit starts."""

import math

import numpy as np
import scipy.special
from jax.sharding import Mesh

from optax_vr._solver.data import sharding
from optax_vr.linear._inputs import LOG_LINK
from optax_vr.linear._options import Task

_ROUNDS, _CLOSE = 30, 1e-3  # of fitting the classes' shares beside an offset


def _class_logs(
    codes: np.ndarray, weight: np.ndarray, count: int, offset: np.ndarray | None, mesh: Mesh | None
) -> np.ndarray:
    """By iterative scaling, of which the first round is exact if there is no offset."""
    wanted = np.log(sharding.sum_over_processes(np.bincount(codes, weight, count), mesh))
    logs = wanted
    for _ in range(0 if offset is None else _ROUNDS):
        shares = weight @ scipy.special.softmax(offset + logs, axis=1)
        change = wanted - np.log(np.maximum(sharding.sum_over_processes(shares, mesh), 1e-300))
        logs = logs + change
        if abs(change).max() < _CLOSE:
            break
    return logs - logs.mean()


def best_constant(task: Task, mesh: Mesh | None) -> np.ndarray | float:
    """The weights sum to 1. For the Huber loss, and the hinge with an offset, it is a guess."""
    y, weight, offset, loss = task.y, task.weight, task.offset, task.loss
    total = lambda x: float(sharding.sum_over_processes(np.sum(weight * x), mesh))
    if loss == "multinomial":
        return _class_logs(y, weight, task.outputs[0], offset, mesh)
    if loss == "logistic" and offset is not None:
        logs = _class_logs(y > 0, weight, 2, np.c_[np.zeros_like(offset), offset], mesh)
        return logs[1] - logs[0]
    if loss == "logistic":
        return math.log(total(y > 0) / total(y < 0))
    if loss == "huber":
        median = np.quantile(y, 0.5, weights=weight, method="inverted_cdf")
        return float(sharding.sum_over_processes(median * weight.sum(), mesh))
    if loss not in LOG_LINK:
        return total(y)
    if offset is None:
        return math.log(total(y) or 1)
    power = task.power

    def log_total(factor: np.ndarray, exponent: np.ndarray) -> float:
        own = scipy.special.logsumexp(exponent, b=factor)
        return float(scipy.special.logsumexp(sharding.from_all_processes(own, mesh)))

    observed = log_total(weight * y, (1 - power) * offset) if total(y) else 0.0
    return observed - log_total(weight, (2 - power) * offset)
