"""Gives an ordinary Optax optimizer the epochs that a driver counts in."""

import dataclasses
from typing import NamedTuple

import optax

from optax_vr._methods.method import Context, Loop, Method, Point, Setup, new_loop
from optax_vr._solver.job.chains import Chain
from optax_vr._src.mars import extra_gradients
from optax_vr._src.parts.transformation import Request
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Tree


class PlainState(NamedTuple):
    loop: Loop
    inner: optax.OptState


@dataclasses.dataclass(frozen=True)
class Plain(Method[PlainState]):
    chain: Chain

    name = "optax"

    def init(self, params: Tree, setup: Setup | None) -> PlainState:
        assert setup is not None, "only a driver makes this method"
        loop = new_loop("plain", params, setup.epoch, uses_snapshots=False)
        return PlainState(loop, self.chain.init(params, setup.key))

    def check_penalty(self) -> None:
        raise ValueError(
            "a penalty or l1 needs a proximal step, which plain Optax optimizers do not take"
        )

    def open(
        self, state: PlainState, point: Point, notes: Tree, context: Context
    ) -> tuple[Tree, PlainState]:
        return trees.zeros(point.params), state._replace(loop=state.loop.restart(state.loop.epoch))

    def step(
        self, state: PlainState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, PlainState]:
        move, inner = self.chain.update(Request(context), grads, state.inner, params)
        return move, PlainState(state.loop.advance(1 + extra_gradients(inner)), inner)
