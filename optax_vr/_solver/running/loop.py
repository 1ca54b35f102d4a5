"""The outer loop: check the answer if that is due, run a loop, and evaluate where it has led.

Called eagerly, it is a Python loop over NumPy values. Under a trace it is a `lax.while_loop`.
"""

import functools

import jax.numpy as jnp
import numpy as np

from optax_vr._methods.method import Loop, Verdict, method_state, with_method_state
from optax_vr._solver.curvature.tolerances import tolerances
from optax_vr._solver.default.acceptance import ROUNDING
from optax_vr._solver.job.job import Plan
from optax_vr._solver.job.plain import PlainState
from optax_vr._solver.results.result import RUNNING
from optax_vr._solver.running import stopping
from optax_vr._solver.running.backends import Backend
from optax_vr._solver.running.stopping import Run
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner import metrics
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import finite, namespace, put, where
from optax_vr._src.utils.types import Array, Count, Point, Scalar

UNBOUNDED = np.int32(2**30)
_PROJECTION_ULPS = 8  # by which a projection may move a point that is already inside


def start(backend: Backend, plan: Plan, x: Array, key: Array, tol: Scalar | None) -> Carry:
    xp, (x, state), sizes = namespace(x), backend.start(x, key), backend.kernels.sizes
    real, whole = lambda y: xp.asarray(y, x.dtype)[()], lambda y: xp.asarray(y, np.int32)[()]
    rtol, passes = tolerances(plan.layout).first_check if tol is None else 0.0, 0.0
    if tol is None:
        size, passes = backend.kernels.gradient_scale(x) if backend.samples_scale else (0.0, 0.0)
        tol = rtol * finite(size)
    return Carry(
        params=x,
        state=state,
        mean=x if plan.average else None,
        sizes=whole([sizes.rows, sizes.batch_size]),
        key=key,
        loops_opened=whole(0),
        outer=whole(0),
        passes=real(passes),
        max_norm=real(0),
        scale=real(0),
        tol=real(tol),
        rtol=real(rtol),
        status=whole(RUNNING),
        answer=x,
        loss=real(0),
        grad_norm=real(0),
        history=xp.zeros((plan.entries, metrics.COLUMN + (plan.metric is not None)), x.dtype),
        recipe=plan.recipe,
        best=None if plan.metric is None else x,
    )


def _next_mean(carry: Carry, loop: Loop) -> Array:
    """The mean of the snapshots after the start, `carry.params` included."""
    count = namespace(carry.params).maximum(carry.outer, 1).astype(carry.params.dtype)
    return control.select(
        loop.probing, carry.mean, carry.mean + (carry.params - carry.mean) / count
    )


def _look(
    backend: Backend, plan: Plan, carry: Carry, point: Point, best: Point, residual: Array
) -> Run:
    """Has the method review the candidate, and records it. A probe is not recorded."""
    loop, review = backend.loop(carry.state), backend.review(carry.state, point)
    shown, seen, no = point, review.verdict, namespace(point.params).array(False)
    if plan.average:
        shown = backend.kernels.evaluate(_next_mean(carry, loop))
        seen = backend.review(carry.state, shown).verdict
    reported = backend.kernels.reported_norm(shown, seen.residual)

    def record(run: Run) -> Run:
        run = stopping.record(plan, run, loop, shown, seen, reported)
        return run._replace(carry=metrics.entered(plan, run.carry))

    run = Run(carry, point, review, best, residual, no, no, no, no)
    return control.when(~loop.probing if backend.probes else True, record, run)


def _feasible(prox: Proximal, x: Array, rounding: Scalar) -> tuple[Array, Array]:
    outside = prox.is_outside(x, rounding)
    return where(outside, prox.first_inside(x), x), outside


def _today(backend: Backend, plan: Plan, fresh: Carry, x: Array) -> tuple[Array, Verdict, Array]:
    """A stored point in today's feasible set, the verdict on it, and whether it had to move."""
    kernels, moved = backend.kernels, namespace(x).array(False)
    if kernels.constrained:
        eps = max(float(jnp.finfo(dtype).eps) for dtype in plan.layout.dtypes)
        x, moved = kernels.proximal(_feasible, x, _PROJECTION_ULPS * eps)
    return x, backend.review(fresh.state, kernels.evaluate(x)).verdict, moved


def _agrees(seen: Verdict, loss: Array, grad_norm: Array, eps: float, loss_share: float) -> Array:
    size = abs(loss) + grad_norm
    same_loss = abs(seen.loss - loss) <= loss_share * size
    return same_loss & (abs(seen.residual - grad_norm) <= eps**0.5 * size)


def _with_best_reevaluated(backend: Backend, plan: Plan, stored: Carry, fresh: Carry) -> Carry:
    """If the best point is another's best, the old metrics are blanked and patience starts anew."""
    assert plan.metric is not None
    xp, eps = namespace(stored.best), tolerances(plan.layout).eps
    entry = metrics.best_entry(stored.history, stored.outer)
    row, (_, seen, moved) = stored.history[entry], _today(backend, plan, fresh, stored.best)
    metric = xp.asarray(plan.metric(plan.layout.unravel(stored.best))).astype(row.dtype)
    same_metric = abs(metric - row[metrics.COLUMN]) <= eps**0.5 * abs(metric)
    holds = same_metric & ~moved & _agrees(seen, row[0], row[1], eps, eps**0.5)
    numbers = xp.stack([seen.loss, seen.residual]).astype(row.dtype)
    updated = put(stored.history.copy(), (entry, slice(2)), numbers)
    blanked = put(stored.history.copy(), (slice(None), metrics.COLUMN), np.nan)
    return stored._replace(history=control.select(holds, updated, blanked))


def reevaluated(backend: Backend, plan: Plan, stored: Carry, fresh: Carry) -> Carry:
    """A stored run, with today's loss and constraint in place of what it remembers of its own.

    If the problem has changed, the method starts afresh from the answer. An infinite gradient norm
    then tells `stopping.record` to take the scales anew.
    """
    if plan.patience is not None:
        stored = _with_best_reevaluated(backend, plan, stored, fresh)
    own, eps = method_state(fresh.state), tolerances(plan.layout).eps
    answer, seen, moved = _today(backend, plan, fresh, stored.answer)
    if plan.average:
        moved |= _today(backend, plan, fresh, stored.params)[2]
    # A method that compares new losses with a stored one needs that right but for rounding.
    loss_share = ROUNDING * eps if hasattr(own, "record") else eps**0.5
    same = ~moved & _agrees(seen, stored.loss, stored.grad_norm, eps, loss_share)
    stored = stored._replace(answer=answer, loss=seen.loss, grad_norm=seen.residual)
    anew = stored._replace(
        grad_norm=namespace(answer).full_like(seen.residual, np.inf)[()],
        tol=fresh.tol,
        rtol=fresh.rtol,
    )
    if not isinstance(own, PlainState):
        state, mean = with_method_state(stored.state, own), answer if plan.average else None
        anew = anew._replace(params=answer, mean=mean, state=state)
    return control.select(same, stored, anew)


def first_look(backend: Backend, plan: Plan, carry: Carry, resumed: bool = False) -> Run:
    """At the start, or at a stored carry, of which nothing that can be evaluated is trusted."""
    point = best = backend.kernels.evaluate(carry.params)
    residual = carry.grad_norm
    if resumed and plan.default_tol:
        best = backend.kernels.evaluate(carry.answer)
    return _look(backend, plan, carry, point, best, residual)


def _from_the_lower_point(backend: Backend, run: Run) -> Run:
    """The point that a check has found is the answer, even if no loop improves on it."""
    review = backend.review(run.carry.state, run.point)
    loss, residual = review.verdict.loss, review.verdict.residual
    reported = backend.kernels.reported_norm(run.point, residual)
    carry = run.carry._replace(answer=run.point.params, loss=loss, grad_norm=reported)
    return run._replace(carry=carry, review=review, best=run.point, residual=residual)


def _outer_loop(backend: Backend, plan: Plan, key: Array, number: Count, run: Run) -> Run:
    moved = plan.default_tol and run.moved
    run = control.when(moved, functools.partial(_from_the_lower_point, backend), run)
    carry, before = run.carry, backend.loop(run.carry.state)
    mean = _next_mean(carry, before) if plan.average else None
    snapshots = before.uses_snapshots.astype(carry.passes.dtype)
    ended = backend.run_loop(carry.state, run.point, run.review, key, number)
    probing = backend.loop(ended.state).probing if backend.probes else np.False_
    carry = carry._replace(
        params=ended.params,
        state=ended.state,
        mean=mean,
        loops_opened=carry.loops_opened + 1,
        outer=carry.outer + (~probing).astype(np.int32),
        passes=carry.passes + (snapshots + ended.passes),
        max_norm=ended.max_norm,
    )
    point = ended.point or backend.kernels.evaluate(ended.params)
    return _look(backend, plan, carry, point, run.best, run.residual)


def advance(
    backend: Backend, plan: Plan, run: Run, until: Count, key: Array, *, checks: bool = True
) -> Run:
    """Runs until so many loops have opened. `key` is apart, for a sweep's step sizes to share.

    Without `checks`, all lanes return as soon as one has a check due, for the host to make it.
    """

    def once(number: Count, run: Run) -> Run:
        if checks and plan.default_tol:
            run = control.when(run.due, lambda run: stopping.check(plan, backend.kernels, run), run)
        outer_loop = lambda run: _outer_loop(backend, plan, key, number, run)
        return control.when(run.running, outer_loop, run, mask_all=True)

    def more(run: Run) -> Array:
        return run.running | run.due if checks else run.running & ~control.highest(run.due)

    first = control.highest(run.carry.loops_opened)
    return control.repeat(more, once, run, start=first, stop=until, mask_all=True)
