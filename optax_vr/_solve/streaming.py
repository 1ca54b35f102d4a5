"""The outer loop for data on the host. It calls the same compiled pieces as `outer.advance`."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import cast

import jax
import numpy as np

from optax_vr._compiling.programs import Program
from optax_vr._core import random, trees
from optax_vr._core.types import Count, Tree
from optax_vr._curvature import probes, rule
from optax_vr._curvature.rule import Answer, Question
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._job.result import RUNNING
from optax_vr._kernels import rows, sources
from optax_vr._kernels.streamed import Source, Streamed
from optax_vr._loops import outer
from optax_vr._loops.judging import judge
from optax_vr._methods.method import Point, method_state
from optax_vr._methods.transformation import Offer
from optax_vr._solve.inner import Inner, block_place, goes_on, open_loop, run_block


def _add_mean(job: Job, total: Tree, params: Tree) -> Tree:
    part = trees.scale(job.objective.share, job.objective.evaluate(params, ())[:2])
    return part if total is None else trees.add(total, part)


def _judge(job: Job, _: None, carry: Carry, point: Point, mean: Point | None) -> Tree:
    return judge(job, carry, point, (), mean)


@dataclasses.dataclass(frozen=True)
class _OnChunk:
    probe: Callable[..., Tree]

    def __call__(self, job: Job, total: Tree, args: Tree, chunk: Tree) -> Tree:
        return self.probe(job.with_data(chunk), total, *args)


def _settle(job: Job, _: None, carry: Carry, asked: Question, found: Answer) -> Carry:
    return rule.settle(carry, asked, found)


def _draw(job: Job, _: None, key: jax.Array, number: jax.Array, block: Count) -> Tree:
    """The rows of a block and its number of steps; and the rows of the loop's first update."""
    objective, loop_key = job.objective, random.fold(key, number)
    epoch_key, first, steps = block_place(job, loop_key, block)
    opening = objective.draw(epoch_key, objective.epoch - 1, 1, ())[0]
    return objective.draw(epoch_key, first, objective.block_steps, ()), steps, opening


def _open(job: Job, _: None, carry: Carry, offered: Offer, batch: Tree, sample: Tree) -> Tree:
    job = job if sample is None else job.with_data(sample)
    inner = open_loop(job, carry, offered, job.objective.minibatch(batch, ()))
    return inner, inner.unfinished


def _run_block(job: Job, inner: Inner, block: Tree, steps: Count) -> Tree:
    after = run_block(job, inner, block, steps, ())
    return after, goes_on(inner, after)


def _close(job: Job, _: None, carry: Carry, inner: Inner) -> Carry:
    return outer.close_loop(job, carry, inner)


class Stream:
    def __init__(self, program: Program, job: Job, source: Source) -> None:
        self.program, self.job, self.source = program, job, source
        self.objective = cast(Streamed, job.objective)

    def advance(self, carry: Carry, until: np.int32) -> Carry:
        for _ in range(int(carry.loops_opened), until):
            sample = self._sample(carry)
            evaluate = functools.partial(self._evaluate, sample)
            point, _, mean = outer.evaluate_candidate(self.job, carry, evaluate)
            carry, offered, asked = self.program(_judge, None, carry, point, mean)
            if asked is not None and asked.due:
                found = rule.answer_on_host(self.job, asked, self._probe)
                carry = self.program(_settle, None, carry, asked, found)
            if carry.status != RUNNING:
                break
            held = sample and jax.tree.map(rows.to_device, sample.arrays)
            inner, going = self.program(_open, None, carry, offered, self._opening(carry), held)
            # The host cuts the next block while the device works on the last.
            length = int(method_state(inner.state).loop.length)
            for block, steps in self._blocks(carry, length) if going else ():
                if not going:
                    break
                inner, going = self.program(_run_block, inner, block, np.int32(steps))
            carry = self.program(_close, None, carry, inner)
        return carry

    def _sample(self, carry: Carry) -> sources.Selection | None:
        """For a method that measures on rows. They are picked up during the full gradient."""
        if not self.job.gives_sample:
            return None
        rng = np.random.default_rng([*np.asarray(carry.key), int(carry.loops_opened), 1])
        return sources.Selection(self.source.sample, self.source.n, self.objective.sample_rows, rng)

    def _over_chunks(
        self, add: Callable[..., Tree], *args: Tree, sample: sources.Selection | None = None
    ) -> Tree:
        total: Tree = None
        for chunk in self.source.chunks(self.objective.stream_rows):
            if sample is not None:
                sample.read(chunk)
            chunk = jax.tree.map(rows.to_device, chunk)
            total = self.program(_OnChunk(add), jax.block_until_ready(total), args, chunk)
        return total

    def _evaluate(self, sample: sources.Selection | None, params: Tree, cache: Tree) -> Tree:
        return *self._over_chunks(_add_mean, params, sample=sample), cache

    def _probe(self, probe: Callable[..., Tree], *args: Tree) -> Tree:
        if probe in (probes.sketch, probes.full_product):
            return self._over_chunks(probe, *args)
        return self.program(probe, None, *args)

    def _opening(self, carry: Carry) -> Tree:
        if isinstance(self.source, sources.Batches):
            return self.objective.data
        drawn = self.program(_draw, None, carry.key, carry.loops_opened, np.int32(0))[2]
        return sources.take(self.source.arrays, np.asarray(drawn))

    def _blocks(self, carry: Carry, length: int) -> Iterator[tuple[Tree, int]]:
        """Stacked minibatches without end, and how many of each stack to use."""
        objective, source = self.objective, self.source
        if isinstance(source, sources.Mapped):
            for number in itertools.count():
                drawn, steps, _ = self.program(
                    _draw, None, carry.key, carry.loops_opened, np.int32(number)
                )
                yield sources.take(source.arrays, np.asarray(drawn)), int(steps)
        rng = np.random.default_rng([*np.asarray(carry.key), int(carry.loops_opened)])
        shape = (objective.block_steps, objective.batch_size)
        # A loop shorter than an epoch takes its share of every chunk, not just the first chunks.
        rate, owed = min(length / objective.n, 1 / objective.batch_size), 0.5
        while True:
            for chunk in source.chunks(objective.stream_rows):
                size = rows.count(chunk)
                steps, owed = divmod(owed + rate * size, 1)
                shuffled = objective.sampling == "shuffle"
                drawn = (
                    np.resize(rng.permutation(size), shape)
                    if shuffled
                    else rng.integers(size, size=shape)
                )
                if steps:
                    yield sources.take(chunk, drawn), min(int(steps), shape[0])
