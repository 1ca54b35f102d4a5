"""The default method: L-BFGS on the snapshots, with an SVRG inner loop as its first matrix."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._contract.method import (
    Loop,
    Point,
    Verdict,
    check_inner_steps,
    initial_epoch,
    new_loop,
)
from optax_vr._contract.transformation import Context, transformation
from optax_vr._core import lanes, random, trees
from optax_vr._core.trees import Tree
from optax_vr._default import acceptance, curvature, momentum, secants
from optax_vr._default.curvature import Metric
from optax_vr._paper.parts.estimators import gradient_change
from optax_vr._paper.parts.termination import current_epoch
from optax_vr._proximal.operators import least_subgradient, plain_verdict, proximal_for

# Where few rows have curvature, a loop can run for long without meeting one. So its effective step
# is at most this many times what the noise of the whole last loop allowed.
_STEP_GROWTH = 2.0
_SHORTEST_LOOP = 64  # momentum needs this many steps to pay, if an epoch has them
_TRUST_GROWTH, _TRUST_CUT = 2.0, 3.0
_WILD_CUT = 30.0  # after a loop that overshot this many times, or overflowed
_STRETCH_POWER, _MAX_STRETCH = 0.3, 100.0


class Scales(NamedTuple):
    levels: jax.Array  # the logarithm of each coordinate's curvature
    seen: jax.Array  # the largest curvature seen on it in this loop
    diagonal: jax.Array  # the preconditioner
    smoothness: jax.Array
    floor: jax.Array  # its inverse bounds the effective step
    direction: jax.Array  # of the power iteration


class AutoState(NamedTuple):
    loop: Loop
    snapshot: Tree
    full_grad: Tree
    record: acceptance.Record
    pairs: secants.Secants
    scales: Scales
    descent: momentum.Descent
    rest: jax.Array  # the gradient that the pairs leave to the inner loop
    target: jax.Array  # the same, preconditioned, and without the L1 penalty's part
    trust: jax.Array  # at most 1; cut after a rejected loop
    stretch: jax.Array  # at least 1; by how much inner loops have been falling short


def _flat(tree: Tree) -> jax.Array:
    return trees.ravel(tree)[0]


def _l1_weights(params: Tree, context: Context) -> jax.Array | None:
    return None if context.l1 is None else _flat(trees.broadcast(context.l1, params))


def _free(snapshot: jax.Array, l1: jax.Array | None) -> jax.Array | None:
    """The coordinates in which the objective is smooth at the snapshot."""
    return None if l1 is None else (snapshot != 0) | (l1 == 0)


@dataclasses.dataclass(frozen=True)
class Auto:
    """The fields after `inner_steps` are for `linear.fit` and for the ablation benchmark."""

    inner_steps: Any = None
    memory: int = 10
    scaled: bool = True
    accelerated: bool = True
    averaged: bool = True
    stretched: bool = True

    constraint = None

    def init(self, params: Tree) -> AutoState:
        size, dtype = trees.size(params), trees.scalar_dtype(params)
        full = lambda value, *shape: jnp.full(shape, value, dtype)
        own = size if self.scaled else 1  # entries of the scaling
        epoch = initial_epoch(self.inner_steps)
        if self.inner_steps is None:
            epoch = max(epoch // 2, min(epoch, _SHORTEST_LOOP))
        return AutoState(
            loop=new_loop("auto_svrg", params, epoch),
            snapshot=trees.cast_like(trees.zeros(params), params),
            full_grad=trees.zeros(params),
            record=acceptance.new_record(dtype),
            pairs=secants.new_secants(self.memory, size, dtype),
            scales=Scales(
                full(0, own), full(0, own), full(1, own), full(0), full(0), full(0, size)
            ),
            descent=momentum.new_descent(full(0, size)),
            rest=full(0, size),
            target=full(0, size),
            trust=full(1),
            stretch=full(1),
        )

    def review(self, state: AutoState, point: Point, context: Context) -> Verdict:
        return self._weigh(state, point, context)[0]

    def _weigh(
        self, state: AutoState, point: Point, context: Context
    ) -> tuple[Verdict, acceptance.Record]:
        verdict = plain_verdict(point, proximal_for(None, context.l1))
        new, old = _flat(point.params), _flat(state.snapshot)
        predicted = trees.vdot(_flat(point.grad) + _flat(state.full_grad), new - old) / 2
        if (l1 := _l1_weights(point.params, context)) is not None:
            predicted += trees.vdot(l1, jnp.abs(new) - jnp.abs(old))
        first, eps = state.loop.outer == 0, float(jnp.finfo(new.dtype).eps)
        if point.value is None:
            verdict = verdict._replace(value=jnp.where(first, 0, state.record.value + predicted))
        else:
            eps = max(eps, float(jnp.finfo(jnp.result_type(point.value)).eps))
        return acceptance.weigh(state.record, verdict, predicted, eps, state.loop.outer)

    def open(self, state: AutoState, point: Point, context: Context) -> tuple[Tree, AutoState]:
        state = self._learn(state, point, context)
        snapshot, grad = _flat(state.snapshot), _flat(state.full_grad)
        l1 = _l1_weights(point.params, context)
        slope = grad if l1 is None else least_subgradient(snapshot, grad, l1)
        rest, pairs = secants.deflate(state.pairs, slope, _free(snapshot, l1))
        scales, evaluations = self._measure(state, slope, context)
        length = current_epoch(self.inner_steps, state.loop, point.value is not None)
        state = state._replace(
            loop=state.loop.restart(length)
            .advance(evaluations)
            ._replace(outer=state.loop.outer + 1),
            scales=scales,
            descent=momentum.new_descent(snapshot),
            target=self._metric(scales, context)(rest if l1 is None else rest + (grad - slope)),
            pairs=pairs._replace(weights=state.trust * pairs.weights),
            rest=rest,
        )
        nothing = jnp.zeros_like(snapshot)
        return self._move(state, point.params, nothing, jnp.zeros((), snapshot.dtype), context)

    def step(
        self, state: AutoState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, AutoState]:
        change, evaluations = gradient_change(grads, state.snapshot, context)
        change = _flat(change)
        work = trees.vdot(change, _flat(params) - _flat(state.snapshot))
        state = state._replace(loop=state.loop.advance(evaluations))
        if self.scaled:
            seen = jnp.maximum(state.scales.seen, curvature.seen_curvature(change, work))
            state = state._replace(scales=state.scales._replace(seen=seen))
        return self._move(state, params, change, jnp.maximum(work, 0), context)

    def _learn(self, state: AutoState, point: Point, context: Context) -> AutoState:
        """Takes the point as the snapshot or not, and keeps its secant pair either way."""
        verdict, record = self._weigh(state, point, context)
        accepted, first = verdict.accepted, state.loop.outer == 0
        old, old_grad = _flat(state.snapshot), _flat(state.full_grad)
        s, y = _flat(point.params) - old, _flat(point.grad) - old_grad
        if (l1 := _l1_weights(point.params, context)) is not None:
            old_grad = least_subgradient(old, old_grad, l1)
        bend = trees.vdot(s, y)
        # The best multiple of the last step, had the loss been quadratic along it.
        ideal = trees.divide(-trees.vdot(old_grad, s), bend, 1.0)
        wild = ~accepted & ~(jnp.isfinite(bend) & (ideal > 1 / _WILD_CUT))
        usable = ~first & ~wild & (bend > 0)
        stretch = state.stretch * jnp.clip(ideal, 1 / 3, 3) ** _STRETCH_POWER
        cut = state.trust / jnp.where(wild, _WILD_CUT, _TRUST_CUT)
        renewed = jnp.asarray(self._metric(state.scales, context).renewed)
        forget = ~accepted | renewed
        offered = (trees.cast_like(point.params, state.snapshot), point.grad)
        snapshot, full_grad = trees.where(accepted, offered, (state.snapshot, state.full_grad))
        return state._replace(
            snapshot=snapshot,
            full_grad=full_grad,
            record=record,
            pairs=secants.remember(state.pairs, s, y, usable & ~renewed, forget),
            trust=jnp.where(accepted, jnp.minimum(state.trust * _TRUST_GROWTH, 1), cut),
            stretch=jnp.where(
                accepted & usable & self.stretched, jnp.clip(stretch, 1, _MAX_STRETCH), 1
            ),
        )

    def _metric(self, scales: Scales, context: Context) -> Metric:
        return Metric(scales.diagonal) if context.curvature is None else context.curvature

    def _measure(self, state: AutoState, slope: jax.Array, context: Context) -> tuple[Scales, int]:
        """The preconditioner and smoothness for the next loop, and the evaluations spent."""
        scales, outer = state.scales, state.loop.outer
        snapshot, unravel = trees.ravel(state.snapshot)
        # A rejected loop may have been anywhere, so what it measured says nothing about here.
        accepted = state.loop.verdict.accepted
        floor = momentum.noise_curvature(state.descent) / _STEP_GROWTH
        floor = jnp.where(accepted & jnp.isfinite(floor), floor, scales.floor)
        if self.scaled:
            levels = curvature.track_scales(scales.levels, jnp.where(accepted, scales.seen, 0))
            diagonal = curvature.scaling(levels)
            floor *= jnp.min(diagonal / scales.diagonal, initial=1)
            scales = scales._replace(levels=levels, diagonal=diagonal)
        scales = scales._replace(floor=floor)
        metric = self._metric(scales, context)
        if metric.matrix is not None:  # an inverse Hessian leaves nothing to measure
            return scales._replace(smoothness=jnp.ones_like(scales.smoothness)), 0

        def gradient(move: jax.Array) -> jax.Array:
            at = trees.cast_like(unravel(snapshot + move), state.snapshot)
            return _flat(jax.grad(context.value_fn)(at))

        base = 0.0 if context.centred else gradient(jnp.zeros_like(snapshot))
        # At first, the curvature at which one gradient step would use up the whole loss.
        size = metric.norm(slope)
        guess = trees.divide(size * size, state.record.magnitude, size)
        counter = jnp.arange(snapshot.size, dtype=jnp.uint32)
        signs = jnp.sign(random.uniform(outer[None].astype(jnp.uint32), counter) - 0.5)
        smoothness, direction, seen = curvature.smoothness(
            lambda move: gradient(move) - base,
            metric,
            snapshot,
            slope,
            jnp.where(outer == 0, guess, scales.smoothness),
            jnp.where(outer == 0, slope, scales.direction),
            signs.astype(snapshot.dtype) * jax.lax.rsqrt(scales.diagonal),
        )
        seen = seen if self.scaled else scales.seen
        scales = scales._replace(smoothness=smoothness, direction=direction, seen=seen)
        return scales, 1 + curvature.POWER_STEPS + (not context.centred)

    def _move(
        self, state: AutoState, params: Tree, change: jax.Array, work: jax.Array, context: Context
    ) -> tuple[Tree, AutoState]:
        loop, (snapshot, unravel) = state.loop, trees.ravel(state.snapshot)
        l1 = _l1_weights(params, context)
        descent, step_size = momentum.descend(
            state.descent,
            state.target,
            change,
            work,
            jnp.maximum(-trees.vdot(state.rest, state.descent.ahead), 0),
            metric=self._metric(state.scales, context),
            limit=trees.divide(state.trust, state.scales.smoothness),
            floor=state.scales.floor,
            trust=state.trust,
            step=loop.step,
            length=loop.length,
            shrink=None if l1 is None else (snapshot, l1),
            momentum=self.accelerated,
        )

        def finish(_: jax.Array) -> jax.Array:
            move = state.stretch * (descent.mean if self.averaged else descent.ahead)
            move = secants.complete(state.pairs, move, _free(snapshot, l1))
            if l1 is None:
                return move
            # The last proximal step decides which coordinates are zero, and the others' signs.
            same_side = (snapshot + move) * jnp.sign(snapshot + descent.position) > 0
            return jnp.where(same_side | (l1 == 0), move, -snapshot)

        move = (snapshot + lanes.when(loop.ended, finish, descent.ahead)) - _flat(params)
        # An update cannot bring parameters back from NaN, so the loop ends before one gets in.
        sound = jnp.isfinite(descent.noise + step_size)
        loop = loop._replace(
            length=jnp.where(sound, loop.length, loop.step),
            step_size=jnp.where(sound, step_size, loop.step_size),
        )
        move = jnp.where(sound & jnp.isfinite(move), move, 0)
        return unravel(move), state._replace(loop=loop, descent=descent)


def auto_svrg(*, inner_steps: Any = None) -> optax.GradientTransformationExtraArgs:
    """The recommended method, and the default of `solve`. It has nothing to tune.

    An inner loop of SVRG with momentum sets its own step from the curvature and the noise that it
    measures, and rescales coordinates that are in different units. Between snapshots, L-BFGS on the
    exact gradients supplies the directions that the inner loop is slow in. A loop that raises the
    loss is undone. It keeps about 30 vectors of the size of the parameters.

    By hand, the parameters are a candidate until the next update accepts them: `state.snapshot` is
    the best point so far. With `full_grad`, also pass the loss over all rows as `full_value` if
    you have it; without it, loops are judged by their gradients.

    Args:
      inner_steps: updates per snapshot, as in `adasvrg`. `solve` and `sweep` choose half an epoch,
        or up to a whole one where that has under 128 steps.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), vr.auto_svrg())
      >>> print(result.status.name, round(float(result.params), 3))
      CONVERGED 3.0
    """
    return transformation(Auto(check_inner_steps(inner_steps)))
