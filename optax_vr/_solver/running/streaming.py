"""An inner loop over rows that stay on the host, which hands them over a block at a time."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from optax_vr._methods.method import Review
from optax_vr._solver.data import rows, sources
from optax_vr._solver.data.compiled import StreamedKernels
from optax_vr._solver.data.sources import Source
from optax_vr._solver.default.auto import Auto
from optax_vr._solver.job.job import Job
from optax_vr._solver.running import inner
from optax_vr._solver.running.backends import InnerLoops
from optax_vr._solver.running.inner import Ended, Inner, Stepper
from optax_vr._src.utils import random
from optax_vr._src.utils.types import Array, Count, Data, Point, State, Tree


def _draw(job: Job, key: Array, block: Count) -> Tree:
    return inner.draw_block(job.objective, key, block), inner.draw_opening(job.objective, key)


def _open(job: Job, state: State, point: Point, batch: Data, sample: Data) -> Tree:
    opened = Stepper(job if sample is None else job.with_data(sample)).open(state, point, batch)
    return opened, opened.unfinished


def _run_block(job: Job, carry: Inner, block: Data, steps: Count) -> Tree:
    return Stepper(job).run_block(carry, block, steps)


def _close(job: Job, carry: Inner) -> Ended:
    return Stepper(job).close(carry)


class StreamedLoops(InnerLoops):
    def __init__(self, job: Job, kernels: StreamedKernels, source: Source) -> None:
        super().__init__(job, kernels)
        self.source = source

    @functools.cached_property
    def _sample(self) -> Data:
        """For the default method to measure its preconditioner on."""
        if not isinstance(self.job.optimizer.outline, Auto) or self.job.constrained:
            return None
        return jax.tree.map(
            rows.to_device, sources.sample(self.source, self.job.objective.rows_at_once)
        )

    def run_loop(
        self, state: State, point: Point, review: Review, key: Array, number: Count
    ) -> Ended:
        rng, key = np.random.default_rng([*key, int(number)]), random.fold(key, number)
        batch = self.job.objective.data
        if isinstance(self.source, sources.Mapped):
            batch = sources.take(
                self.source.arrays, np.asarray(self._call(_draw, key, np.int32(0))[1])
            )
        carry, going = self._call(_open, state, point, batch, self._sample, donate=True)
        # The host cuts the next block while the device works on the last.
        for block, steps in (
            self._blocks(key, rng, int(self.loop(carry.state).length)) if going else ()
        ):
            if not going:
                break
            carry, going = self._call(_run_block, carry, block, np.int32(steps), donate=True)
        return self._fetched(self._call(_close, carry))

    def _blocks(
        self, key: Array, rng: np.random.Generator, length: int
    ) -> Iterator[tuple[Data, int]]:
        """Stacked minibatches without end, and how many of each stack to use."""
        objective, source = self.job.objective, self.source
        if isinstance(source, sources.Mapped):
            for number in itertools.count():
                drawn, steps = self._call(_draw, key, np.int32(number))[0]
                yield sources.take(source.arrays, np.asarray(drawn)), int(steps)
        shape = (objective.block_steps, objective.batch_size)
        # A loop shorter than an epoch takes its share of every chunk, not just the first chunks.
        rate, owed = min(length / objective.n, 1 / objective.batch_size), 0.5
        while True:
            for chunk in source.chunks(objective.rows_at_once):
                size = rows.count(chunk)
                steps, owed = divmod(owed + rate * size, 1)
                if objective.sampling == "shuffle":
                    drawn = np.resize(rng.permutation(size), shape)
                else:
                    drawn = rng.integers(size, size=shape)
                if steps:
                    yield sources.take(chunk, drawn), min(int(steps), shape[0])
