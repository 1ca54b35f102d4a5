"""Runs the compiled loop in slices, so that the host can interrupt, report and save."""

import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from optax_vr._job.carry import Carry
from optax_vr._job.result import RUNNING
from optax_vr._loops.outer import Held, Pause
from optax_vr._stopping.rule import Answer, Question

_SLICE_SECONDS = 0.5
_SLICE_GROWTH = 64
UNBOUNDED = np.int32(2**30)


def answering(
    advance: Callable[[Held, np.int32, Answer], Held],
    pause: Pause | None,
    answer: Callable[[tuple[int, ...], Question], Answer],
) -> Callable[[Carry, np.int32], Carry]:
    """Makes one call of `loops.advance_or_pause` and the host's `answer` for a lane's question."""

    def through(carry: Carry, until: np.int32) -> Carry:
        nonlocal pause
        found = np.zeros((len(Answer._fields), *carry.passes.shape), carry.passes.dtype)
        while True:
            carry, pause = advance((carry, pause), until, Answer(*found))
            if pause is None or not np.any(np.asarray(pause.asked.due)):
                return carry
            asked, found = jax.device_get(pause.asked), np.zeros_like(found)
            for lane in map(tuple, np.argwhere(asked.due)):
                own = jax.tree.map(lambda x, lane=lane: x[lane], asked)
                found[:, *lane] = answer(lane, own)

    return through


def drive(
    advance: Callable[[Carry, np.int32], Carry],
    carry: Carry,
    watchers: Sequence[Callable[[Carry], None]] = (),
    every: int | None = None,
) -> Carry:
    """Advances until no lane runs. Slices are `every` loops long, or about half a second.

    Where the slices end has no effect on the result.
    """
    if every is None and jax.process_count() > 1:
        every = 1  # all processes must cut alike, and their clocks differ
    loops = every or 1
    while True:
        began = time.perf_counter()
        carry = advance(
            carry, np.int32(min(int(np.asarray(carry.loops_opened).max()) + loops, int(UNBOUNDED)))
        )
        running = np.any(np.asarray(carry.status) == RUNNING)
        seconds = max(time.perf_counter() - began, 1e-6)
        for watch in watchers:
            watch(carry)
        if not running:
            return carry
        loops = every or max(1, int(loops * min(_SLICE_SECONDS / seconds, _SLICE_GROWTH)))
