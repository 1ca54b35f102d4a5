"""Runs a sweep's program in slices, between which the host checks answers and draws the bar.

The history's room follows the loops run, so that no budget is compiled in.
"""

import operator
import time
from collections.abc import Callable

import jax
import numpy as np

from optax_vr._core import threads
from optax_vr._core.types import Array
from optax_vr._job.carry import Carry
from optax_vr._solve.stopping import Run
from optax_vr._storage.resume import resized

FIRST_ROOM, _GROWTH = 1024, 64  # each growth compiles the loop again
_SLICE_SECONDS, _SLICE_GROWTH = 0.5, 64


def _with_checks(run: Run, check: Callable[[tuple[int, ...], Run], Run]) -> Run:
    if not run.due.any():
        return run
    stateless = jax.tree.map(np.array, run._replace(carry=run.carry._replace(state=None)))
    for lane in map(tuple, np.argwhere(run.due)):
        checked = check(lane, jax.tree.map(operator.itemgetter(lane), stateless))
        for whole, own in zip(*map(jax.tree.leaves, (stateless, checked))):
            whole[lane] = own
    return stateless._replace(carry=stateless.carry._replace(state=run.carry.state))


@np.errstate(all="ignore")
@threads.one_blas_thread()
def drive(
    advance: Callable[[Run, np.int32], Run],
    check: Callable[[tuple[int, ...], Run], Run],
    run: Run,
    max_outer: Array,
    watch: Callable[[Run], None] | None,
) -> Carry:
    """Until no lane runs. Where the slices end has no effect on the result."""
    loops, room = 1, FIRST_ROOM
    while (run := _with_checks(jax.device_get(run), check)).running.any():
        if run.carry.outer.max() + 1 >= room:
            room *= _GROWTH
            run = run._replace(carry=run.carry._replace(history=resized(run.carry.history, room)))
        began, first = time.perf_counter(), int(run.carry.loops_opened.max())
        run = jax.device_get(
            advance(run, np.int32(first + min(loops, room - 1 - run.carry.outer.max())))
        )
        growth = min(_SLICE_SECONDS / max(time.perf_counter() - began, 1e-6), _SLICE_GROWTH)
        loops = max(1, int((run.carry.loops_opened.max() - first) * growth))
        if watch:
            watch(run)
    return run.carry._replace(history=resized(run.carry.history, int(max_outer) + 1))
