"""The outer loop for data on the host. It calls the same compiled pieces as `loops.advance`."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np

from optax_vr._compiling.programs import Program
from optax_vr._contract.method import Point, find_loops
from optax_vr._contract.transformation import Context
from optax_vr._core import random, trees
from optax_vr._core.trees import Tree
from optax_vr._data import rows, sources
from optax_vr._data.objective import Objective, choose_batch_size
from optax_vr._job.job import Carry, Job
from optax_vr._job.result import RUNNING
from optax_vr._loops import outer
from optax_vr._loops.judging import judge
from optax_vr._stopping import probes, rule
from optax_vr._stopping.rule import Answer, Question

Source = sources.Mapped | sources.Batches


@dataclasses.dataclass(frozen=True)
class Streamed(Objective):
    """`data` is only the first minibatch, and the host draws rows where others draw indices."""

    stream_rows: int  # per chunk

    @property
    def block_steps(self) -> int:
        return min(self.stream_rows // self.batch_size, self.epoch)

    @property
    def rows_at_once(self) -> int:
        return self.stream_rows

    @property
    def share(self) -> float:
        return rows.count(self.data) / self.n

    def minibatch(self, drawn: Tree, memo: Any) -> Context:
        return Context(self.value_fn(drawn))

    def opening(self, key: jax.Array, memo: Any) -> Context:
        return self.minibatch(self.data, memo)


def streamed(
    loss: Any, source: Source, batch_size: Any, sampling: str, chunk_size: Any
) -> Streamed:
    batch_size = choose_batch_size(batch_size, source.n)
    # Whole cache lines of rows keep a mapped file's chunks aligned.
    size = chunk_size or -(-sources.CHUNK_BYTES // sources.row_bytes(source.sample) // 64) * 64
    first = jax.tree.map(np.array, next(source.chunks(batch_size)))
    size = min(max(size, batch_size), source.n)
    return Streamed(loss, jax.device_put(first), source.n, batch_size, sampling, None, None, size)


def _add_mean(job: Job, total: Tree, params: Tree) -> Tree:
    part = trees.scale(job.objective.share, job.objective.evaluate(params, ())[:2])
    return part if total is None else trees.add(total, part)


def _judge(job: Job, _: None, carry: Carry, point: Point, mean: Point | None) -> Tree:
    return judge(job, carry, point, (), mean)


@dataclasses.dataclass(frozen=True)
class _OnChunk:
    probe: Callable[..., Any]

    def __call__(self, job: Job, total: Tree, args: Tree, chunk: Tree) -> Tree:
        return self.probe(job.with_data(chunk), total, *args)


def _settle(job: Job, _: None, carry: Carry, asked: Question, found: Answer) -> Carry:
    return rule.settle(carry, asked, found)


def _draw(job: Job, _: None, key: jax.Array, tick: jax.Array, block: Any) -> Tree:
    """The rows of a block and its number of steps; and the rows of the loop's first update."""
    objective, loop_key = job.objective, random.fold(key, tick)
    epoch_key, first, steps = outer.block_place(job, loop_key, block)
    opening = objective.draw(epoch_key, objective.epoch - 1, 1, ())[0]
    return objective.draw(epoch_key, first, objective.block_steps, ()), steps, opening


def _open(job: Job, _: None, carry: Carry, point: Point, batch: Tree) -> Tree:
    inner = outer.open_loop(job, carry, point, job.objective.minibatch(batch, ()))
    return inner, inner.unfinished


def _run_block(job: Job, inner: outer.Inner, block: Tree, steps: Any) -> Tree:
    after = outer.run_block(job, inner, block, steps, ())
    return after, outer.goes_on(inner, after)


def _close(job: Job, _: None, carry: Carry, inner: outer.Inner) -> Carry:
    return outer.close_loop(job, carry, inner)


class Stream:
    def __init__(self, program: Program, job: Job, source: Source) -> None:
        self.program, self.job, self.source = program, job, source
        self.objective = cast(Streamed, job.objective)

    def advance(self, carry: Carry, until: np.int32) -> Carry:
        for _ in range(int(carry.tick), until):
            point, _, mean = outer.survey(self.job, carry, self._evaluate)
            carry, asked = self.program(_judge, None, carry, point, mean)
            if asked is not None and asked.due:
                found = rule.answer_on_host(self.job, asked, self._probe)
                carry = self.program(_settle, None, carry, asked, found)
            if carry.status != RUNNING:
                break
            inner, going = self.program(_open, None, carry, point, self._opening(carry))
            # The host cuts the next block while the device works on the last.
            length = int(find_loops(inner.state)[0].length)
            for block, steps in self._blocks(carry, length) if going else ():
                if not going:
                    break
                inner, going = self.program(_run_block, inner, block, np.int32(steps))
            carry = self.program(_close, None, carry, inner)
        return carry

    def _over_chunks(self, add: Any, *args: Any) -> Any:
        total: Any = None
        for chunk in self.source.chunks(self.objective.stream_rows):
            chunk = jax.tree.map(rows.to_device, chunk)
            total = self.program(_OnChunk(add), jax.block_until_ready(total), args, chunk)
        return total

    def _evaluate(self, params: Tree, memo: Any) -> Tree:
        return *self._over_chunks(_add_mean, params), memo

    def _probe(self, probe: Callable[..., Any], *args: Any) -> Any:
        if probe in (probes.sketch, probes.full_product):
            return self._over_chunks(probe, *args)
        return self.program(probe, None, *args)

    def _opening(self, carry: Carry) -> Tree:
        if isinstance(self.source, sources.Batches):
            return self.objective.data
        drawn = self.program(_draw, None, carry.key, carry.tick, np.int32(0))[2]
        return sources.take(self.source.arrays, np.asarray(drawn))

    def _blocks(self, carry: Carry, length: int) -> Iterator[tuple[Tree, int]]:
        """Stacked minibatches without end, and how many of each stack to use."""
        objective, source = self.objective, self.source
        if isinstance(source, sources.Mapped):
            for number in itertools.count():
                drawn, steps, _ = self.program(_draw, None, carry.key, carry.tick, np.int32(number))
                yield sources.take(source.arrays, np.asarray(drawn)), int(steps)
        rng = np.random.default_rng([*np.asarray(carry.key), int(carry.tick)])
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
