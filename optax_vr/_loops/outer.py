"""The outer loop: evaluate the candidate, judge it, and run an inner loop from the snapshot."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_vr._core import control, random, trees
from optax_vr._core.types import Count, Tree
from optax_vr._curvature import rule
from optax_vr._curvature.rule import Question
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._job.result import RUNNING
from optax_vr._loops.judging import judge, next_mean
from optax_vr._methods.method import Point, method_state
from optax_vr._methods.transformation import Offer
from optax_vr._solve.inner import Inner, open_loop, run_loop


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
    share = job.objective.passes(job.objective.batch_size, dtype)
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


def running(carry: Carry) -> jax.Array:
    return carry.status == RUNNING


def look(job: Job, carry: Carry) -> tuple[Carry, Offer, Question | None]:
    point, cache, mean = evaluate_candidate(job, carry, job.objective.evaluate)
    carry, offered, asked = judge(job, carry, point, cache, mean)
    if asked is not None:
        carry, asked = rule.try_bound(job, carry, asked)
    return carry, offered, asked


def outer_loop(
    job: Job,
    key: jax.Array,
    wanted: jax.Array,
    carry: Carry,
    offered: Offer,
    plainly: bool = False,
) -> Carry:
    def go_on(carry: Carry) -> Carry:
        cache, spent = job.objective.prepare(random.fold(key, -1), carry.cache)
        carry = carry._replace(cache=cache, passes=carry.passes + spent)
        context = job.objective.opening(random.fold(key, 0), cache)
        inner = open_loop(job, carry, offered, context._replace(plainly=plainly))
        if not job.only_opens(carry.state, carry.params):
            inner = run_loop(job, inner, key, cache)
        return close_loop(job, carry, inner)

    return control.when(wanted, go_on, carry, mask_all=True)


def advance(job: Job, carry: Carry, until: Count, key: jax.Array) -> Carry:
    """Runs until so many loops have opened. `key` is apart, for a sweep's step sizes to share."""

    def outer(number: jax.Array, carry: Carry) -> Carry:
        carry, offered, asked = look(job, carry)
        if asked is not None:
            carry = rule.settle(carry, asked, rule.answer_compiled(job, carry, asked))
        return outer_loop(job, random.fold(key, number), running(carry), carry, offered)

    first = control.highest(carry.loops_opened)
    return control.repeat(running, outer, carry, start=first, stop=until, mask_all=True)
