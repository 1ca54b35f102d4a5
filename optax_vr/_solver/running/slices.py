"""Runs a compiled outer loop in slices, between which the host can act, or be interrupted.

The history's room follows the loops run, so that no budget is compiled in.
"""

import dataclasses
import time
from collections.abc import Callable

import jax
import numpy as np

from optax_vr._solver.running.loop import UNBOUNDED
from optax_vr._solver.running.stopping import Run

FIRST_ROOM, _GROWTH = 1024, 8  # each growth compiles the loop again
LOOP_PASSES = 3  # about, in an outer loop
_SECONDS, _MOST_GROWTH = 0.5, 64  # of a slice; and of its loops, from one slice to the next


def with_room(run: Run, entries: int) -> Run:
    return run._replace(carry=run.carry.with_room(entries))


@dataclasses.dataclass
class Slices:
    """Leading axes of a run are a sweep's. The clock decides where slices end, and nothing else."""

    loops: int = 1

    def __call__(
        self, advance: Callable[[Run, np.int32], Run], run: Run, until: int = int(UNBOUNDED)
    ) -> Run:
        first, entry, room = int(run.carry.loops_opened.max()), run.carry.outer.max(), FIRST_ROOM
        while entry + 1 >= room:
            room *= _GROWTH
        until = min(until, first + min(self.loops, room - 1 - int(entry)))
        began = time.perf_counter()
        run = jax.tree.map(_on_host, advance(with_room(run, room), np.int32(until)))
        growth = min(_SECONDS / max(time.perf_counter() - began, 1e-6), _MOST_GROWTH)
        self.loops = max(1, int((run.carry.loops_opened.max() - first) * growth))
        return run


def _on_host(x: jax.Array) -> jax.Array | np.ndarray:
    return x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else np.asarray(x)[()]
