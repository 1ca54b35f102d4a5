"""The record kept at each snapshot: history, answer and status."""

import jax
import jax.numpy as jnp

from optax_vr._core import control, trees
from optax_vr._core.types import Tree
from optax_vr._curvature.rule import Question, no_question, question
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._job.result import RUNNING, History, Status
from optax_vr._methods.method import Point
from optax_vr._methods.transformation import Offer

# A run has diverged when its loss has risen by this many times the scale that it started at: at
# once for the first factor, and at the end of the budget for the second. AdaSVRG can overshoot by
# orders of magnitude and recover, so the first is large.
_HOPELESS, _LOST = 1e12, 1e2
_BLOWN_UP = 1e4  # parameters that grew this much before a NaN were diverging


def next_mean(carry: Carry) -> Tree:
    """The mean of the snapshots after the start, `carry.params` included."""
    mean = trees.running_mean(carry.mean, carry.params, jnp.maximum(carry.outer, 1))
    return trees.where(carry.loop.probing, carry.mean, mean)


def judge(
    job: Job, carry: Carry, point: Point, cache: Tree, mean: Point | None
) -> tuple[Carry, Offer, Question | None]:
    """Records the point that the last loop led to, and decides whether the run stops there.

    Under the default stopping rule, the driver must still have the question answered. Judging the
    same point again changes nothing, so a stopped run can be resumed. A probe is not judged.
    """
    blank = no_question(carry) if job.default_tol else None
    candidate = job.offer(carry.state, carry.key, point)
    record = lambda both: _record(job, both[0], candidate, cache, mean)
    carry, asked = control.when(
        ~carry.loop.probing if job.optimizer.outline.probes else True, record, (carry, blank)
    )
    return carry, candidate, asked


def _record(
    job: Job, carry: Carry, candidate: Offer, cache: Tree, mean: Point | None
) -> tuple[Carry, Question | None]:
    loop, k, first = carry.loop, carry.outer, carry.outer == 0
    verdict = candidate.review.verdict
    shown, (seen, _) = candidate if mean is None else job.offer(carry.state, carry.key, mean)
    offered = verdict.accepted | first
    finite = jnp.isfinite(seen.value + seen.residual + trees.norm(shown.params))
    loss = jnp.where(offered, seen.value, carry.loss)
    prox = job.proximal(shown.params, carry.key)
    reported = job.objective.reported_norm(shown, prox, seen.residual)
    norm = jnp.where(offered, reported, carry.grad_norm)
    passes = carry.passes + loop.uses_snapshots.astype(loss.dtype)
    entry = History(loss, norm, passes, jnp.where(first, 0, loop.step_size), loop.step)
    row = jnp.stack([x.astype(loss.dtype) for x in entry])
    history = jax.lax.dynamic_update_index_in_dim(carry.history, row, k, 0)

    size = 1 + trees.norm(carry.answer)
    begins = first | ~jnp.isfinite(carry.loss + carry.grad_norm)  # a start may have overflowed
    scale = jnp.where(begins, jnp.abs(loss) + norm * size, carry.scale)
    tol = jnp.where(begins & finite, jnp.maximum(carry.tol, carry.rtol * seen.residual), carry.tol)
    rise = loss - history[0, 0]
    blown_up = ~first & ((carry.max_norm > _BLOWN_UP * size) | jnp.isinf(loss) | jnp.isinf(norm))
    spent = (k >= job.max_outer) | verdict.finished
    status = jnp.int32(RUNNING)
    for holds, code in (  # later lines take precedence
        (spent, Status.MAX_OUTER),
        (verdict.stalled, Status.STALLED),
        (verdict.stalled & verdict.nonfinite, Status.NONFINITE),
        (spent & ~jnp.isfinite(loss + norm), Status.NONFINITE),
        (rise > jnp.where(spent, _LOST, _HOPELESS) * scale, Status.DIVERGED),
        ((norm <= tol) & (carry.rtol == 0), Status.CONVERGED),
        (verdict.accepted & ~finite, Status.NONFINITE),
        (offered & ~finite & blown_up, Status.DIVERGED),
    ):
        status = jnp.where(holds, int(code), status)

    new = carry._replace(answer=shown.params, loss=loss, grad_norm=norm, cache=cache)
    new = trees.where(first | (offered & finite), new, carry)
    new = new._replace(history=history, scale=scale, tol=tol, status=status)
    if not job.default_tol:
        return new, None
    subject = shown._replace(value=shown.value.astype(loss.dtype))
    return new, _question(job, carry, new, subject, seen.residual, offered)


def _question(
    job: Job, old: Carry, new: Carry, point: Point, norm: jax.Array, offered: jax.Array
) -> Question:
    """About the answer: the point on offer, or the method's snapshot if it turned that down."""
    anchor, moved = job.anchor(old.state), trees.norm(trees.sub(new.answer, old.answer))
    if job.average or anchor is None:
        asked = question(new, point, norm, moved)
        return asked._replace(due=asked.due & offered)
    penalty = 0.0 if job.penalty is None else job.penalty.value(anchor.params)
    kept = anchor._replace(value=old.loss - penalty)
    kept_norm = job.offer(old.state, old.key, kept).review.verdict.residual
    point, norm = trees.where(offered, (point, norm), (kept, kept_norm))
    asked = question(new, point, norm, moved)
    return asked._replace(due=asked.due & jnp.isfinite(new.grad_norm))  # or there is no snapshot
