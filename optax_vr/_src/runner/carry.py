"""What the outer loop is told to do, and what it carries from one loop to the next."""

import dataclasses
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from optax_vr._src.runner.backend import Review
from optax_vr._src.runner.status import RUNNING
from optax_vr._src.utils import checks
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Params, Point, State, Tree, ValueFn

PADDED_LOOPS = 10_000  # Up to this budget, a history has an entry for every loop that may run.
MOST_LOOPS = 2**30  # Loops are counted in 32 bits, so a larger budget is taken as this one.
UNBOUNDED = np.int32(MOST_LOOPS)


def first_entries(max_outer: int) -> int:
    """The room that a history starts with, where the host can add more."""
    return min(max_outer, PADDED_LOOPS) + 1


@dataclasses.dataclass(frozen=True)
class Plan:
    """The budget and the output of a run. No inner loop depends on it."""

    layout: Layout
    max_outer: Array
    entries: int  # The history has room for so many at the start.
    default_tol: bool = False  # whether no tolerance was given, so that the stopping rule sets one
    average: bool = False  # whether the answer is the mean of the snapshots
    may_rest: bool = False  # whether the steps may vanish where the gradient does not
    metric: ValueFn | None = None
    patience: Array | None = None
    max_passes: Array | None = None

    @property
    def grows(self) -> bool:
        """Whether the history may need more room than it starts with."""
        return self.entries <= int(self.max_outer)

    def room(self, outer: Array) -> int:
        """The entries that a history needs for one more loop after so many. They double."""
        return self.entries << ((int(outer) + 1) // self.entries).bit_length() * self.grows

    def entries_shown(self, outer: Array) -> int:
        """The length of a result's history. Leading axes are a sweep's."""
        return int(np.max(outer)) + 1 if self.grows else self.entries


def resized(history: Array, entries: int) -> Array:
    """The history, cut or padded with zeros to so many entries."""
    xp = checks.array_module(history)
    kept = xp.asarray(history)[..., :entries, :]
    return xp.pad(kept, [(0, 0)] * (kept.ndim - 2) + [(0, entries - kept.shape[-2]), (0, 0)])


class Carry(NamedTuple):
    """A run between two outer loops. Checkpoints store this, with pytrees for its vectors."""

    params: Params  # the candidate for the next snapshot
    state: State
    mean: Params  # of the snapshots so far, if that is the output
    sizes: Array  # the rows and the batch size, which a resumed run must share
    key: Array
    loops_opened: Array  # This counts probes too. With the key it fixes the minibatches.
    outer: Array  # This does not count probes. It is the index into the history.
    passes: Array
    max_norm: Array  # the norm of the largest values that the last loop went through, NaN aside
    scale: Array  # of the loss at the start, by which a blow-up is recognised
    tol: Array  # the user's, or else the gradient norm at which the stopping rule next checks
    rtol: Array  # 0 with the user's, or else the first `tol` over the first gradient norm
    status: Array
    answer: Params
    loss: Array
    grad_norm: Array
    history: Array  # a row for each snapshot, and a column for each field of `History` and a metric
    best: Params = None  # the answer with the least metric so far
    signature: Hashable = None  # In a stored carry, this tells which optimizer made it.

    def with_room(self, entries: int) -> "Carry":
        if self.history.shape[-2] == entries:
            return self
        return self._replace(history=resized(self.history, entries))


class Run(NamedTuple):
    """A carry, and what has been worked out about it. Only the carry is ever stored."""

    carry: Carry
    point: Point  # at the carry's parameters
    review: Review  # of that point
    best: Point  # at the carry's answer, without any penalty
    residual: Array  # the gradient norm there, as `Carry.tol` sees it
    due: Array  # whether the stopping rule wants to check the answer
    findings: Tree  # whatever else the stopping rule keeps

    @property
    def running(self) -> Array:
        return self.carry.status == RUNNING

    def with_room(self, entries: int) -> "Run":
        return self._replace(carry=self.carry.with_room(entries))
