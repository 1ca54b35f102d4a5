"""The result of a run, from its last carry."""

import dataclasses

import jax
import numpy as np

from optax_vr._solver.job.job import Job
from optax_vr._solver.results import messages
from optax_vr._solver.results.result import Result
from optax_vr._src.chains.driven import EpochsState
from optax_vr._src.runner import metrics
from optax_vr._src.runner.carry import Carry, Plan
from optax_vr._src.runner.status import History, Status
from optax_vr._src.utils import checks, devices
from optax_vr._src.utils.types import Array, Params, State


def _shown(table: Array, outer: Array) -> tuple[History, Array | None, Array]:
    """The history and any metrics with their blanks, and the last entry's passes."""
    xp = checks.array_module((table, outer))
    table, outer = xp.asarray(table), xp.asarray(outer)[..., None]
    entries = xp.broadcast_to(xp.arange(table.shape[-2], dtype=np.int32), table.shape[:-1])
    columns = xp.moveaxis(xp.where((entries > outer)[..., None], np.nan, table), -1, 0)
    history = History(*columns[: metrics.COLUMN])
    own = columns[metrics.COLUMN] if len(columns) > metrics.COLUMN else None
    history = history._replace(step_size=xp.where(history.step_size < 0, np.nan, history.step_size))
    return history, own, xp.take_along_axis(history.passes, outer, axis=-1)[..., 0][()]


def _applied_tolerance(carry: Carry) -> Array:
    """Under the default rule, a gradient norm that the run met if and only if it converged."""
    numbers = (carry.tol, carry.rtol, carry.grad_norm, carry.status)
    xp = checks.array_module(numbers)
    tol, rtol, norm, status = map(xp.asarray, numbers)
    missed = xp.where(norm <= tol, norm / 2, tol)
    default = xp.where(status == int(Status.CONVERGED), xp.maximum(tol, norm), missed)
    return xp.where(rtol > 0, default, tol)[()]


def result_of(carry: Carry, params: Params, state: State, method: str) -> Result:
    history, own, passes = _shown(carry.history, carry.outer)
    single = not checks.is_traced(carry.status) and np.ndim(carry.status) == 0
    status = Status(int(carry.status)) if single else carry.status
    numbers = (carry.loss, carry.grad_norm, carry.outer, passes, _applied_tolerance(carry))
    causes = messages.nothing_known(by_tol=checks.array_module(carry.rtol).asarray(carry.rtol) == 0)
    return Result(
        params, status, *numbers, state, history, None, method=method, metrics=own, _causes=causes
    )


def finish(job: Job, plan: Plan, carry: Carry) -> Result:
    """A single run's parameters are JAX arrays, and a sweep's stay as they are."""
    carry = carry.with_room(plan.entries_shown(carry.outer))
    stored, name = job.stored(carry), job.offer.name(job.about, carry.state)
    state = stored.state.inner if isinstance(stored.state, EpochsState) else stored.state
    carry, metric = metrics.returned(plan, carry)
    params = job.layout.unravel(carry.answer)
    if checks.at_top_level() and np.ndim(carry.status) == 0:
        numbers = (params, carry.loss, carry.grad_norm)
        if not isinstance(carry.loss, jax.Array):
            numbers = devices.placed(numbers)
        params, loss, norm = numbers
        carry = carry._replace(loss=loss, grad_norm=norm)
    return dataclasses.replace(result_of(carry, params, state, name), _carry=stored, _metric=metric)
