"""Many runs as the lanes of one program: the outer loop under two `vmap`s.

Runs have the axes (group, lane). The lanes of a group have one seed, so they share their
minibatches, and the rows are gathered once for all of them.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from optax_vr._src.runner import drivers
from optax_vr._src.runner.carry import MOST_LOOPS, Run
from optax_vr._src.runner.outer import Runner
from optax_vr._src.utils import devices
from optax_vr._src.utils.arrays import put
from optax_vr._src.utils.types import Array, Count, Scalar, Tree

RunnerAt: TypeAlias = Callable[[Tree], Runner]  # from one lane's setting, such as its step size


class Lanes(NamedTuple):
    settings: Tree  # with the axes (group, lane)
    keys: Array  # one for each group


def _mapped(lane: Callable[[Tree, Array, Tree], Run], lanes: Lanes, each: Tree) -> Run:
    return jax.vmap(jax.vmap(lane, in_axes=(0, None, 0)))(lanes.settings, lanes.keys, each)


def begin(runner_at: RunnerAt, lanes: Lanes, starts: Array, tol: Scalar | None) -> Run:
    def lane(setting: Tree, key: Array, x: Array) -> Run:
        runner = runner_at(setting)
        return runner.first_look(runner.start(x, key, tol))

    return _mapped(lane, lanes, starts)


def advance(
    runner_at: RunnerAt, lanes: Lanes, runs: Run, until: Count, *, checks: bool = True
) -> Run:
    """`Runner.advance` in every lane. A run that has stopped is left as it is."""

    def lane(setting: Tree, key: Array, run: Run) -> Run:
        return runner_at(setting).advance(run, until, key, checks=checks)

    return _mapped(lane, lanes, runs)


def _take(runs: Run, places: tuple[Array, ...]) -> Run:
    return jax.tree.map(operator.itemgetter(places), runs)


def _put(runs: Run, places: tuple[Array, ...], part: Run) -> Run:
    return jax.tree.map(lambda whole, new: put(whole.copy(), places, new), runs, part)


def _on_one_device(runs: Run) -> bool:
    return isinstance(runs.carry.params, jax.Array) and len(runs.carry.params.devices()) == 1


def _picked(runs: Run, places: tuple[Array, ...]) -> Run:
    """Lanes that are spread over several devices are rearranged on the host."""
    if _on_one_device(runs):
        return jax.jit(_take)(runs, places)
    return _take(devices.fetched(runs), places)


def _with_lanes(runs: Run, places: tuple[Array, ...], part: Run) -> Run:
    if _on_one_device(runs):
        return jax.jit(_put)(runs, places, part)
    return _put(devices.fetched(runs), places, devices.fetched(part))


@dataclasses.dataclass(frozen=True)
class Narrowing:
    """Takes all lanes to their ends in slices, and leaves out those that have stopped.

    Lanes are left out only after 2, 4, 8, ... loops, so that the clock cannot change any rounding.
    """

    advance: Callable[[Lanes, Run, np.int32], Run]  # compiled, and without checks
    check: Callable[[Tree, Run], Run]  # of one lane, given its setting
    repays: Callable[[int, int], bool]  # compiling anew, to drop so many lanes after so many loops
    watchers: Sequence[drivers.Watcher] = ()
    shares: int = 1  # The number of groups must be a multiple of this.

    def finished(self, lanes: Lanes, runs: Run) -> Run:
        run_slices = functools.partial(
            drivers.in_slices,
            functools.partial(self.advance, lanes),
            check=functools.partial(self._checked, lanes),
            watchers=self.watchers,
            pace=drivers.Pace(),
        )
        while True:
            until = 1 << int(runs.carry.loops_opened.max()).bit_length()
            may_narrow = self.repays(runs.due.size - 1, until)
            runs = run_slices(runs, until=until if may_narrow else MOST_LOOPS)
            if not runs.running.any():
                return runs
            kept = self._narrowed(np.asarray(runs.running), until)
            if kept is not None:
                return self._with_rest_finished(lanes, runs, kept)

    def _with_rest_finished(
        self, lanes: Lanes, runs: Run, kept: tuple[np.ndarray, np.ndarray]
    ) -> Run:
        settings = jax.tree.map(operator.itemgetter(kept), lanes.settings)
        fewer = drivers.with_flags_fetched(_picked(runs, kept))
        rest = self.finished(Lanes(settings, lanes.keys[kept[0][:, 0]]), fewer)
        runs = runs.with_room(rest.carry.history.shape[-2])
        return drivers.with_flags_fetched(_with_lanes(runs, kept, rest))

    def _checked(self, lanes: Lanes, runs: Run) -> Run:
        """Only the lanes that are due come to the host, and without the method's state."""
        stateless, due = runs._replace(carry=runs.carry._replace(state=None)), np.argwhere(runs.due)
        # Some lanes are listed twice, so that an accelerator compiles for few lengths of the list.
        repeated = np.arange(1 << (len(due) - 1).bit_length()) % len(due)
        places = tuple(due[repeated].T)
        picked, checked = devices.fetched(_picked(stateless, places)), []
        for i, lane in enumerate(map(tuple, due)):
            setting = jax.tree.map(operator.itemgetter(lane), lanes.settings)
            checked.append(self.check(setting, jax.tree.map(lambda x, i=i: x[i].copy(), picked)))
        stacked = jax.tree.map(lambda x, *each: np.array(each, x.dtype)[repeated], picked, *checked)
        stateless = _with_lanes(stateless, places, stacked)
        return stateless._replace(carry=stateless.carry._replace(state=runs.carry.state))

    def _narrowed(self, running: np.ndarray, loops: int) -> tuple[np.ndarray, np.ndarray] | None:
        """The indices of a smaller table that has all running lanes, if that is worth having."""
        count = -(-running.any(axis=1).sum() // self.shares) * self.shares
        groups = np.argsort(~running.any(axis=1), kind="stable")[:count]
        lanes = np.argsort(~running[groups], axis=1, kind="stable")[:, : running.sum(axis=1).max()]
        pays = 4 * lanes.size <= 3 * running.size and self.repays(running.size - lanes.size, loops)
        return (groups[:, None], lanes) if pays else None
