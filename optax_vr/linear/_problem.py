"""Lays a linear problem out for the solver: storage, statistics, batch size and metric."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from optax_vr import _checks, losses
from optax_vr._solver import rows, sharding, sparse
from optax_vr.linear import _inputs
from optax_vr.linear._objective import LinearObjective, Rows

_DENSE_FROM = 1 / 6  # a sparse matrix this full is faster as an array, at four times the memory
_HESSIAN_ROWS = 16  # per column, for eigenvalues within about a half
_HESSIAN_WORK = 512  # multiplications in a Hessian per stored entry: the time of a few passes
_SMALL, _WIDEST_HESSIAN = 128, 1024  # columns


class Problem(NamedTuple):
    objective: LinearObjective
    shape: tuple[int, ...]  # of the parameters
    dtype: np.dtype
    classes: np.ndarray | None
    total_weight: float
    offset: float  # taken out of the targets, and to be added to the intercept


class Plan(NamedTuple):
    batch_size: int
    steps: int
    hessian_rows: int


def plan(n: int, width: int, entries: float, loss: str, smooth: bool) -> Plan:
    """Chooses the metric and the inner loop from what each costs.

    Args:
      n: rows.
      width: columns, the intercept included.
      entries: stored entries per row.
      loss: its name.
      smooth: False with an L1 penalty, whose proximal step needs a diagonal metric.
    """
    sampled = min(n, _HESSIAN_ROWS * width)
    affordable = _HESSIAN_WORK * (4 if loss == "squared" else 1)  # there, one Hessian serves all
    cheap = width <= _SMALL or sampled * width**2 <= affordable * n * entries
    if smooth and cheap and width <= _WIDEST_HESSIAN:
        # Inner steps improve on the sampled Hessian only if they see several times its rows.
        stepping = loss == "multinomial" or n >= 32 * sampled
        return Plan(min(n, 4 * width), 16, sampled) if stepping else Plan(1, 1, sampled)
    # A step touches every column, so its rows should have about as many entries.
    usual, wide = max(32, math.isqrt(n) // 2), int(2 * width / (3 * max(entries, 1)))
    batch_size = min(max(usual, wide), max(1, n // 4))
    return Plan(batch_size, max(16 if wide > usual else 64, n // (8 * batch_size)), 0)


def _statistics(
    X: Any, weight: np.ndarray, intercept: bool, l2: float, mesh: Any
) -> tuple[Any, ...]:
    """The columns' means and spreads, and the rows' leverages."""
    d, is_sparse = X.shape[1], scipy.sparse.issparse(X)
    with np.errstate(all="ignore"):
        if is_sparse:
            squares = type(X)((X.data * X.data, X.indices, X.indptr), X.shape)
        second = weight @ squares if is_sparse else np.einsum("ij,ij,i->j", X, X, weight)
    if not np.isfinite(second).all():
        _inputs.refuse_non_finite(X)
    mean = np.zeros(d, X.dtype)
    if intercept:
        mean = weight @ X if is_sparse else np.einsum("ij,i->j", X, weight)
    second, mean = sharding.sum_over_processes(np.stack([second, mean]), mesh)
    inverse = 1 / np.where(second > np.finfo(X.dtype).tiny, second + X.dtype.type(4 * l2), np.inf)
    leverage = squares @ inverse if is_sparse else np.einsum("ij,ij,j->i", X, X, inverse)
    # A constant column repeats the intercept; what is left of its spread is rounding.
    spread = second - mean**2
    spread = np.where(spread > 100 * np.finfo(X.dtype).eps * second, spread, second)
    if intercept:
        mean, spread, leverage = np.append(mean, 0), np.append(spread, 1), leverage + 1
    return tuple(x.astype(X.dtype) for x in (mean, spread, leverage))


def lay_out(
    X: Any, y: Any, loss: str, sample_weight: Any, intercept: bool, l2: Any, smooth: bool, mesh: Any
) -> Problem:
    """`X` has been through `_inputs.features`."""
    _checks.option("loss", loss, losses.BY_NAME)
    weight = _inputs.weights(sample_weight, X.shape[0])
    kept = weight > 0
    y, classes = _inputs.targets(y, loss, kept, X.dtype, mesh)
    if not kept.all():
        if not np.isfinite(X.data if scipy.sparse.issparse(X) else X).all():
            _inputs.refuse_non_finite(X)  # while rows still have the caller's numbers
        X, weight = X[kept], weight[kept]
    total, n = sharding.sum_over_processes([weight.sum(), len(weight)], mesh)
    weight, n = (weight / total).astype(X.dtype), int(n)
    mean, spread, leverage = _statistics(
        X, weight, intercept, 1 / total if l2 is None else l2, mesh
    )
    # Starting from the mean target keeps its size out of the tolerance and the rounding.
    typical = offset = 0.0
    if intercept and classes is None:
        typical = float(sharding.sum_over_processes(np.sum(weight * y), mesh))
    if loss in ("squared", "huber"):
        y, offset = y - typical, typical

    shape = (len(mean), len(classes)) if loss == "multinomial" else (len(mean),)
    entries = X.nnz / X.shape[0] if scipy.sparse.issparse(X) else X.shape[1]
    chosen = plan(n, shape[0], entries, loss, smooth)
    data, shards, chunks_per_row = Rows(X, y, weight, leverage), None, 0
    if mesh is not None:
        data, shards, _ = sharding.distribute(data, mesh)
        real = np.arange(len(data.weight) // mesh.size) < shards.counts[:, None]
        data = data._replace(weight=data.weight * real.ravel().astype(X.dtype))
        chosen = chosen._replace(batch_size=max(1, chosen.batch_size // mesh.size) * mesh.size)
    elif scipy.sparse.issparse(X) and entries < _DENSE_FROM * X.shape[1]:
        stored = sparse.from_csr(X, 1)
        chunks = -(-np.diff(X.indptr) // stored.columns.shape[1])
        mass = weight * leverage
        chunks_per_row = math.ceil(8 * 1.25 * (mass * chunks).sum() / max(mass.sum(), 1e-30))
        data = data._replace(X=stored)
    elif scipy.sparse.issparse(X):
        data = data._replace(X=X.toarray(out=rows.aligned(X.shape, X.dtype)))
    objective = LinearObjective(
        loss=losses.BY_NAME[loss],
        data=jax.tree.map(rows.to_device, data) if mesh is None else data,
        n=n,
        batch_size=chosen.batch_size,
        sampling="replacement",
        shards=shards,
        chunk_size=None,
        l2=0.0,
        intercept=intercept,
        baseline=math.log(typical) if loss == "poisson" and typical > 0 else 0.0,
        mean=mean if mesh else rows.to_device(mean),
        spread=spread if mesh else rows.to_device(spread),
        steps=chosen.steps,
        hessian_rows=chosen.hessian_rows,
        chunks_per_row=chunks_per_row,
    )
    return Problem(objective, shape, X.dtype, classes, float(total), offset)
