"""Gives an ordinary Optax optimizer the epochs that a driver counts in."""

import dataclasses
from typing import Any, NamedTuple

from optax_vr._contract.method import Loop, Point, Verdict, initial_epoch, initial_key, new_loop
from optax_vr._contract.transformation import Context, Request
from optax_vr._core import trees
from optax_vr._core.trees import Tree
from optax_vr._proximal.operators import plain_verdict


class PlainState(NamedTuple):
    loop: Loop
    inner: Any


@dataclasses.dataclass(frozen=True)
class Plain:
    optimizer: Any  # the driver's handle on it

    constraint = None

    def init(self, params: Tree) -> PlainState:
        loop = new_loop("plain", params, initial_epoch(None), uses_snapshots=False)
        return PlainState(loop, self.optimizer.init(params, initial_key(None)))

    def review(self, state: PlainState, point: Point, context: Context) -> Verdict:
        if context.l1 is not None:
            raise ValueError("l1 needs a proximal step, which plain Optax optimizers do not take")
        return plain_verdict(point, None)

    def open(self, state: PlainState, point: Point, context: Context) -> tuple[Tree, PlainState]:
        return trees.zeros(point.params), state._replace(loop=state.loop.restart(state.loop.epoch))

    def step(
        self, state: PlainState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, PlainState]:
        move, inner = self.optimizer.update(Request(context), grads, state.inner, params)
        return move, PlainState(state.loop.advance(1), inner)
