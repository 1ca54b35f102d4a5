"""Runs the compiled loop in slices, so that the host can interrupt, report and save."""

import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from optax_vr._compiling.programs import Experience
from optax_vr._core.types import Array
from optax_vr._curvature.rule import Answer, Question
from optax_vr._job import histories
from optax_vr._job.carry import Carry
from optax_vr._job.result import RUNNING
from optax_vr._loops.pausing import Held, Pause

Advance = Callable[[Held, np.int32, Answer], Held]

_SLICE_SECONDS = 0.5
_SLICE_GROWTH = 64
UNBOUNDED = np.int32(2**30)


def answering(
    advance: Advance,
    pause: Pause | None,
    answer: Callable[[tuple[int, ...], Question], Answer],
    surveying: Advance | None = None,
) -> Callable[[Carry, np.int32], Carry]:
    """Makes one call of `pausing.advance` and the host's `answer` for a lane's question.

    `surveying` takes the place of `advance` once that has paused for a survey.
    """

    def through(carry: Carry, until: np.int32) -> Carry:
        nonlocal pause, advance
        blank = lambda: np.zeros((len(Answer._fields), *carry.passes.shape), carry.passes.dtype)
        found = blank()
        while True:
            carry, pause = advance((carry, pause), until, Answer(*found))
            found = blank()
            if pause and pause.asked and np.any(np.asarray(pause.asked.due)):
                asked = jax.device_get(pause.asked)
                for lane in map(tuple, np.argwhere(asked.due)):
                    own = jax.tree.map(lambda x, lane=lane: x[lane], asked)
                    found[:, *lane] = answer(lane, own)
            elif surveying and advance is not surveying and pause and pause.survey:
                advance = surveying
            else:
                return carry

    return through


def drive(
    advance: Callable[[Carry, np.int32], Carry],
    carry: Carry,
    max_outer: Array,
    watchers: Sequence[Callable[[Carry], None]] = (),
    every: int | None = None,
    experience: Experience | None = None,
) -> Carry:
    """Advances until no lane runs. Slices are `every` loops long, or about half a second.

    Where the slices end has no effect on the result.
    """
    if every is None and jax.process_count() > 1:
        every = 1  # all processes must cut alike, and their clocks differ
    experience = experience or Experience()
    opened = lambda: int(np.asarray(carry.loops_opened).max())
    while True:
        (carry, room), began, first = histories.with_room(carry), time.perf_counter(), opened()
        until = first + min(every or experience.loops, room)
        carry = advance(carry, np.int32(min(until, int(UNBOUNDED))))
        running = np.any(np.asarray(carry.status) == RUNNING)
        growth = min(_SLICE_SECONDS / max(time.perf_counter() - began, 1e-6), _SLICE_GROWTH)
        experience.loops = max(1, int((opened() - first) * growth))
        for watch in watchers:
            watch(histories.for_budget(carry, max_outer))
        if not running:
            return histories.for_budget(carry, max_outer)
