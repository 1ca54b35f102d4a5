"""The SVRG scheme, with a slot for each kind of part."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._methods.defaults import Lengths, current_epoch, initial_epoch
from optax_vr._methods.method import Context, Loop, Method, Point, Review, Setup, new_loop
from optax_vr._src.parts import (
    accumulators,
    estimators,
    snapshots,
    step_sizes,
    termination,
)
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import control, trees
from optax_vr._src.utils.types import Tree


class SVRGState(NamedTuple):
    """The state of every method of the SVRG family."""

    loop: Loop
    snapshot: Tree
    full_grad: Tree
    accumulator: Tree  # G_t
    step_size_rule: Tree  # or that of the coefficient, if there is no step size
    termination: Tree
    snapshot_rule: Tree


@dataclasses.dataclass(frozen=True)
class Composition(Method[SVRGState]):
    """A method of the SVRG family. Without a step-size rule it passes the estimate on."""

    name: str = dataclasses.field()
    inner_steps: Lengths
    step_size: step_sizes.StepSizeRule | None
    estimator: Callable[..., Tree] = estimators.fixed_anchor
    accumulator: accumulators.Accumulator = dataclasses.field(default_factory=accumulators.Identity)
    ending: termination.Termination = dataclasses.field(default_factory=termination.Fixed)
    snapshot: snapshots.SnapshotRule = dataclasses.field(default_factory=snapshots.Last)
    projection: Proximal | None = None
    last_outer: int | None = None
    coefficient: estimators.Coefficient | None = None  # only without a step size

    @property
    def constraint(self) -> Proximal | None:
        return self.projection

    @property
    def probes(self) -> bool:
        return isinstance(self.step_size, step_sizes.Heuristic)

    def init(self, params: Tree, setup: Setup | None) -> SVRGState:
        epoch = initial_epoch(self.inner_steps, setup)
        rule = () if self.coefficient is None else self.coefficient.init()
        return SVRGState(
            loop=new_loop(self.name, params, epoch),
            snapshot=trees.cast_like(trees.zeros(params), params),
            full_grad=trees.zeros(params),
            accumulator=self.accumulator.init(params),
            step_size_rule=rule if self.step_size is None else self.step_size.init(params, setup),
            termination=self.ending.init(params, epoch, setup),
            snapshot_rule=self.snapshot.init(params),
        )

    def check_penalty(self) -> None:
        if self.step_size is None:
            raise ValueError(
                "a penalty or l1 needs a step size, which scale_by_svrg does not know; use vr.svrg"
            )

    def review(self, state: SVRGState, point: Point, prox: Proximal | None) -> Review:
        verdict = super().review(state, point, prox).verdict
        if self.last_outer is not None:
            verdict = verdict._replace(finished=state.loop.outer >= self.last_outer)
        return Review(trees.where(state.loop.probing, state.loop.verdict, verdict))

    def anchor(self, state: SVRGState) -> Point | None:
        return None if self.coefficient else Point(state.snapshot, None, state.full_grad)

    def loop_length(self, state: SVRGState, context: Context) -> jax.Array:
        at_opening = state.loop._replace(outer=state.loop.outer - 1)
        return self.ending.open(state.termination, at_opening, state.loop.epoch)[0]

    def open(
        self, state: SVRGState, point: Point, notes: Tree, context: Context
    ) -> tuple[Tree, SVRGState]:
        here = point._replace(params=trees.cast_like(point.params, state.snapshot))
        kept = Point(state.snapshot, point.value, state.full_grad)
        if not isinstance(self.step_size, step_sizes.Heuristic):
            return self._begin(state, here, kept, context)
        heuristic, loop = self.step_size, state.loop

        def probe(_: object) -> tuple[Tree, SVRGState]:
            waiting = loop.restart(0)._replace(probing=jnp.array(True))
            move = heuristic.probe(state.step_size_rule, here, context.prox)
            return move, state._replace(loop=waiting, snapshot=here.params, full_grad=here.grad)

        # Back from the probe, the kept point is the snapshot and the offered one "precedes" it.
        new, old = trees.where(loop.probing, (kept, here), (here, kept))
        move, begun = self._begin(state, new, old, context)
        move = trees.add(trees.sub(new.params, here.params), move)
        return control.when((loop.outer == 0) & ~loop.probing, probe, (move, begun))

    def step(
        self, state: SVRGState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, SVRGState]:
        change, evaluations = context.gradient_change(grads, state.snapshot)
        state = state._replace(loop=state.loop.advance(evaluations))
        return self._move(state, params, trees.add(state.full_grad, change), grads, context)

    def _begin(
        self, state: SVRGState, point: Point, previous: Point, context: Context
    ) -> tuple[Tree, SVRGState]:
        loop, rule = state.loop, state.step_size_rule
        if self.step_size is not None:
            opening = step_sizes.Opening(loop, point, previous, context.prox)
            eta, rule = self.step_size.open(rule, opening)
            loop = loop._replace(step_size=jnp.asarray(eta, loop.step_size.dtype))
        epoch = current_epoch(self.inner_steps, loop, point.value is not None)
        length, ending = self.ending.open(state.termination, loop, epoch)
        grads = None if self.coefficient is None else jax.grad(context.value_fn)(point.params)
        loop = loop.restart(length).advance(int(grads is not None))
        state = state._replace(
            loop=loop._replace(outer=loop.outer + 1, epoch=epoch, probing=jnp.array(False)),
            snapshot=point.params,
            full_grad=point.grad,
            accumulator=self.accumulator.init(point.params),
            step_size_rule=rule,
            termination=ending,
        )
        return self._move(state, point.params, point.grad, grads, context)

    def _move(
        self, state: SVRGState, params: Tree, estimate: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, SVRGState]:
        total, move, prox = state.accumulator, estimate, context.prox
        if self.coefficient is not None:
            move, count = self.coefficient.blend(state.step_size_rule, estimate, grads)
            state = state._replace(step_size_rule=count)
        if self.step_size is not None:
            counted = estimate
            if prox is not None and isinstance(self.step_size, step_sizes.Heuristic):
                counted = trees.sub(estimate, state.step_size_rule.blocked)
            total = self.accumulator.add(total, counted)
            move = self.accumulator.move(total, params, estimate, state.loop.step_size, prox)
        trace: jax.Array = self.accumulator.trace(total)
        loop, ending = self.ending.step(state.termination, state.loop, trace)
        move, rule = self.snapshot.step(state.snapshot_rule, loop, params, move)
        snapshot, full_grad = self.estimator(state.snapshot, state.full_grad, params, estimate)
        return move, SVRGState(loop, snapshot, full_grad, total, state.step_size_rule, ending, rule)
