"""The outer loop: evaluate the candidate, judge it, and run an inner loop from the snapshot."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._contract.method import Point, method_state
from optax_vr._contract.transformation import Offer
from optax_vr._core import lanes, random, trees
from optax_vr._core.types import Count, Scalar, Tree
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._job.result import RUNNING
from optax_vr._loops.inner import Inner, open_loop, run_loop
from optax_vr._loops.judging import judge, next_mean
from optax_vr._loops.start import start
from optax_vr._stopping import rule
from optax_vr._stopping.rule import Answer, Question


def evaluate_candidate(
    job: Job, carry: Carry, evaluate: Callable[[Tree, Tree], tuple[jax.Array, Tree, Tree]]
) -> tuple[Point, Tree, Point | None]:
    """Evaluates the next snapshot, and the mean of snapshots if that is the output."""
    value, grad, cache = evaluate(carry.params, carry.cache)
    mean = None
    if job.average:
        at = trees.cast_like(next_mean(carry), carry.params)
        mean = Point(at, *evaluate(at, carry.cache)[:2])
    return Point(carry.params, value, grad), cache, mean


def close_loop(job: Job, carry: Carry, inner: Inner) -> Carry:
    loop, dtype = method_state(inner.state).loop, carry.passes.dtype
    share = job.objective.batch_size / job.objective.n
    evaluations = loop.evaluations if inner.trials is None else loop.evaluations + inner.trials
    spent = carry.loop.uses_snapshots.astype(dtype) + share * evaluations.astype(dtype)
    return carry._replace(
        params=inner.params,
        state=inner.state,
        mean=next_mean(carry) if job.average else None,
        loops_opened=carry.loops_opened + 1,
        outer=carry.outer + (~loop.probing).astype(jnp.int32),
        passes=carry.passes + spent,
        max_norm=trees.norm(inner.largest),
    )


class Pause(NamedTuple):
    """Lets the compiled loop hand a question of the stopping rule to the host, and go on after."""

    judged: jax.Array  # the carry's point has been judged, and its loop is yet to open
    offered: Offer
    asked: Question


Held = tuple[Carry, Pause | None]


def begin(job: Job, params: Tree, key: jax.Array, tol: Scalar | None) -> Held:
    carry = start(job, params, key, tol)
    if not job.default_tol:
        return carry, None
    point = lambda: evaluate_candidate(job, carry, job.objective.evaluate)[0]
    offered = jax.eval_shape(lambda: job.offer(carry.state, key, point()))
    return carry, Pause(jnp.array(False), optax.tree.zeros_like(offered), rule.no_question(carry))


def _running(carry: Carry) -> jax.Array:
    return carry.status == RUNNING


def _look(job: Job, carry: Carry) -> tuple[Carry, Offer, Question | None]:
    point, cache, mean = evaluate_candidate(job, carry, job.objective.evaluate)
    carry, offered, asked = judge(job, carry, point, cache, mean)
    if asked is not None:
        carry, asked = rule.try_bound(job, carry, asked)
    return carry, offered, asked


def _outer_loop(job: Job, key: jax.Array, wanted: jax.Array, carry: Carry, offered: Offer) -> Carry:
    def go_on(carry: Carry) -> Carry:
        cache, spent = job.objective.prepare(random.fold(key, -1), carry.cache)
        carry = carry._replace(cache=cache, passes=carry.passes + spent)
        inner = open_loop(job, carry, offered, job.objective.opening(random.fold(key, 0), cache))
        return close_loop(job, carry, run_loop(job, inner, key, cache))

    return lanes.when(wanted, go_on, carry, mask_all=True)


def advance(job: Job, carry: Carry, until: Count, key: jax.Array) -> Carry:
    """Runs until so many loops have opened. `key` is apart, for a sweep's step sizes to share."""

    def outer(number: jax.Array, carry: Carry) -> Carry:
        carry, offered, asked = _look(job, carry)
        if asked is not None:
            carry = rule.settle(carry, asked, rule.answer_compiled(job, carry, asked))
        return _outer_loop(job, random.fold(key, number), _running(carry), carry, offered)

    first = lanes.highest(carry.loops_opened)
    return lanes.repeat(_running, outer, carry, start=first, stop=until, mask_all=True)


def advance_or_pause(job: Job, held: Held, until: Count, key: jax.Array, found: Answer) -> Held:
    """`advance`, but all lanes return as soon as one has a question. `found` answers the last."""
    carry, pause = held
    if pause is None:
        return advance(job, carry, until, key), None
    carry = rule.settle(carry, pause.asked, found)
    pause = pause._replace(asked=pause.asked._replace(due=jnp.zeros_like(pause.asked.due)))

    def look(held: tuple[Carry, Pause]) -> tuple[Carry, Pause]:
        carry, offered, asked = _look(job, held[0])
        assert asked is not None
        return carry, Pause(
            held[1].judged, offered, asked._replace(due=asked.due & _running(held[0]))
        )

    def outer(number: jax.Array, held: tuple[Carry, Pause]) -> tuple[Carry, Pause]:
        carry, pause = lanes.when(~held[1].judged, look, held)
        waiting, loop_key = lanes.highest(pause.asked.due), random.fold(key, number)
        carry = _outer_loop(job, loop_key, _running(carry) & ~waiting, carry, pause.offered)
        return carry, pause._replace(judged=waiting)

    free = lambda held: _running(held[0]) & ~lanes.highest(held[1].asked.due)
    first = lanes.highest(carry.loops_opened)
    return lanes.repeat(free, outer, (carry, pause), start=first, stop=until, mask_all=True)
