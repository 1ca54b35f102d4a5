"""An inner loop over rows that stay on the host, which hands over many minibatches at a time."""

import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np

from optax_vr._solver.data import rows, sources
from optax_vr._solver.data.sources import Source
from optax_vr._solver.job.job import Job
from optax_vr._solver.kernels.streamed import StreamedKernels
from optax_vr._solver.running.backends import CompiledLoops, traced_loops
from optax_vr._src.runner.backend import Ended, Review
from optax_vr._src.runner.inner import Inner
from optax_vr._src.sampling import Drawn
from optax_vr._src.utils import random
from optax_vr._src.utils.types import Array, Count, Data, Point, State


def _draw(job: Job, key: Array, number: Count) -> tuple[tuple[Drawn, Array], Drawn]:
    return job.objective.draw_steps(key, number), job.objective.draw_opening(key)


def _open(job: Job, state: State, point: Point, drawn: Drawn, sample: Data) -> tuple[Inner, Array]:
    loops = traced_loops(job if sample is None else job.with_data(sample))
    opened = loops.open(state, point, drawn)
    return opened, ~loops.loop(opened.state).ended


def _run_steps(job: Job, carry: Inner, drawn: Drawn, steps: Count) -> tuple[Inner, Array]:
    return traced_loops(job).run_steps(carry, drawn, steps)


def _close(job: Job, carry: Inner) -> Ended:
    return traced_loops(job).close(carry)


def _read(source: sources.Mapped, drawn: Drawn) -> Drawn:
    return drawn._replace(rows=sources.take(source.arrays, np.asarray(drawn.rows)))


class StreamedLoops(CompiledLoops):
    def __init__(self, job: Job, kernels: StreamedKernels, source: Source) -> None:
        super().__init__(job, kernels)
        self.source = source

    @functools.cached_property
    def _sample(self) -> Data:
        """The rows that a method may measure its preconditioner on."""
        if not self.job.offer.measures_rows or self.job.constrained:
            return None
        return jax.tree.map(
            rows.to_device, sources.sample(self.source, self.job.objective.rows_at_once)
        )

    def run_loop(
        self, state: State, point: Point, review: Review, key: Array, number: Count
    ) -> Ended:
        rng, key = np.random.default_rng([*key, int(number)]), random.fold(key, number)
        opening = Drawn(self.job.objective.data)
        if isinstance(self.source, sources.Mapped):
            opening = _read(self.source, self.call(_draw, key, np.int32(0))[1])
        carry, going = self.call(_open, state, point, opening, self._sample, donate=True)
        length = int(self.loop(carry.state).length)
        # The host reads the next rows while the device works on the last.
        for drawn, steps in self._draws(key, rng, length) if going else ():
            if not going:
                break
            carry, going = self.call(_run_steps, carry, drawn, np.int32(steps), donate=True)
        return self.on_host(self.call(_close, carry))

    def _draws(
        self, key: Array, rng: np.random.Generator, length: int
    ) -> Iterator[tuple[Drawn, int]]:
        """Stacks of minibatches without end, and how many of each stack to use."""
        objective, source = self.job.objective, self.source
        if isinstance(source, sources.Mapped):
            for number in itertools.count():
                drawn, steps = self.call(_draw, key, np.int32(number))[0]
                yield _read(source, drawn), int(steps)
        shape = (objective.steps_per_draw, objective.batch_size)
        # A loop shorter than an epoch takes its share of every chunk, not just the first chunks.
        rate, owed = min(length / objective.n, 1 / objective.batch_size), 0.5
        while True:
            for chunk in source.chunks(objective.rows_at_once):
                size = rows.count(chunk)
                steps, owed = divmod(owed + rate * size, 1)
                if objective.sampling == "shuffle":
                    indices = np.resize(rng.permutation(size), shape)
                else:
                    indices = rng.integers(size, size=shape)
                if steps:
                    yield Drawn(sources.take(chunk, indices)), min(int(steps), shape[0])
