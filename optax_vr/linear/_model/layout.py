"""Lays a linear problem out for the solver, on the device."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.sparse

from optax_vr._core import memory, padding
from optax_vr._core.types import Tree
from optax_vr._kernels import packing, rows, sharding, sparse
from optax_vr._kernels.objective import choose_batch_size
from optax_vr.linear._model import strategies
from optax_vr.linear._model.metrics import Preconditioned
from optax_vr.linear._model.rows import Rows
from optax_vr.linear._model.strategies import Facts, Strategy
from optax_vr.linear._problem import Problem

# A sparse matrix this full is faster as an array: without an axis of classes, and with one.
_DENSE_FROM = (1 / 4, 1 / 6)
_SMALL_BYTES = 2**17
_SUBSET_WIDTH = 8  # of a working set's chunks
_MOST_CURVATURE = {"logistic": 0.25, "huber": 1.0, "squared": 2.0, "squared_hinge": 2.0}


def _placed(array: Tree) -> Tree:
    """A small array goes faster as an argument of each call."""
    return rows.to_device(array) if array.nbytes > _SMALL_BYTES else array


def _chunked(data: Rows, room: int, subset: bool) -> tuple[sparse.SparseRows, int]:
    """With it come the chunks for each sampled row, in eighths.

    Sizes are rounded, and coarsely for a `subset` of columns, so that the next shares its program.
    """
    X: Any = data.X
    cut, mass = packing.chunking(X, _SUBSET_WIDTH if subset else None), data.weight * data.leverage
    sampled = float((mass * cut.counts).sum()) / max(float(mass.sum()), 1e-30)
    for_each = padding.rounded(1.25 * sampled, 1 if subset else 4, up=subset)
    # Chunks to a row differ less from fold to fold than their number does.
    chunks = math.ceil(room * padding.rounded(cut.counts.mean() or 1, 0.5 if subset else 8))
    longest = int(padding.rounded(cut.counts.max() or 1, 0.25 if subset else 1))
    sizes = packing.Room(room, chunks, longest, longest, subset)
    narrow = jax.default_backend() == "cpu"  # where it is measured
    return packing.stored(X, cut, sizes, narrow), math.ceil(8 * for_each)


def _padded(data: Rows, room: int, thin: bool, subset: bool) -> tuple[Rows, int]:
    """With rows of no weight up to `room`; and the chunks for each sampled row."""
    X: Any = data.X
    chunks_per_row = 0
    if not scipy.sparse.issparse(X):
        X = _placed(padding.padded(X, room))
    elif thin:
        X, chunks_per_row = _chunked(data, room, subset)
    else:
        full = memory.aligned((room, X.shape[1]), X.dtype)
        X.toarray(out=full[: X.shape[0]])
        full[X.shape[0] :] = 0
        X = _placed(full)
    rest = jax.tree.map(lambda x: _placed(padding.padded(x, room)), data[1:])
    return Rows(X, *rest), chunks_per_row


def _heaviest(problem: Problem, count: int) -> np.ndarray:
    """The columns with the largest spreads, and then any intercept."""
    d, intercept = problem.task.X.shape[1], int(problem.task.intercept)
    places = np.argpartition(-problem.statistics.spread[:d], count)[: count - intercept]
    return np.r_[np.sort(places), [d] * intercept].astype(np.int32)


def _is_thin(facts: Facts) -> bool:
    return facts.entries < _DENSE_FROM[facts.classes > 1] * facts.width


def _facts(problem: Problem, room: int) -> Facts:
    task, width = problem.task, problem.shape[0]
    X: Any = task.X
    facts = Facts(room, width, math.prod(task.outputs), X.shape[1], task.loss == "squared")
    spread, d = problem.statistics.spread.astype(float), X.shape[1]
    with np.errstate(all="ignore"):
        ratios = np.where(spread[:d] > 0, spread[:d] / problem.weakest, 0)
    curvature = _MOST_CURVATURE.get(task.loss, math.nan)  # then no comparison holds
    facts = facts._replace(condition=float(ratios.sum()) * curvature)
    if not scipy.sparse.issparse(X):
        return facts
    entries = padding.rounded(X.nnz / X.shape[0], 1 if problem.subset else 4, up=False)
    facts = facts._replace(entries=entries)
    if width <= strategies.WIDEST_HESSIAN or problem.subset or not _is_thin(facts):
        return facts
    head = _heaviest(problem, strategies.HEAD)[: strategies.HEAD - task.intercept]
    share, ratios[head] = spread[head].sum() / (spread[:d].sum() or 1), 0
    return facts._replace(head_share=share, tail_condition=float(ratios.max()) * curvature)


def _bounded_start(problem: Problem) -> np.ndarray | None:
    moved = problem.inside(np.zeros(problem.shape, problem.dtype)).any()
    return problem.inside(problem.start(None)) if moved else None


def lay_out(problem: Problem, choose: Callable[[Facts], Strategy]) -> Preconditioned:
    """Each fit sets its own `ridge`."""
    task, n, mesh = problem.task, problem.rows, problem.mesh
    mean, spread, leverage = problem.statistics
    facts = _facts(problem, n if mesh else padding.room_for(n))
    chosen, shards, chunks_per_row = choose(facts), None, 0
    data = Rows(task.X, task.y, task.weight, leverage, task.offset)  # type: ignore[arg-type]
    if mesh is None:
        data, chunks_per_row = _padded(data, facts.n, _is_thin(facts), problem.subset)
    else:
        data, shards, _ = sharding.distribute(data, mesh)
        real = np.arange(len(data.weight) // mesh.size) < shards.counts[:, None]
        data = data._replace(weight=data.weight * real.ravel().astype(problem.dtype))
        chosen = chosen._replace(batch_size=choose_batch_size(chosen.batch_size, n, mesh.size))
    place = (lambda x: x) if mesh else _placed
    return Preconditioned(
        loss=task.by_row,
        data=data,
        n=facts.n,
        batch_size=chosen.batch_size,
        sampling="replacement",
        shards=shards,
        chunk_size=None,
        real_rows=np.asarray(n, np.int32),
        ridge=np.zeros(0),
        intercept=task.intercept,
        baseline=problem.baseline,
        bounded_start=_bounded_start(problem),
        mean=place(mean),
        spread=place(spread),
        shift=place(problem.per_row(problem.frame.shift, 0)),
        unit=place(problem.per_row(problem.frame.unit, 1)),
        steps=chosen.steps,
        hessian_rows=chosen.hessian_rows,
        form=chosen.form,
        patience=chosen.patience,
        proximal=chosen.proximal,
        follows_columns=chosen.follows_columns,
        head=_heaviest(problem, chosen.head) if chosen.head else None,
        chunks_per_row=chunks_per_row,
    )


def reweighted(objective: Preconditioned, problem: Problem) -> Preconditioned:
    """For a problem with the same rows, off a mesh. It shares their storage and their program."""
    weight = _placed(padding.padded(problem.task.weight, objective.n))
    data = objective.data._replace(weight=weight)
    return dataclasses.replace(objective, data=data, baseline=problem.baseline)
