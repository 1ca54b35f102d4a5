"""The record kept at each snapshot: history, answer and status."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._contract.method import Point, find_method_state
from optax_vr._core import checks, lanes, trees
from optax_vr._job.job import Carry, Job
from optax_vr._job.plain import PlainState
from optax_vr._job.result import RUNNING, History, Result, Status
from optax_vr._proximal.operators import L1
from optax_vr._stopping.rule import Question, no_question, question

# A run has diverged when its loss has risen by this many times the scale that it started at: at
# once for the first factor, and at the end of the budget for the second. AdaSVRG can overshoot by
# orders of magnitude and recover, so the first is large.
_HOPELESS, _LOST = 1e12, 1e2
_BLOWN_UP = 1e4  # parameters that grew this much before a NaN were diverging


def next_mean(carry: Carry) -> Any:
    """The mean of the snapshots after the start, `carry.params` included."""
    mean = trees.running_mean(carry.mean, carry.params, jnp.maximum(carry.outer, 1))
    return trees.where(carry.loop.probing, carry.mean, mean)


def judge(
    job: Job, carry: Carry, point: Point, memo: Any, mean: Point | None
) -> tuple[Carry, Question | None]:
    """Records the point that the last loop led to, and decides whether the run stops there.

    Under the default stopping rule, the driver must still have the question answered. Judging the
    same point again changes nothing, so a stopped run can be resumed. A probe is not judged.
    """
    blank = no_question(carry) if job.default_tol else None
    record = lambda both: _record(job, both[0], point, memo, mean)
    return lanes.when(~carry.loop.probing, record, (carry, blank))


def _record(
    job: Job, carry: Carry, point: Point, memo: Any, mean: Point | None
) -> tuple[Carry, Question | None]:
    loop, k, first = carry.loop, carry.outer, carry.outer == 0
    review = functools.partial(job.review, carry.state, carry.key)
    verdict = review(point)
    shown, seen = (point, verdict) if mean is None else (mean, review(mean))
    offered = verdict.accepted | first
    finite = jnp.isfinite(seen.value + seen.residual + trees.norm(shown.params))
    loss = jnp.where(offered, seen.value, carry.loss)
    reported = job.objective.reported_norm(shown, job.l1, seen.residual)
    norm = jnp.where(offered, reported, carry.grad_norm)
    passes = carry.passes + loop.uses_snapshots.astype(loss.dtype)
    entry = History(loss, norm, passes, jnp.where(first, 0, loop.step_size), loop.step)
    row = jnp.stack([x.astype(loss.dtype) for x in entry])
    history = jax.lax.dynamic_update_index_in_dim(carry.history, row, k, 0)

    size = 1 + trees.norm(carry.answer)
    scale = jnp.where(first, jnp.abs(loss) + norm * size, carry.scale)
    tol = jnp.where(first & finite, jnp.maximum(carry.tol, carry.rtol * seen.residual), carry.tol)
    rise = loss - history[0, 0]
    blown_up = ~first & ((carry.peak > _BLOWN_UP * size) | jnp.isinf(loss) | jnp.isinf(norm))
    spent = (k >= job.max_outer) | verdict.finished
    status = jnp.int32(RUNNING)
    for holds, code in (  # later lines take precedence
        (spent, Status.MAX_OUTER),
        (verdict.stalled, Status.STALLED),
        (verdict.stalled & verdict.walled, Status.NONFINITE),
        (rise > jnp.where(spent, _LOST, _HOPELESS) * scale, Status.DIVERGED),
        ((norm <= tol) & (carry.rtol == 0), Status.CONVERGED),
        (offered & ~finite, Status.NONFINITE),
        (offered & ~finite & blown_up, Status.DIVERGED),
    ):
        status = jnp.where(holds, int(code), status)

    new = carry._replace(answer=shown.params, loss=loss, grad_norm=norm, memo=memo)
    new = trees.where(first | (offered & finite), new, carry)
    new = new._replace(history=history, scale=scale, tol=tol, status=status)
    if not job.default_tol:
        return new, None
    subject = Point(shown.params, shown.value.astype(loss.dtype), trees.widen(shown.grad))
    return new, _question(job, carry, new, subject, seen.residual, offered)


def _question(
    job: Job, old: Carry, new: Carry, point: Point, norm: jax.Array, offered: jax.Array
) -> Question:
    """About the answer: the point on offer, or the method's snapshot if it turned that down."""
    own, moved = find_method_state(old.state), trees.norm(trees.sub(new.answer, old.answer))
    if job.average or not hasattr(own, "full_grad"):
        asked = question(new, point, norm, moved)
        return asked._replace(due=asked.due & offered)
    penalty = 0.0 if job.l1 is None else L1(job.l1).value(own.snapshot)
    kept = Point(own.snapshot, old.loss - penalty, own.full_grad)
    kept_norm = job.review(old.state, old.key, kept).residual
    point, norm = trees.where(offered, (point, norm), (kept, kept_norm))
    return question(new, point, norm, moved)


def _shown(table: Any, outer: Any) -> tuple[History, Any]:
    """The history with its blanks, and the last entry's passes.

    On the host where it can be: that needs no compiling, and `jax_debug_nans` sees no blank.
    """
    xp: Any = jnp if checks.is_traced((table, outer)) else np
    table, outer = xp.asarray(table), xp.asarray(outer)[..., None]
    entries = xp.broadcast_to(xp.arange(table.shape[-2], dtype=np.int32), table.shape[:-1])
    history = History(*xp.moveaxis(xp.where((entries > outer)[..., None], np.nan, table), -1, 0))
    history = history._replace(step_size=xp.where(history.step_size < 0, np.nan, history.step_size))
    return history, xp.take_along_axis(history.passes, outer, axis=-1)[..., 0][()]


def _applied_tolerance(carry: Carry) -> Any:
    """Under the default rule, a gradient norm that the run met if and only if it converged."""
    numbers = (carry.tol, carry.rtol, carry.grad_norm, carry.status)
    xp: Any = jnp if checks.is_traced(numbers) else np
    tol, rtol, norm, status = map(xp.asarray, numbers)
    missed = xp.where(norm <= tol, norm / 2, tol)
    default = xp.where(status == int(Status.CONVERGED), xp.maximum(tol, norm), missed)
    return xp.where(rtol > 0, default, tol)[()]


def finish(carry: Carry) -> Result:
    history, passes = _shown(carry.history, carry.outer)
    status: Any = carry.status
    if not checks.is_traced(status) and status.ndim == 0:
        status = Status(int(status))
    return Result(
        params=carry.answer,
        status=status,
        loss=carry.loss,
        grad_norm=carry.grad_norm,
        outer_loops=carry.outer,
        passes=passes,
        tol=_applied_tolerance(carry),
        state=carry.state.inner if isinstance(carry.state, PlainState) else carry.state,
        history=history,
        _carry=carry,
    )
