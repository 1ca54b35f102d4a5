"""Rules that choose the next snapshot, by steering the last update of a loop to it."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_vr._methods.method import Loop
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Tree


class SnapshotRule(Protocol):
    def init(self, params: Tree) -> Tree: ...

    def step(self, state: Tree, loop: Loop, params: Tree, move: Tree) -> tuple[Tree, Tree]:
        """The update to make at x_t, t = loop.step, in place of `move`; and the new state."""


@dataclasses.dataclass(frozen=True)
class Last:
    def init(self, params: Tree) -> Tree:
        return ()

    def step(self, state: Tree, loop: Loop, params: Tree, move: Tree) -> tuple[Tree, Tree]:
        return move, state


@dataclasses.dataclass(frozen=True)
class Average:
    """The mean of x_1, ..., x_m."""

    def init(self, params: Tree) -> Tree:
        return trees.zeros(params)

    def step(self, state: Tree, loop: Loop, params: Tree, move: Tree) -> tuple[Tree, Tree]:
        mean = trees.running_mean(state, params, loop.step)
        return trees.where(loop.ended, trees.sub(mean, params), move), mean


class StagesState(NamedTuple):
    inner: Tree
    mean: Tree  # of this stage's snapshots so far


@dataclasses.dataclass(frozen=True)
class Stages:
    """Another rule, but every `loops`-th snapshot is the mean of the last `loops`."""

    inner: SnapshotRule
    loops: int

    def init(self, params: Tree) -> StagesState:
        return StagesState(self.inner.init(params), trees.zeros(params))

    def step(self, state: StagesState, loop: Loop, params: Tree, move: Tree) -> tuple[Tree, Tree]:
        move, inner = self.inner.step(state.inner, loop, params, move)
        count: jax.Array = jnp.remainder(loop.outer - 1, self.loops) + 1
        mean = trees.running_mean(state.mean, trees.add(params, move), count)
        move = trees.where(loop.ended & (count == self.loops), trees.sub(mean, params), move)
        return move, StagesState(inner, trees.where(loop.ended, mean, state.mean))
