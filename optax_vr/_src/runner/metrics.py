"""The user's metric, which is one more column of the history, and early stopping by it."""

import numpy as np

from optax_vr._src.runner.carry import Carry, Plan
from optax_vr._src.runner.status import RUNNING, History, Status
from optax_vr._src.utils import checks, control
from optax_vr._src.utils.arrays import namespace, put
from optax_vr._src.utils.types import Array

COLUMN = len(History._fields)


def best_entry(history: Array, outer: Array) -> Array:
    """The first entry with the least metric. Leading axes are a sweep's."""
    xp, metrics = namespace(history, outer), history[..., COLUMN]
    entries = xp.broadcast_to(xp.arange(metrics.shape[-1], dtype=np.int32), metrics.shape)
    counts = (entries <= xp.asarray(outer)[..., None]) & ~xp.isnan(metrics)
    return xp.where(counts, metrics, np.inf).argmin(axis=-1).astype(np.int32)


def entered(plan: Plan, carry: Carry) -> Carry:
    """Enters the answer's metric. Doing so again changes nothing, so a run can be resumed."""
    if plan.metric is None:
        return carry
    value = namespace(carry.answer).asarray(plan.metric(plan.layout.unravel(carry.answer)))
    history = put(carry.history, (carry.outer, COLUMN), value.astype(carry.history.dtype))
    waited = carry.outer - best_entry(history, carry.outer)
    tired = plan.patience is not None and (waited >= plan.patience) & (carry.status == RUNNING)
    return carry._replace(
        history=history,
        best=control.select(waited == 0, carry.answer, carry.best),
        status=control.select(tired, np.int32(Status.STOPPED), carry.status),
    )


def returned(plan: Plan, carry: Carry) -> tuple[Carry, Array | None]:
    """With patience, the best snapshot takes the answer's place. Also gives that one's metric."""
    if plan.metric is None:
        return carry, None
    xp = checks.array_module((carry.history, carry.outer))

    def row(i: Array) -> Array:
        return xp.take_along_axis(carry.history, i[..., None, None], axis=-2)[..., 0, :]

    last, best = row(xp.asarray(carry.outer)), row(best_entry(carry.history, carry.outer))
    if plan.patience is None:
        return carry, last[..., COLUMN][()]
    earlier = (carry.status == int(Status.STOPPED)) | ~(last[..., COLUMN] <= best[..., COLUMN])
    earlier &= ~xp.isnan(best[..., COLUMN])
    unproved = earlier & (carry.status == int(Status.CONVERGED))  # That was said of the last.

    def either(of_best: Array, of_last: Array) -> Array:
        return xp.where(earlier, of_best, of_last)[()]

    carry = carry._replace(
        answer=xp.where(earlier[..., None], carry.best, carry.answer),
        loss=either(best[..., 0], carry.loss),
        grad_norm=either(best[..., 1], carry.grad_norm),
        status=xp.where(unproved, np.int32(Status.STOPPED), carry.status)[()],
    )
    return carry, either(best[..., COLUMN], last[..., COLUMN])
