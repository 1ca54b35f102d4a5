"""The inner loop: a `while_loop` of steps, over blocks of minibatches drawn ahead."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, random, trees
from optax_vr._core.types import Count, Tree
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._kernels import rows
from optax_vr._methods.method import Context, Phase, method_state
from optax_vr._methods.transformation import Offer, Request
from optax_vr._solve import line_searches


class Inner(NamedTuple):
    """The inner loop's carry. The accumulator and the termination ratio are in the state."""

    params: Tree
    state: Tree
    largest: Tree  # each parameter's largest absolute value so far, NaN aside
    trials: jax.Array | None  # evaluations by Optax's line searches, if the chain has any

    @property
    def unfinished(self) -> jax.Array:
        return ~method_state(self.state).loop.ended


def open_loop(job: Job, carry: Carry, offered: Offer, context: Context) -> Inner:
    """The update that takes the snapshot."""
    point, trials = offered.point, None
    context = context._replace(value=point.value, phase=Phase.MAIN)
    searching = line_searches.present(carry.state)
    corrected = searching and job.anchor(carry.state) is not None
    if corrected:
        context = line_searches.corrected(context, point)
        context = context._replace(value=context.value_fn(point.params))
    grads = trees.cast_like(point.grad, point.params)
    params, state = job.update(Request(context, offered), grads, carry.state, carry.params)
    if searching:  # the correction has cost a gradient and a loss
        trials = line_searches.trials(state) + 2 if corrected else jnp.int32(0)
    return Inner(params, state, jax.tree.map(jnp.abs, params), trials)


def _step(job: Job, context: Context, inner: Inner) -> Inner:
    anchor, trials = job.anchor(inner.state), inner.trials
    if anchor is not None and trials is not None:
        context = line_searches.corrected(context, anchor)
    evaluate = jax.value_and_grad(context.value_fn)
    if job.paired and anchor is not None and trials is None:
        both = jax.vmap(evaluate)(
            jax.tree.map(lambda *x: jnp.stack(x), inner.params, anchor.params)
        )
        value, grads = jax.tree.map(lambda x: x[0], both)
        context = context._replace(snapshot_grad=jax.tree.map(lambda x: x[1], both[1]))
    else:
        value, grads = evaluate(inner.params)
    request = Request(context._replace(value=value))
    params, state = job.update(request, grads, inner.state, inner.params)
    trials = None if trials is None else trials + line_searches.trials(state)
    raised = lambda largest, x: jnp.where(jnp.abs(x) > largest, jnp.abs(x), largest)
    return Inner(params, state, jax.tree.map(raised, inner.largest, params), trials)


def run_block(job: Job, inner: Inner, drawn: Tree, steps: Count, cache: Tree) -> Inner:
    """Takes a step for each of the first `steps` minibatches drawn, unless the loop ends."""

    def step(phase: Phase, i: jax.Array, inner: Inner) -> Inner:
        pick = lambda x: jax.lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False)
        own, data = jax.tree.map(pick, drawn), job.objective.data

        def on(data: Tree, inner: Inner) -> Inner:
            context = job.with_data(data).objective.minibatch(own, cache)
            return _step(job, context._replace(phase=phase), inner)

        if (long := rows.overflows(data, own)) is None:
            return on(data, inner)
        roomy, tight = (functools.partial(on, x) for x in (data, rows.tightened(data)))
        return jax.lax.cond(control.highest(long), roomy, tight, inner)

    def wants(phase: Phase, inner: Inner) -> jax.Array:
        if (first := job.in_first_phase(inner.state)) is None:
            return inner.unfinished
        return inner.unfinished & (first if phase is Phase.FIRST else ~first)

    for phase in [Phase.MAIN] if job.in_first_phase(inner.state) is None else Phase:
        wanted, change = functools.partial(wants, phase), functools.partial(step, phase)
        inner = control.repeat(wanted, change, inner, stop=steps)
    return inner


def block_place(job: Job, key: jax.Array, block: Count) -> tuple[jax.Array, Count, jax.Array]:
    """The key of the block's epoch, its first step within that epoch, and its number of steps."""
    epoch, steps = job.objective.epoch, job.objective.block_steps
    per_epoch = -(-epoch // steps)
    first = block % per_epoch * steps
    return random.fold(key, block // per_epoch), first, jnp.minimum(steps, epoch - first)


def run_loop(job: Job, inner: Inner, key: jax.Array, cache: Tree) -> Inner:
    def block(j: jax.Array, carry: tuple[Inner, jax.Array]) -> tuple[Inner, jax.Array]:
        epoch_key, first, steps = block_place(job, key, j)
        drawn = job.objective.draw(epoch_key, first, job.objective.block_steps, cache)
        after = run_block(job, carry[0], drawn, steps, cache)
        return after, goes_on(carry[0], after)

    return control.repeat(lambda carry: carry[1], block, (inner, inner.unfinished))[0]


def goes_on(before: Inner, after: Inner) -> jax.Array:
    """A wrapper such as `apply_if_finite` may refuse every step; the loop must still end."""
    return after.unfinished & (
        method_state(after.state).loop.step > method_state(before.state).loop.step
    )
