"""Lays a linear problem out for the solver: storage, batch size and metric."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

from optax_vr._core import memory
from optax_vr._data import padding, rows, sharding, sparse
from optax_vr._data.objective import choose_batch_size
from optax_vr.linear._objective import LinearObjective, Rows
from optax_vr.linear._problem import Problem

_DENSE_FROM = 1 / 6  # a sparse matrix this full is faster as an array, at four times the memory
_HESSIAN_ROWS = 16  # per column, for eigenvalues within about a half
_HESSIAN_WORK = 512  # multiplications in a Hessian per stored entry: the time of a few passes
_SMALL, _WIDEST_HESSIAN = 128, 1024  # columns


class Strategy(NamedTuple):
    batch_size: int
    steps: int
    hessian_rows: int


def strategy(n: int, width: int, entries: float, loss: str, smooth: bool) -> Strategy:
    """Chooses the metric and the inner loop from what each costs.

    Args:
      n: rows, rounded up.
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
        return Strategy(min(n, 4 * width), 16, sampled) if stepping else Strategy(1, 1, sampled)
    # A step touches every column, so its rows should have about as many entries.
    usual, wide = max(32, math.isqrt(n) // 2), int(2 * width / (3 * max(entries, 1)))
    batch_size = min(max(usual, wide), max(1, n // 4))
    return Strategy(batch_size, max(16 if wide > usual else 64, n // (8 * batch_size)), 0)


def _padded(data: Rows, room: int, thin: bool) -> tuple[Rows, int]:
    """On the device, with rows of no weight up to `room`; and the chunks for each sampled row."""
    X: Any = data.X
    chunks_per_row = 0
    if not scipy.sparse.issparse(X):
        X = padding.padded(X, room)
    elif thin:
        cut, mass = sparse.chunking(X), data.weight * data.leverage
        sampled = float((mass * cut.counts).sum()) / max(float(mass.sum()), 1e-30)
        chunks_per_row = math.ceil(8 * padding.rounded(1.25 * sampled, up=False))
        # Chunks to a row differ less from fold to fold than their number does.
        chunks = math.ceil(room * padding.rounded(cut.counts.mean(), 8))
        longest = int(padding.rounded(cut.counts.max(), 1))
        X = sparse.stored(X, cut, sparse.Room(room, chunks, longest, longest))
    else:
        full = memory.aligned((room, X.shape[1]), X.dtype)
        X.toarray(out=full[: X.shape[0]])
        full[X.shape[0] :] = 0
        X = full
    rest = jax.tree.map(lambda x: padding.padded(x, room), data[1:])
    return jax.tree.map(rows.to_device, Rows(X, *rest)), chunks_per_row


def lay_out(problem: Problem, smooth: bool) -> LinearObjective:
    """Each fit sets its own `ridge`."""
    task, n, mesh, (mean, spread, leverage) = (
        problem.task,
        problem.rows,
        problem.mesh,
        problem.statistics,
    )
    X: Any = task.X
    entries = X.nnz / X.shape[0] if scipy.sparse.issparse(X) else X.shape[1]
    entries = padding.rounded(entries, up=False) if scipy.sparse.issparse(X) else entries
    room = n if mesh else padding.room_for(n)
    chosen = strategy(room, len(mean), entries, task.loss, smooth)
    data, shards, chunks_per_row = Rows(X, task.y, task.weight, leverage, task.offset), None, 0
    if mesh is None:
        data, chunks_per_row = _padded(data, room, entries < _DENSE_FROM * X.shape[1])
    else:
        data, shards, _ = sharding.distribute(data, mesh)
        real = np.arange(len(data.weight) // mesh.size) < shards.counts[:, None]
        data = data._replace(weight=data.weight * real.ravel().astype(X.dtype))
        chosen = chosen._replace(batch_size=choose_batch_size(chosen.batch_size, n, mesh.size))
    place = (lambda x: x) if mesh else rows.to_device
    return LinearObjective(
        loss=task.by_row,
        data=data,
        n=room,
        batch_size=chosen.batch_size,
        sampling="replacement",
        shards=shards,
        chunk_size=None,
        real_rows=np.asarray(n, np.int32),
        ridge=np.zeros(0),
        intercept=task.intercept,
        baseline=problem.baseline,
        mean=place(mean),
        spread=place(spread),
        shift=place(problem.per_row(problem.frame.shift, 0)),
        unit=place(problem.per_row(problem.frame.unit, 1)),
        steps=chosen.steps,
        hessian_rows=chosen.hessian_rows,
        chunks_per_row=chunks_per_row,
    )
