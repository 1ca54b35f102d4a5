"""The result of a run, from its last carry."""

import numpy as np

from optax_vr._core import checks
from optax_vr._core.types import Array
from optax_vr._job.carry import Carry
from optax_vr._job.plain import PlainState
from optax_vr._job.result import History, Result, Status


def _shown(table: Array, outer: Array) -> tuple[History, Array]:
    """The history with its blanks, and the last entry's passes.

    On the host where it can be: that needs no compiling, and `jax_debug_nans` sees no blank.
    """
    xp = checks.array_module((table, outer))
    table, outer = xp.asarray(table), xp.asarray(outer)[..., None]
    entries = xp.broadcast_to(xp.arange(table.shape[-2], dtype=np.int32), table.shape[:-1])
    history = History(*xp.moveaxis(xp.where((entries > outer)[..., None], np.nan, table), -1, 0))
    history = history._replace(step_size=xp.where(history.step_size < 0, np.nan, history.step_size))
    return history, xp.take_along_axis(history.passes, outer, axis=-1)[..., 0][()]


def _applied_tolerance(carry: Carry) -> Array:
    """Under the default rule, a gradient norm that the run met if and only if it converged."""
    numbers = (carry.tol, carry.rtol, carry.grad_norm, carry.status)
    xp = checks.array_module(numbers)
    tol, rtol, norm, status = map(xp.asarray, numbers)
    missed = xp.where(norm <= tol, norm / 2, tol)
    default = xp.where(status == int(Status.CONVERGED), xp.maximum(tol, norm), missed)
    return xp.where(rtol > 0, default, tol)[()]


def finish(carry: Carry) -> Result:
    history, passes = _shown(carry.history, carry.outer)
    single = not checks.is_traced(carry.status) and carry.status.ndim == 0
    status = Status(int(carry.status)) if single else carry.status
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
