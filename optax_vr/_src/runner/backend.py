"""What the outer loop needs done. It has the parameters as one vector, and touches no rows."""

import abc
from typing import NamedTuple

import numpy as np

from optax_vr._src.parts.loops import Loop
from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.types import Array, Count, Point, State, Tree


class Verdict(NamedTuple):
    """What is made of a point that is offered as the next snapshot."""

    loss: Array  # with any penalty
    residual: Array  # the norm of the gradient, or of the gradient mapping
    accepted: Array  # If it is not, the method goes back to its last snapshot.
    stalled: Array  # whether the method can make no further progress
    nonfinite: Array  # whether what stops it is a NaN or an infinity, and not rounding
    finished: Array  # whether the method's own schedule has run out


def accepting(loss: Array, residual: Array) -> Verdict:
    xp = namespace(loss)
    no = {name: xp.bool_(False) for name in ("stalled", "nonfinite", "finished")}
    return Verdict(loss, residual, accepted=xp.bool_(True), **no)


class Review(NamedTuple):
    verdict: Verdict
    notes: Tree = ()  # whatever else the backend worked out, and will need to run the loop
    settled: Count = np.int32(0)  # the loops in a row after which the method saw nothing to gain


class Ended(NamedTuple):
    """What an inner loop hands back."""

    params: Array
    state: State
    passes: Array  # not counting the snapshot's full gradient
    max_norm: Array  # the norm of the largest values that the parameters went through
    point: Point | None = None  # at `params`, if the loop has evaluated it


class Backend(abc.ABC):
    """A method together with a loss. `InnerLoops` is the one that calls an optimizer's `update`."""

    @property
    @abc.abstractmethod
    def sizes(self) -> tuple[int, int]:
        """The number of rows, and the batch size."""

    @property
    def probes(self) -> bool:
        """Whether a loop may only move to a probe, which is then not recorded."""
        return False

    @abc.abstractmethod
    def start(self, x: Array, key: Array) -> tuple[Array, State]:
        """The first point inside any constraint, and the first state."""

    @abc.abstractmethod
    def evaluate(self, x: Array) -> Point:
        """The loss and its gradient over all rows."""

    def first_point(self, state: State, x: Array) -> Point:
        """The same at the start of a run, for a method that takes the rows in a way of its own."""
        return self.evaluate(x)

    @abc.abstractmethod
    def review(self, state: State, point: Point) -> Review:
        """Judges a point, and changes nothing."""

    @abc.abstractmethod
    def run_loop(
        self, state: State, point: Point, review: Review, key: Array, number: Count
    ) -> Ended:
        """Runs the inner loop of that number from a reviewed point. It may use up the state."""

    @abc.abstractmethod
    def loop(self, state: State) -> Loop:
        """The method's counters."""

    def reported_norm(self, point: Point, residual: Array) -> Array:
        """The gradient norm in the user's parameters, where the method works in others."""
        return residual
