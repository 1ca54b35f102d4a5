"""The compiled outer and inner loops."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._contract.method import Point, find_loops, find_method_state
from optax_vr._contract.transformation import Context, Phase
from optax_vr._core import lanes, random, trees
from optax_vr._core.trees import Tree
from optax_vr._job.job import Carry, Job, start
from optax_vr._job.result import RUNNING
from optax_vr._loops import line_searches
from optax_vr._loops.judging import judge, next_mean
from optax_vr._stopping import rule
from optax_vr._stopping.rule import Answer, Question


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
        at = trees.cast_like(next_mean(carry), carry.params)
        mean = Point(at, *evaluate(at, carry.memo)[:2])
    return Point(carry.params, value, grad), memo, mean


def open_loop(job: Job, carry: Carry, point: Point, context: Context) -> Inner:
    """The update that takes the snapshot."""
    grads = trees.cast_like(point.grad, point.params)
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
        inner = lanes.repeat(early, functools.partial(step, Phase.EARLY_STEP), inner, stop=steps)
        late = lambda inner: inner.unfinished & find_method_state(inner.state).switched
    else:
        late = lambda inner: inner.unfinished
    return lanes.repeat(late, functools.partial(step, Phase.STEP), inner, stop=steps)


def block_place(job: Job, key: jax.Array, block: Any) -> tuple[jax.Array, Any, Any]:
    """The key of the block's epoch, its first step within that epoch, and its number of steps."""
    epoch, steps = job.objective.epoch, job.objective.block_steps
    per_epoch = -(-epoch // steps)
    first = block % per_epoch * steps
    return random.fold(key, block // per_epoch), first, jnp.minimum(steps, epoch - first)


def _run_inner(job: Job, inner: Inner, key: jax.Array, memo: Any) -> Inner:
    def block(j: jax.Array, carry: tuple[Inner, jax.Array]) -> tuple[Inner, jax.Array]:
        epoch_key, first, steps = block_place(job, key, j)
        drawn = job.objective.draw(epoch_key, first, job.objective.block_steps, memo)
        after = run_block(job, carry[0], drawn, steps, memo)
        return after, goes_on(carry[0], after)

    return lanes.repeat(lambda carry: carry[1], block, (inner, inner.unfinished))[0]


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
        peak=trees.norm(inner.peak),
    )


class Pause(NamedTuple):
    """Lets the compiled loop hand a question of the stopping rule to the host, and go on after."""

    judged: jax.Array  # the carry's point has been judged, and its loop is yet to open
    point: Point
    asked: Question


Held = tuple[Carry, Pause | None]


def begin(job: Job, _: None, params: Tree, key: jax.Array, tol: Any) -> Held:
    carry = start(job, None, params, key, tol)
    if not job.default_tol:
        return carry, None
    value, grad, _ = jax.eval_shape(job.objective.evaluate, carry.params, carry.memo)
    point = Point(carry.params, *optax.tree.zeros_like((value, grad)))
    return carry, Pause(jnp.array(False), point, rule.no_question(carry))


def _running(carry: Carry) -> jax.Array:
    return carry.status == RUNNING


def _look(job: Job, carry: Carry) -> tuple[Carry, Point, Question | None]:
    point, memo, mean = survey(job, carry, job.objective.evaluate)
    carry, asked = judge(job, carry, point, memo, mean)
    if asked is not None:
        carry, asked = rule.try_bound(job, carry, asked)
    return carry, point, asked


def _outer_loop(job: Job, key: jax.Array, wanted: jax.Array, carry: Carry, point: Point) -> Carry:
    def go_on(carry: Carry) -> Carry:
        memo, spent = job.objective.prepare(random.fold(key, -1), carry.memo)
        carry = carry._replace(memo=memo, passes=carry.passes + spent)
        inner = open_loop(job, carry, point, job.objective.opening(random.fold(key, 0), memo))
        return close_loop(job, carry, _run_inner(job, inner, key, memo))

    return lanes.when(wanted, go_on, carry, ledgers=True)


def advance(job: Job, carry: Carry, until: Any, key: jax.Array) -> Carry:
    """Runs outer loops up to a tick. `key` is apart so that a sweep's step sizes can share it."""

    def outer(tick: jax.Array, carry: Carry) -> Carry:
        carry, point, asked = _look(job, carry)
        if asked is not None:
            carry = rule.settle(carry, asked, rule.answer_compiled(job, carry, asked))
        return _outer_loop(job, random.fold(key, tick), _running(carry), carry, point)

    first = lanes.highest(carry.tick)
    return lanes.repeat(_running, outer, carry, start=first, stop=until, ledgers=True)


def advance_or_pause(job: Job, held: Held, until: Any, key: jax.Array, found: Answer) -> Held:
    """`advance`, but all lanes return as soon as one has a question. `found` answers the last."""
    carry, pause = held
    if pause is None:
        return advance(job, carry, until, key), None
    carry = rule.settle(carry, pause.asked, found)
    pause = pause._replace(asked=pause.asked._replace(due=jnp.zeros_like(pause.asked.due)))

    def look(held: tuple[Carry, Pause]) -> tuple[Carry, Pause]:
        carry, point, asked = _look(job, held[0])
        assert asked is not None
        return carry, Pause(
            held[1].judged, point, asked._replace(due=asked.due & _running(held[0]))
        )

    def outer(tick: jax.Array, held: tuple[Carry, Pause]) -> tuple[Carry, Pause]:
        carry, pause = lanes.when(~held[1].judged, look, held)
        waiting, loop_key = lanes.highest(pause.asked.due), random.fold(key, tick)
        carry = _outer_loop(job, loop_key, _running(carry) & ~waiting, carry, pause.point)
        return carry, pause._replace(judged=waiting)

    free = lambda held: _running(held[0]) & ~lanes.highest(held[1].asked.due)
    first = lanes.highest(carry.tick)
    return lanes.repeat(free, outer, (carry, pause), start=first, stop=until, ledgers=True)
