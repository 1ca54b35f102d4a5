"""The losses of `optax_vr.losses` and their derivatives in the prediction z, in NumPy."""

from typing import NamedTuple

import numpy as np

from optax_vr.linear._options import Task


class Terms(NamedTuple):
    """One for each row."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # of the multinomial loss, the probabilities p, for diag(p) - p p^T

    def times(self, change: np.ndarray) -> np.ndarray:
        """The change in the slopes, for a change in the predictions."""
        if change.ndim == 1:
            return self.curvature * change
        return self.curvature * (change - (self.curvature * change).sum(axis=1, keepdims=True))


def _logistic(z: np.ndarray, y: np.ndarray) -> Terms:
    wrong = -y * z
    small = np.exp(-abs(wrong))
    large = 1 / (1 + small)
    missed = np.maximum(small, wrong > 0) * large
    return Terms(np.maximum(wrong, 0) + np.log1p(small), -y * missed, small * large * large)


def _multinomial(z: np.ndarray, y: np.ndarray) -> Terms:
    z, each = z - z.max(axis=1, keepdims=True), np.arange(len(y))
    shares = np.exp(z)
    total = shares @ np.ones(z.shape[1], z.dtype)
    shares /= total[:, None]
    slope = shares.copy()
    slope[each, y] = 0
    slope[each, y] = -slope @ np.ones(z.shape[1], z.dtype)  # p - 1 would cancel
    return Terms(np.log(total) - z[each, y], slope, shares)


def _log_link(z: np.ndarray, y: np.ndarray, power: float) -> Terms:
    rising, falling = 2 - power, 1 - power
    mean = np.exp(rising * z) if rising else np.ones_like(z)
    seen = y * np.exp(falling * z) if falling else y
    value = (mean / rising if rising else z) - (seen / falling if falling else y * z)
    return Terms(value, mean - seen, rising * mean - falling * seen)


def terms(task: Task, z: np.ndarray, y: np.ndarray) -> Terms:
    if task.loss == "logistic":
        return _logistic(z, y)
    if task.loss == "multinomial":
        return _multinomial(z, y)
    if task.loss == "squared_hinge":
        short = np.maximum(1 - y * z, 0)
        return Terms(short * short, -2 * y * short, 2 * np.sign(short))
    if task.loss not in ("squared", "huber"):
        return _log_link(z, y, task.power)
    error = z - y
    if task.loss == "squared":
        return Terms(error * error, 2 * error, np.full_like(error, 2))
    slope = np.clip(error, -1, 1)
    return Terms(slope * (error - slope / 2), slope, (slope == error).astype(z.dtype))
