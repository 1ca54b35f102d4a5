"""Spreads a sweep's groups of lanes over a CPU's cores.

One program would keep to one core: a step is too short for XLA to gain by sharing it out.
"""

import dataclasses

import jax

from optax_vr._solver.compiling import options, overlap
from optax_vr._solver.compiling.programs import Program
from optax_vr._solver.sweeps import lanes, tiling
from optax_vr._solver.utils import threads
from optax_vr._src.runner.carry import Run
from optax_vr._src.utils.types import Count, Tree

_THREADS_PER_CORE = 4  # at most


def threads_for(steps: int, seeds: int, max_lanes: int) -> int:
    """A few seeds get one each, so that none is repeated to make the shares equal."""
    cores = threads.cores()
    wanted = seeds if 1 < cores <= seeds <= _THREADS_PER_CORE * cores else cores
    return max(1, min(wanted, steps * seeds, max_lanes // steps))


@dataclasses.dataclass
class Threads:
    """`lanes.advance`, with an equal share of the groups on each thread."""

    program: Program
    count: int
    _compiled: dict[tuple[int, ...], jax.stages.Compiled] = dataclasses.field(default_factory=dict)

    def __call__(self, grid: Tree, runs: Run, until: Count) -> Run:
        size = len(grid[1]) // self.count

        def arguments(i: int) -> Tree:
            own = jax.tree.map(lambda x: x[i * size : (i + 1) * size], (grid, runs))
            return self.program.numbers, *own, until

        room = runs.carry.history.shape
        if room not in self._compiled:
            traced = self.program.trace(lanes.advance, *arguments(0)[1:])
            busy = self.count >= threads.cores()
            self._compiled[room] = traced.lower().compile(options.one_core() if busy else None)
        every = map(arguments, range(self.count))
        return jax.tree.map(tiling.joined, *overlap.calls(self._compiled[room], every, self.count))
