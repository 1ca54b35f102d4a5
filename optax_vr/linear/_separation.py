"""Finds out whether an unpenalised fit has no minimum because the data is separable."""

import numpy as np
import scipy.sparse.linalg
from jax.sharding import Mesh

from optax_vr._solver.data import sharding
from optax_vr.linear._inputs import LOG_LINK
from optax_vr.linear._options import Task

_SATURATED = 8.0  # a margin beyond which a row has stopped pulling
_SLACK = 1e-6


def separation(task: Task, params: np.ndarray, free: np.ndarray, mesh: Mesh | None) -> str | None:
    """Says "wholly" or "in part" if a direction raises some rows' margins and lowers none.

    A fit runs off along such a direction. So the candidate is the fit itself, or else the part of
    it that leaves alone the margins that have stayed small. `free` marks the columns that have no
    penalty, and of those, a column counts unless it is heading for a bound.
    """
    X, y, loss, counts = task.X, task.y, task.loss, task.loss in LOG_LINK
    if task.bounds is not None:
        ahead = np.where(params[: len(free)] > 0, task.bounds[1], task.bounds[0])
        free = free & np.isinf(ahead).reshape(len(free), -1).all(axis=1)
    if loss in ("squared", "huber", "gamma") or not free.any():
        return None
    if not free.all():
        X, params = X[:, free], np.concatenate([params[: len(free)][free], params[len(free) :]])
    d, shape, each = X.shape[1], params.shape, np.arange(len(y))
    sign = -np.ones(len(y)) if counts else y

    def margins(w: np.ndarray) -> np.ndarray:
        w = w.reshape(shape)
        z = X @ w[:d] + w[d:].sum(axis=0)
        return z[each, y, None] - z if loss == "multinomial" else sign * z

    def transposed(m: np.ndarray) -> np.ndarray:
        z = -m if loss == "multinomial" else sign * m
        if loss == "multinomial":
            z[each, y] += m.sum(axis=1)
        grad = np.concatenate([X.T @ z, z.sum(axis=0, keepdims=True)])[: shape[0]]
        return sharding.sum_over_processes(grad.ravel(), mesh)

    def shows(direction: np.ndarray) -> bool:
        m = margins(direction)
        harm = np.where(y > 0, abs(m), -m) if counts else -m
        gain, loss_ = np.max(sharding.from_all_processes([m.max(), harm.max()], mesh), axis=0)
        return bool(gain > 0.5 and loss_ <= _SLACK * gain)

    w = params.astype(float).ravel()
    if shows(w):
        return "wholly"
    small = margins(w) < _SATURATED
    small |= y > 0 if counts else False
    if loss == "squared_hinge" or not sharding.sum_over_processes((~small).sum(), mesh):
        return None
    squares = scipy.sparse.csr_array(X).power(2) if scipy.sparse.issparse(X) else X * X
    scale = np.append(np.asarray(squares.sum(axis=0), float).ravel(), len(y))[: shape[0]]
    scale = np.repeat(sharding.sum_over_processes(scale, mesh), w.size // shape[0])
    operator = lambda apply: scipy.sparse.linalg.LinearOperator((w.size,) * 2, apply, dtype=float)
    normal = operator(lambda v: transposed(small * margins(v)))
    jacobi = operator(lambda v: v / np.where(scale > 0, scale, 1))
    seen = scipy.sparse.linalg.cg(normal, normal @ w, rtol=1e-12, maxiter=1000, M=jacobi)[0]
    return "in part" if shows(w - seen) else None
