"""The host's part in a sweep: it checks answers, leaves out finished runs, and draws the bar."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from optax_vr._solver.curvature.sizes import COMPILING, Sizes
from optax_vr._solver.job.job import Plan
from optax_vr._solver.running.loop import UNBOUNDED
from optax_vr._solver.running.slices import LOOP_PASSES, Slices, with_room
from optax_vr._solver.running.stopping import Run
from optax_vr._solver.running.watching import Watcher
from optax_vr._solver.utils import threads
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils.arrays import put
from optax_vr._src.utils.types import Array, Tree

_KERNELS = 5  # about, to compile for a narrower program


class Driver(NamedTuple):
    """Runs and settings have the axes (group, lane), and keys the first of those."""

    advance: Callable[[Tree, Run, np.int32], Run]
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
        passes = lanes * LOOP_PASSES * (int(self.plan.max_outer) - loops)
        return passes * self.sizes.rows * self.sizes.row_time > _KERNELS * COMPILING

    def _narrowed(self, running: Array, loops: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The indices of a smaller table that has all running lanes, if that is worth having."""
        count = -(-running.any(axis=1).sum() // self.shares) * self.shares
        groups = np.argsort(~running.any(axis=1), kind="stable")[:count]
        lanes = np.argsort(~running[groups], axis=1, kind="stable")[:, : running.sum(axis=1).max()]
        pays = 4 * lanes.size <= 3 * running.size and self._saves(running.size - lanes.size, loops)
        return (groups[:, None], lanes) if pays else None

    def _to_the_end(self, run: Run, grid: Tree) -> Run:
        """Lanes are left out only after 2, 4, 8, ... loops, so the clock cannot change rounding."""
        slices = Slices()
        while (run := self._checked(run, grid)).running.any():
            first = int(run.carry.loops_opened.max())
            if first.bit_count() == 1 and (kept := self._narrowed(run.running, first)):
                take = lambda tree, kept=kept: jax.tree.map(operator.itemgetter(kept), tree)
                rest = self._to_the_end(take(run), (take(grid[0]), grid[1][kept[0][:, 0]]))
                run = with_room(run, rest.carry.history.shape[-2])
                return jax.tree.map(lambda x, y, kept=kept: put(x.copy(), kept, y), run, rest)
            until = 1 << first.bit_length()
            until = until if self._saves(run.due.size - 1, until) else int(UNBOUNDED)
            run = slices(functools.partial(self.advance, grid), run, until)
            if self.watch:
                self.watch(run)
        return run

    @np.errstate(all="ignore")
    @threads.one_blas_thread()
    def finished(self, run: Run, grid: Tree) -> Carry:
        run = self._to_the_end(jax.device_get(run), grid)
        return run.carry.with_room(self.plan.entries_shown(run.carry.outer))
