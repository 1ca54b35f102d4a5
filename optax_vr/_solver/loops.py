"""The compiled outer and inner loops."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_vr import _lanes, _random, _trees
from optax_vr._parts.loop import Point, find_loops, find_method_state
from optax_vr._parts.transformation import Context, Phase
from optax_vr._solver import line_searches
from optax_vr._solver.job import Carry, Job
from optax_vr._solver.result import RUNNING
from optax_vr._solver.verdicts import judge, next_mean
from optax_vr._trees import Tree


class Inner(NamedTuple):
    """The inner loop's carry. The accumulator and the termination ratio are in the state."""

    params: Tree
    state: Any
    peak: Tree
    trials: jax.Array | None  # evaluations by Optax's line searches, if the chain has any

    @property
    def unfinished(self) -> jax.Array:
        return ~find_loops(self.state)[0].ended


def survey(job: Job, carry: Carry, evaluate: Any) -> tuple[Point, Any, Point | None]:
    """Evaluates the next snapshot, and the mean of snapshots if that is the output."""
    value, grad, memo = evaluate(carry.params, carry.memo)
    mean = None
    if job.average:
        at = _trees.cast_like(next_mean(carry), carry.params)
        mean = Point(at, *evaluate(at, carry.memo)[:2])
    return Point(carry.params, value, grad), memo, mean


def open_loop(job: Job, carry: Carry, point: Point, context: Context) -> Inner:
    """The update that takes the snapshot."""
    grads = _trees.cast_like(point.grad, point.params)
    context = context._replace(phase=Phase.OPEN, value=point.value)
    searching = line_searches.present(carry.state)
    corrected = searching and hasattr(find_method_state(carry.state), "snapshot")
    if corrected:
        context = line_searches.corrected(context, point.params, point.grad)
        context = context._replace(value=context.value_fn(point.params))
    params, state = job.update(grads, carry.state, carry.params, context, point)
    trials = line_searches.trials(state) + 2 if corrected else jnp.int32(0) if searching else None
    return Inner(params, state, jax.tree.map(jnp.abs, params), trials)


def run_block(job: Job, inner: Inner, drawn: Tree, steps: Any, memo: Any) -> Inner:
    """Takes a step for each of the first `steps` minibatches drawn, unless the loop ends."""

    def step(phase: Phase, i: jax.Array, inner: Inner) -> Inner:
        pick = lambda x: jax.lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False)
        context = job.objective.minibatch(jax.tree.map(pick, drawn), memo)._replace(phase=phase)
        own, trials = find_method_state(inner.state), inner.trials
        snapshot = getattr(own, "snapshot", None)
        if trials is not None and snapshot is not None:
            context = line_searches.corrected(context, snapshot, own.full_grad)
        evaluate = jax.value_and_grad(context.value_fn)
        if job.paired and snapshot is not None and trials is None:
            both = jax.vmap(evaluate)(jax.tree.map(lambda *x: jnp.stack(x), inner.params, snapshot))
            value, grads = jax.tree.map(lambda x: x[0], both)
            context = context._replace(snapshot_grad=jax.tree.map(lambda x: x[1], both[1]))
        else:
            value, grads = evaluate(inner.params)
        params, state = job.update(grads, inner.state, inner.params, context._replace(value=value))
        trials = None if trials is None else trials + line_searches.trials(state)
        raised = lambda peak, x: jnp.where(jnp.abs(x) > peak, jnp.abs(x), peak)
        return Inner(params, state, jax.tree.map(raised, inner.peak, params), trials)

    if hasattr(find_method_state(inner.state), "switched"):  # a switch ends the loop that it is in
        early = lambda inner: inner.unfinished & ~find_method_state(inner.state).switched
        inner = _lanes.repeat(early, functools.partial(step, Phase.EARLY_STEP), inner, stop=steps)
        late = lambda inner: inner.unfinished & find_method_state(inner.state).switched
    else:
        late = lambda inner: inner.unfinished
    return _lanes.repeat(late, functools.partial(step, Phase.STEP), inner, stop=steps)


def block_place(job: Job, key: jax.Array, block: Any) -> tuple[jax.Array, Any, Any]:
    """The key of the block's epoch, its first step within that epoch, and its number of steps."""
    epoch, steps = job.objective.epoch, job.objective.block_steps
    per_epoch = -(-epoch // steps)
    first = block % per_epoch * steps
    return _random.fold(key, block // per_epoch), first, jnp.minimum(steps, epoch - first)


def _run_inner(job: Job, inner: Inner, key: jax.Array, memo: Any) -> Inner:
    def block(j: jax.Array, carry: tuple[Inner, jax.Array]) -> tuple[Inner, jax.Array]:
        epoch_key, first, steps = block_place(job, key, j)
        drawn = job.objective.draw(epoch_key, first, job.objective.block_steps, memo)
        after = run_block(job, carry[0], drawn, steps, memo)
        return after, goes_on(carry[0], after)

    return _lanes.repeat(lambda carry: carry[1], block, (inner, inner.unfinished))[0]


def goes_on(before: Inner, after: Inner) -> jax.Array:
    """A wrapper such as `apply_if_finite` may refuse every step; the loop must still end."""
    return after.unfinished & (find_loops(after.state)[0].step > find_loops(before.state)[0].step)


def close_loop(job: Job, carry: Carry, inner: Inner) -> Carry:
    loop, dtype = find_loops(inner.state)[0], carry.passes.dtype
    share = job.objective.batch_size / job.objective.n
    evaluations = loop.evaluations if inner.trials is None else loop.evaluations + inner.trials
    spent = carry.loop.uses_snapshots.astype(dtype) + share * evaluations.astype(dtype)
    return carry._replace(
        params=inner.params,
        state=inner.state,
        mean=next_mean(carry) if job.average else None,
        tick=carry.tick + 1,
        outer=carry.outer + (~loop.probing).astype(jnp.int32),
        passes=carry.passes + spent,
        peak=_trees.norm(inner.peak),
    )


def advance(job: Job, carry: Carry, loops: Any, key: jax.Array) -> Carry:
    """Runs up to `loops` outer loops. `key` is apart so that a sweep's step sizes can share it."""
    running = lambda carry: carry.status == RUNNING

    def outer(tick: jax.Array, carry: Carry) -> Carry:
        point, memo, mean = survey(job, carry, job.objective.evaluate)

        def go_on(carry: Carry) -> Carry:
            loop_key = _random.fold(key, tick)
            memo, spent = job.objective.prepare(_random.fold(loop_key, -1), carry.memo)
            carry = carry._replace(memo=memo, passes=carry.passes + spent)
            context = job.objective.opening(_random.fold(loop_key, 0), carry.memo)
            inner = open_loop(job, carry, point, context)
            return close_loop(job, carry, _run_inner(job, inner, loop_key, carry.memo))

        carry = judge(job, carry, point, memo, mean)
        return _lanes.when(running(carry), go_on, carry, ledgers=True)

    tick = _lanes.highest(carry.tick)
    return _lanes.repeat(running, outer, carry, start=tick, stop=tick + loops, ledgers=True)
