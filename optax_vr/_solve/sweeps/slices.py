"""Runs a sweep's program in slices, between which the host checks answers and draws the bar.

The history's room follows the loops run, so that no budget is compiled in.
"""

import operator
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from optax_vr._core import threads
from optax_vr._core.arrays import put
from optax_vr._core.types import Array, Tree
from optax_vr._curvature.sizes import COMPILING, Sizes
from optax_vr._job.carry import Carry
from optax_vr._job.job import Plan
from optax_vr._solve.stopping import Run
from optax_vr._solve.watching import Watcher
from optax_vr._storage.resume import resized

FIRST_ROOM, _GROWTH = 1024, 64  # each growth compiles the loop again
_SLICE_SECONDS, _SLICE_GROWTH = 0.5, 64
_LOOP_PASSES, _KERNELS = 3, 5  # about: in an outer loop, and to compile for a narrower program


def _with_room(run: Run, entries: int) -> Run:
    return run._replace(carry=run.carry._replace(history=resized(run.carry.history, entries)))


class Driver(NamedTuple):
    """Runs and settings have the axes (group, lane), and keys the first of those."""

    advance: Callable[[Run, Tree, np.int32], Run]
    check: Callable[[int, Run], Run]  # given the number of the setting
    watch: Watcher | None
    plan: Plan
    sizes: Sizes
    shares: int  # the groups are a multiple of this

    def _checked(self, run: Run, grid: Tree) -> Run:
        if not run.due.any():
            return run
        stateless = jax.tree.map(np.array, run._replace(carry=run.carry._replace(state=None)))
        for lane in map(tuple, np.argwhere(run.due)):
            own = jax.tree.map(operator.itemgetter(lane), stateless)
            checked = self.check(int(grid[0].number[lane]), own)
            for whole, own in zip(*map(jax.tree.leaves, (stateless, checked))):
                whole[lane] = own
        return stateless._replace(carry=stateless.carry._replace(state=run.carry.state))

    def _saves(self, lanes: int, loops: int) -> bool:
        """Whether leaving out so many lanes would repay compiling, if the others use the budget."""
        time = _LOOP_PASSES * self.sizes.step_time * (int(self.plan.max_outer) - loops)
        return lanes * time > _KERNELS * COMPILING

    def _narrowed(self, running: Array, loops: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The indices of a smaller table that has all running lanes, if that is worth having."""
        count = -(-running.any(axis=1).sum() // self.shares) * self.shares
        groups = np.argsort(~running.any(axis=1), kind="stable")[:count]
        lanes = np.argsort(~running[groups], axis=1, kind="stable")[:, : running.sum(axis=1).max()]
        pays = 4 * lanes.size <= 3 * running.size and self._saves(running.size - lanes.size, loops)
        return (groups[:, None], lanes) if pays else None

    def _to_the_end(self, run: Run, grid: Tree) -> Run:
        """Lanes are left out only after 2, 4, 8, ... loops, so the clock cannot change rounding."""
        loops, narrows = 1, self._saves(run.due.size - 1, 0)
        while (run := self._checked(jax.device_get(run), grid)).running.any():
            first, room = int(run.carry.loops_opened.max()), run.carry.history.shape[-2]
            if first.bit_count() == 1 and (kept := self._narrowed(run.running, first)):
                take = lambda tree, kept=kept: jax.tree.map(operator.itemgetter(kept), tree)
                rest = self._to_the_end(take(run), (take(grid[0]), grid[1][kept[0][:, 0]]))
                run = _with_room(run, rest.carry.history.shape[-2])
                return jax.tree.map(lambda x, y, kept=kept: put(x.copy(), kept, y), run, rest)
            if run.carry.outer.max() + 1 >= room:
                run = _with_room(run, room := room * _GROWTH)
            until = first + min(loops, room - 1 - run.carry.outer.max())
            until = min(until, 1 << first.bit_length()) if narrows else until
            began = time.perf_counter()
            run = jax.device_get(self.advance(run, grid, np.int32(until)))
            growth = min(_SLICE_SECONDS / max(time.perf_counter() - began, 1e-6), _SLICE_GROWTH)
            loops = max(1, int((run.carry.loops_opened.max() - first) * growth))
            if self.watch:
                self.watch(run)
        return run

    @np.errstate(all="ignore")
    @threads.one_blas_thread()
    def finished(self, run: Run, grid: Tree) -> Carry:
        return _with_room(self._to_the_end(run, grid), int(self.plan.max_outer) + 1).carry
