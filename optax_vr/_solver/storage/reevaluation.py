"""Evaluates a stored run on today's problem, since the loss or the data may have changed."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from optax_vr._solver.curvature.tolerances import tolerances
from optax_vr._solver.default.acceptance import ROUNDING
from optax_vr._solver.measured import Measured
from optax_vr._src.chains.driven import EpochsState
from optax_vr._src.parts.loops import method_state, with_method_state
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner import metrics
from optax_vr._src.runner.backend import Verdict
from optax_vr._src.runner.carry import Carry
from optax_vr._src.runner.outer import Runner
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import namespace, put, where
from optax_vr._src.utils.types import Array, Scalar

_PROJECTION_ULPS = 8  # A projection may move a point that is already inside by so many.


class _Today(NamedTuple):
    params: Array  # a stored point, in today's feasible set
    seen: Verdict
    moved: Array  # whether it lay outside that set


def _feasible(prox: Proximal, x: Array, rounding: Scalar) -> tuple[Array, Array]:
    outside = prox.is_outside(x, rounding)
    return where(outside, prox.first_inside(x), x), outside


def _today(runner: Runner, fresh: Carry, x: Array) -> _Today:
    backend, moved = cast(Measured, runner.backend), namespace(x).array(False)
    if backend.kernels.constrained:
        eps = max(float(jnp.finfo(dtype).eps) for dtype in runner.plan.layout.dtypes)
        x, moved = backend.kernels.proximal(_feasible, x, _PROJECTION_ULPS * eps)
    return _Today(x, backend.review(fresh.state, backend.evaluate(x)).verdict, moved)


def _agrees(seen: Verdict, loss: Array, grad_norm: Array, eps: float, loss_share: float) -> Array:
    size = abs(loss) + grad_norm
    same_loss = abs(seen.loss - loss) <= loss_share * size
    return same_loss & (abs(seen.residual - grad_norm) <= eps**0.5 * size)


def _with_best_reevaluated(runner: Runner, stored: Carry, fresh: Carry) -> Carry:
    """If its loss or its metric has changed, the old metrics are blanked and patience restarts."""
    plan = runner.plan
    assert plan.metric is not None
    xp, eps = namespace(stored.best), tolerances(plan.layout).eps
    entry = metrics.best_entry(stored.history, stored.outer)
    row, (_, seen, moved) = stored.history[entry], _today(runner, fresh, stored.best)
    metric = xp.asarray(plan.metric(plan.layout.unravel(stored.best))).astype(row.dtype)
    same_metric = abs(metric - row[metrics.COLUMN]) <= eps**0.5 * abs(metric)
    holds = same_metric & ~moved & _agrees(seen, row[0], row[1], eps, eps**0.5)
    numbers = xp.stack([seen.loss, seen.residual]).astype(row.dtype)
    updated = put(stored.history.copy(), (entry, slice(2)), numbers)
    blanked = put(stored.history.copy(), (slice(None), metrics.COLUMN), np.nan)
    return stored._replace(history=control.select(holds, updated, blanked))


def reevaluated(runner: Runner, stored: Carry, fresh: Carry) -> Carry:
    """A stored run, with today's loss and constraint in place of what it remembers of its own.

    If the problem has changed, the method starts afresh from the answer. An infinite gradient norm
    then tells `stopping.record` to take the scales anew.
    """
    plan = runner.plan
    if plan.patience is not None:
        stored = _with_best_reevaluated(runner, stored, fresh)
    own, eps = method_state(fresh.state), tolerances(plan.layout).eps
    answer, seen, moved = _today(runner, fresh, stored.answer)
    if plan.average:
        moved |= _today(runner, fresh, stored.params).moved
    # A method that compares new losses with a stored one needs that to be right but for rounding.
    loss_share = ROUNDING * eps if cast(Measured, runner.backend).judges else eps**0.5
    same = ~moved & _agrees(seen, stored.loss, stored.grad_norm, eps, loss_share)
    stored = stored._replace(answer=answer, loss=seen.loss, grad_norm=seen.residual)
    anew = stored._replace(
        grad_norm=namespace(answer).full_like(seen.residual, np.inf)[()],
        tol=fresh.tol,
        rtol=fresh.rtol,
    )
    restarted = anew._replace(params=answer, mean=answer if plan.average else None)
    if isinstance(own, EpochsState):  # Other optimizers keep their state, and go on if they can.
        anew = control.select(moved, restarted, anew)
    else:
        anew = restarted._replace(state=with_method_state(stored.state, own))
    return control.select(same, stored, anew)
