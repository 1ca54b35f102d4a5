"""The two ways to take a run to its end: a loop at a time on the host, or in compiled slices.

Under the user's own `jit` the whole run is a single slice, `runner.advance(run, UNBOUNDED)`.
"""

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from optax_vr._src.runner.carry import MOST_LOOPS, Run
from optax_vr._src.runner.outer import Runner
from optax_vr._src.utils import devices

Watcher: TypeAlias = Callable[[Run], Run | None]  # It may give another run to go on with.

# A slice is compiled for a history of so many entries, and again each time that grows eightfold.
FIRST_ROOM, _ROOM_GROWTH = 1024, 8
_SLICE_SECONDS = 0.5
_FLAGS = ("status", "loops_opened", "outer", "grad_norm")
_MOST_GROWTH = 64  # of the number of loops, from one slice to the next


def _watched(run: Run, watchers: Sequence[Watcher]) -> Run:
    for watch in watchers:
        run = watch(run) or run
    return run


def on_host(runner: Runner, run: Run, watchers: Sequence[Watcher] = ()) -> Run:
    """Runs the outer loop in Python. The watchers see the run after each loop."""
    while run.running or run.due:
        if runner.plan.grows:
            run = run.with_room(runner.plan.room(run.carry.outer))
        run = _watched(runner.advance(run, np.int32(int(run.carry.loops_opened) + 1)), watchers)
    return run


@dataclasses.dataclass
class Pace:
    """The number of loops in the next slice. The clock decides this, and nothing else."""

    loops: int = 1
    most: int = MOST_LOOPS

    def note(self, loops: int, seconds: float) -> None:
        growth = min(_SLICE_SECONDS / max(seconds, 1e-6), _MOST_GROWTH)
        self.loops = min(max(1, int(loops * growth)), self.most)


def in_slices(
    advance: Callable[[Run, np.int32], Run],
    run: Run,
    *,
    check: Callable[[Run], Run] | None = None,
    watchers: Sequence[Watcher] = (),
    pace: Pace | None = None,
    until: int = MOST_LOOPS,
) -> Run:
    """Runs a compiled outer loop for half a second at a time, so that the host can act between.

    The history's room follows the loops that have run, so no budget is compiled in.

    Args:
      advance: `Runner.advance`, compiled.
      run: where it stands. Any leading axes are a sweep's.
      check: makes the checks that are due, if `advance` leaves those to the host.
      watchers: they see the run after each slice and each check.
      pace: the length of the slices, to carry from one call to the next.
      until: it returns once so many loops have opened.
    """
    pace = pace or Pace()
    while True:
        if check is not None and np.any(run.due):
            run = _watched(with_flags_fetched(check(run)), watchers)
        first, entry = int(np.max(run.carry.loops_opened)), int(np.max(run.carry.outer))
        if first >= until or not np.any(run.running | run.due):
            return run
        room = FIRST_ROOM
        while entry + 1 >= room:
            room *= _ROOM_GROWTH
        last = min(until, first + min(pace.loops, room - 1 - entry))
        began = time.perf_counter()
        run = with_flags_fetched(advance(run.with_room(room), np.int32(last)))
        pace.note(int(np.max(run.carry.loops_opened)) - first, time.perf_counter() - began)
        run = _watched(run, watchers)


def with_flags_fetched(run: Run) -> Run:
    """The host needs only a few numbers of each lane between slices, so the rest stays put."""
    if devices.on_cpu():
        return devices.fetched(run)
    flags = {name: getattr(run.carry, name) for name in _FLAGS}
    flags, due = devices.fetched((flags, run.due))
    return run._replace(carry=run.carry._replace(**flags), due=due)
