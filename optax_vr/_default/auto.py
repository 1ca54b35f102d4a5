"""The default method: L-BFGS on the snapshots, with an SVRG inner loop as its first matrix.

The five steps are those of docs/default-method.md. Vectors are the parameters, flattened.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._contract.defaults import (
    InnerSteps,
    Lengths,
    check_inner_steps,
    current_epoch,
    initial_epoch,
)
from optax_vr._contract.method import Context, Loop, Method, Point, Review, Setup, new_loop
from optax_vr._contract.metric import Metric
from optax_vr._contract.transformation import transformation
from optax_vr._core import lanes, random, trees
from optax_vr._core.types import Tree
from optax_vr._default import (
    acceptance,
    constants,
    curvature,
    momentum,
    preconditioners,
    secants,
    stretches,
)
from optax_vr._default.momentum import Descent, Momentum
from optax_vr._default.preconditioners import Scales
from optax_vr._proximal.operators import least_subgradient


class AutoState(NamedTuple):
    loop: Loop
    snapshot: Tree
    full_grad: Tree
    record: acceptance.Record
    pairs: secants.Secants
    scales: Scales
    descent: Descent
    rest: jax.Array  # the gradient that the pairs leave to the inner loop
    target: jax.Array  # the same, preconditioned, and without the L1 penalty's part
    trust: jax.Array  # at most 1; cut after a rejected loop
    stretch: jax.Array  # at least 1; by how much inner loops have been falling short


def _flat(tree: Tree) -> jax.Array:
    return trees.ravel(tree)[0]


def _l1_weights(params: Tree, l1: Tree) -> jax.Array | None:
    return None if l1 is None else _flat(trees.broadcast(l1, params))


def _free(snapshot: jax.Array, l1: jax.Array | None) -> jax.Array | None:
    """The coordinates in which the objective is smooth at the snapshot."""
    return None if l1 is None else (snapshot != 0) | (l1 == 0)


def _slope(state: AutoState, l1: jax.Array | None) -> jax.Array:
    """The gradient at the snapshot, or with an L1 penalty the least subgradient."""
    grad = _flat(state.full_grad)
    return grad if l1 is None else least_subgradient(_flat(state.snapshot), grad, l1)


@dataclasses.dataclass(frozen=True)
class Auto(Method[AutoState]):
    """`linear.fit` and the ablation benchmark choose other parts."""

    inner_steps: Lengths = None
    memory: int = constants.MEMORY
    preconditioner: preconditioners.Given = dataclasses.field(
        default_factory=preconditioners.LearnedDiagonal
    )
    acceleration: Momentum = momentum.nesterov
    outcome: Callable[[Descent], jax.Array] = momentum.tail_average
    stretching: stretches.Stretch = stretches.adaptive

    def init(self, params: Tree, setup: Setup | None) -> AutoState:
        size, dtype = trees.size(params), trees.scalar_dtype(params)
        full = lambda value, *shape: jnp.full(shape, value, dtype)
        steps = initial_epoch(self.inner_steps, setup)
        if self.inner_steps is None:
            steps = max(int(steps) // 2, min(int(steps), constants.SHORTEST_LOOP))
        return AutoState(
            loop=new_loop("auto_svrg", params, steps),
            snapshot=trees.cast_like(trees.zeros(params), params),
            full_grad=trees.zeros(params),
            record=acceptance.new_record(dtype),
            pairs=secants.new_secants(self.memory, size, dtype),
            scales=self.preconditioner.init(size, dtype),
            descent=momentum.new_descent(full(0, size)),
            rest=full(0, size),
            target=full(0, size),
            trust=full(1),
            stretch=full(1),
        )

    def anchor(self, state: AutoState) -> Point:
        return Point(state.snapshot, None, state.full_grad)

    def review(self, state: AutoState, point: Point, l1: Tree) -> Review:
        verdict = super().review(state, point, l1).verdict
        new, old = _flat(point.params), _flat(state.snapshot)
        predicted = trees.vdot(_flat(point.grad) + _flat(state.full_grad), new - old) / 2
        if (weights := _l1_weights(point.params, l1)) is not None:
            predicted += trees.vdot(weights, jnp.abs(new) - jnp.abs(old))
        first, eps = state.loop.outer == 0, float(jnp.finfo(new.dtype).eps)
        if point.value is None:
            verdict = verdict._replace(value=jnp.where(first, 0, state.record.value + predicted))
        else:
            eps = max(eps, float(jnp.finfo(jnp.result_type(point.value)).eps))
        return Review(*acceptance.weigh(state.record, verdict, predicted, eps, state.loop.outer))

    def open(
        self, state: AutoState, point: Point, notes: acceptance.Record, context: Context
    ) -> tuple[Tree, AutoState]:
        l1 = _l1_weights(point.params, context.l1)
        state = self._accept_or_undo(state._replace(record=notes), point, l1, context)
        state = self._deflate(state, l1)
        state, evaluations = self._measure(state, l1, context)

        length = current_epoch(self.inner_steps, state.loop, point.value is not None)
        loop = state.loop.restart(length).advance(evaluations)._replace(outer=state.loop.outer + 1)
        smooth = state.rest
        if l1 is not None:
            smooth += _flat(state.full_grad) - _slope(state, l1)
        state = state._replace(
            loop=loop,
            descent=momentum.new_descent(smooth),
            target=self._metric(state, context)(smooth),
        )
        no_change, no_work = jnp.zeros_like(smooth), jnp.zeros((), smooth.dtype)
        return self._descend(state, point.params, no_change, no_work, context)

    def step(
        self, state: AutoState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, AutoState]:
        change, evaluations = context.gradient_change(grads, state.snapshot)
        change = _flat(change)
        work = trees.vdot(change, _flat(params) - _flat(state.snapshot))
        scales = self.preconditioner.observe(state.scales, change, work)
        state = state._replace(loop=state.loop.advance(evaluations), scales=scales)
        return self._descend(state, params, change, jnp.maximum(work, 0), context)

    def _metric(self, state: AutoState, context: Context) -> Metric:
        return self.preconditioner.metric(state.scales, context.metric)

    def _accept_or_undo(
        self, state: AutoState, point: Point, l1: jax.Array | None, context: Context
    ) -> AutoState:
        """Step 1. Takes the point as the snapshot or not, and keeps its secant pair either way."""
        accepted, first = state.loop.verdict.accepted, state.loop.outer == 0
        s = _flat(point.params) - _flat(state.snapshot)
        y = _flat(point.grad) - _flat(state.full_grad)
        bend = trees.vdot(s, y)
        # Of the last step, had the loss been quadratic along it.
        best_multiple = trees.divide(-trees.vdot(_slope(state, l1), s), bend, 1.0)
        overshot = ~accepted & ~(jnp.isfinite(bend) & (best_multiple > 1 / constants.OVERSHOOT))
        usable = ~first & ~overshot & (bend > 0)
        grown = jnp.minimum(state.trust * constants.TRUST_GROWTH, 1)
        cut = state.trust / jnp.where(overshot, constants.OVERSHOOT, constants.TRUST_CUT)
        renewed = jnp.asarray(self._metric(state, context).renewed)
        offered = (trees.cast_like(point.params, state.snapshot), point.grad)
        snapshot, full_grad = trees.where(accepted, offered, (state.snapshot, state.full_grad))
        return state._replace(
            snapshot=snapshot,
            full_grad=full_grad,
            pairs=secants.remember(state.pairs, s, y, usable & ~renewed, ~accepted | renewed),
            trust=jnp.where(accepted, grown, cut),
            stretch=jnp.where(accepted & usable, self.stretching(state.stretch, best_multiple), 1),
        )

    def _deflate(self, state: AutoState, l1: jax.Array | None) -> AutoState:
        """Step 2. The first half of the two-loop recursion."""
        free = _free(_flat(state.snapshot), l1)
        rest, pairs = secants.deflate(state.pairs, _slope(state, l1), free)
        return state._replace(rest=rest, pairs=pairs._replace(weights=state.trust * pairs.weights))

    def _measure(
        self, state: AutoState, l1: jax.Array | None, context: Context
    ) -> tuple[AutoState, int]:
        """Step 3. The metric and the smoothness for the next loop; and the evaluations spent."""
        outer, (snapshot, unravel) = state.loop.outer, trees.ravel(state.snapshot)
        # A rejected loop may have been anywhere, so what it measured says nothing about here.
        accepted = state.loop.verdict.accepted
        floor = momentum.noise_curvature(state.descent) / constants.STEP_GROWTH
        floor = jnp.where(accepted & jnp.isfinite(floor), floor, state.scales.floor)
        scales = self.preconditioner.renew(state.scales._replace(floor=floor), accepted)
        metric = self.preconditioner.metric(scales, context.metric)
        if metric.matrix is not None:  # an inverse Hessian leaves nothing to measure
            return state._replace(scales=scales._replace(smoothness=jnp.ones_like(floor))), 0

        def gradient(move: jax.Array) -> jax.Array:
            at = trees.cast_like(unravel(snapshot + move), state.snapshot)
            return _flat(jax.grad(context.value_fn)(at))

        base, slope = (
            0.0 if context.centred else gradient(jnp.zeros_like(snapshot)),
            _slope(state, l1),
        )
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
        scales = scales._replace(smoothness=smoothness, direction=direction)
        state = state._replace(scales=self.preconditioner.begin(scales, seen))
        return state, 1 + constants.POWER_STEPS + (not context.centred)

    def _descend(
        self, state: AutoState, params: Tree, change: jax.Array, work: jax.Array, context: Context
    ) -> tuple[Tree, AutoState]:
        """Step 4. One accelerated step; the last of a loop goes on to the next candidate."""
        loop, (snapshot, unravel) = state.loop, trees.ravel(state.snapshot)
        l1 = _l1_weights(params, context.l1)
        descent, step_size = momentum.descend(
            state.descent,
            state.target,
            change,
            work,
            jnp.maximum(-trees.vdot(state.rest, state.descent.ahead), 0),
            metric=self._metric(state, context),
            limit=trees.divide(state.trust, state.scales.smoothness),
            floor=state.scales.floor,
            trust=state.trust,
            step=loop.step,
            length=loop.length,
            shrink=None if l1 is None else (snapshot, l1),
            momentum=self.acceleration,
        )
        state = state._replace(descent=descent)
        away = lanes.when(loop.ended, lambda _: self._complete(state, snapshot, l1), descent.ahead)
        move = (snapshot + away) - _flat(params)
        # An update cannot bring parameters back from NaN, so the loop ends before one gets in.
        sound = jnp.isfinite(descent.noise + step_size)
        loop = loop._replace(
            length=jnp.where(sound, loop.length, loop.step),
            step_size=jnp.where(sound, step_size, loop.step_size),
        )
        return unravel(jnp.where(sound & jnp.isfinite(move), move, 0)), state._replace(loop=loop)

    def _complete(self, state: AutoState, snapshot: jax.Array, l1: jax.Array | None) -> jax.Array:
        """Step 5. The move from the snapshot to the candidate: the second half of the recursion."""
        move = state.stretch * self.outcome(state.descent)
        move = secants.complete(state.pairs, move, _free(snapshot, l1))
        if l1 is None:
            return move
        # The last proximal step decides which coordinates are zero, and the others' signs.
        same_side = (snapshot + move) * jnp.sign(snapshot + state.descent.position) > 0
        return jnp.where(same_side | (l1 == 0), move, -snapshot)


def auto_svrg(*, inner_steps: InnerSteps = None) -> optax.GradientTransformationExtraArgs:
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
