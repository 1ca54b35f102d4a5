"""The default method: L-BFGS on the snapshots, with measured curvature as its first matrix.

The six steps are those of docs/default-method.md. Vectors are the parameters, flattened.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from optax_vr._contract.defaults import (
    InnerSteps,
    Lengths,
    check_inner_steps,
    current_epoch,
    initial_epoch,
    initial_key,
)
from optax_vr._contract.method import Context, Method, Point, Review, Setup, new_loop
from optax_vr._contract.transformation import transformation
from optax_vr._core import trees
from optax_vr._core.types import Flag, Tree
from optax_vr._default import (
    acceptance,
    constants,
    inner_loop,
    momentum,
    preconditioners,
    routes,
    secants,
    stretches,
)
from optax_vr._default.momentum import Descent, Momentum
from optax_vr._default.state import AutoState, flat, free, l1_weights, slope
from optax_vr._default.surveys import pace
from optax_vr._default.surveys.sizes import Sizes


def _update(state: AutoState, params: Tree, away: jax.Array) -> tuple[Tree, AutoState]:
    """The move from the parameters to the snapshot plus `away`, in as far as it is finite."""
    snapshot, unravel = trees.ravel(state.snapshot)
    move = (snapshot + away) - flat(params)
    return unravel(jnp.where(jnp.isfinite(move), move, 0)), state


def _deflate(state: AutoState, l1: jax.Array | None) -> AutoState:
    """Step 3. The first half of the two-loop recursion."""
    rest, pairs = secants.deflate(state.pairs, slope(state, l1), free(flat(state.snapshot), l1))
    return state._replace(rest=rest, pairs=pairs._replace(weights=state.trust * pairs.weights))


def _retreat_or_count(state: AutoState, away: jax.Array) -> tuple[jax.Array, AutoState]:
    """A start that is far out is shrunk in place of a loop. One that overflows is no snapshot."""
    loop = state.loop
    started = (loop.outer > 0) | loop.verdict.accepted
    factor = jnp.where(started, constants.RETREAT**-1, constants.RETREAT**-2).astype(away.dtype)
    shrinking = state.pace.retreating | ~started
    length, outer = jnp.where(shrinking, 1, loop.length), loop.outer + started.astype(jnp.int32)
    away = jnp.where(shrinking, (factor - 1) * flat(state.snapshot), away)
    return away, state._replace(loop=loop._replace(length=length, outer=outer))


@dataclasses.dataclass(frozen=True)
class Auto(Method[AutoState]):
    """`linear.fit` and the ablation benchmark choose other parts."""

    inner_steps: Lengths = None
    memory: int = constants.MEMORY
    preconditioner: preconditioners.Given = dataclasses.field(
        default_factory=preconditioners.LearnedDiagonal
    )
    acceleration: Momentum = momentum.nesterov
    surveys: Sizes | None = dataclasses.field(default_factory=Sizes)
    outcome: Callable[[Descent], jax.Array] = momentum.tail_average
    stretching: stretches.Stretch = stretches.adaptive

    @property
    def slow_to_compile(self) -> bool:
        return True

    @property
    def wants_sample(self) -> bool:
        return self.surveys is not None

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
            pace=pace.new_pace(initial_key(None, setup)),
            pairs=secants.new_secants(self.memory, size, dtype),
            scales=self.preconditioner.init(size, dtype),
            surveyed=None if self.surveys is None else self.surveys.init(size, dtype),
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
        new, old = flat(point.params), flat(state.snapshot)
        predicted = trees.vdot(flat(point.grad) + flat(state.full_grad), new - old) / 2
        if (weights := l1_weights(point.params, l1)) is not None:
            predicted += trees.vdot(weights, jnp.abs(new) - jnp.abs(old))
        outer, eps = state.loop.outer, float(jnp.finfo(new.dtype).eps)
        if point.value is None:
            value = jnp.where(outer == 0, 0, state.record.value + predicted)
            verdict = verdict._replace(value=value)
        else:
            eps = max(eps, float(jnp.finfo(jnp.result_type(point.value)).eps))
        # A NaN points to the data or the domain, unless the parameters' squares overflow.
        huge = jnp.isinf(trees.vdot(new, new))
        verdict = verdict._replace(residual=jnp.where(huge, jnp.inf, verdict.residual))
        shrinkable = jnp.isfinite(new).all() & new.any() & (huge | ~jnp.isnan(verdict.value))
        arguments = (predicted, eps, outer, shrinkable, state.pace.retreating)
        return Review(*acceptance.weigh(state.record, verdict, *arguments))

    def open(
        self, state: AutoState, point: Point, notes: acceptance.Record, context: Context
    ) -> tuple[Tree, AutoState]:
        route, l1 = self._route(state, context), l1_weights(point.params, context.l1)
        survey = route.survey(*self._settled(state, point, notes, context))
        state = survey.state
        length = current_epoch(self.inner_steps, state.loop, point.value is not None)
        state, length, spent = route.measure(_deflate(state, l1), survey.done, length)

        smooth, metric = state.rest, route.metric(state)
        if l1 is not None:
            smooth += flat(state.full_grad) - slope(state, l1)
        state = state._replace(
            loop=state.loop.restart(length).advance(survey.evaluations + spent),
            descent=momentum.new_descent(smooth),
            target=metric(smooth),
        )
        steps = inner_loop.Steps(metric, l1, self.acceleration, self.outcome)
        away, state = steps.descend(state, jnp.zeros_like(smooth), jnp.zeros((), smooth.dtype))
        away, state = _retreat_or_count(state, away)
        away, state = route.lengthen(survey._replace(state=state), away)
        return _update(state, point.params, away)

    def only_opens(self, state: AutoState, context: Context) -> bool:
        told = isinstance(self.inner_steps, int) and self.inner_steps == 1
        return told or isinstance(self._route(state, context), routes.SingleSteps)

    def surveys_at(
        self, state: AutoState, point: Point, notes: acceptance.Record, context: Context
    ) -> Flag:
        route = self._route(state, context)
        return route.surveys_at(*self._settled(state, point, notes, context))

    def has_surveyed(self, state: AutoState) -> Flag:
        return ~state.pace.plain

    def step(
        self, state: AutoState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, AutoState]:
        route, l1 = self._route(state, context), l1_weights(params, context.l1)
        away, change, evaluations = route.observe(state, params, grads)
        work = trees.vdot(change, away)
        scales = route.preconditioner.observe(state.scales, change, work)
        state = state._replace(loop=state.loop.advance(evaluations), scales=scales)
        steps = inner_loop.Steps(route.metric(state), l1, self.acceleration, self.outcome)
        away, state = steps.descend(state, change, jnp.maximum(work, 0))
        return _update(state, params, away)

    def _route(self, state: AutoState, context: Context) -> routes.Minibatches:
        return routes.choose(state, context, self.preconditioner, self.inner_steps is None)

    def _settled(
        self, state: AutoState, point: Point, notes: acceptance.Record, context: Context
    ) -> tuple[AutoState, jax.Array]:
        """The state after step 1, and whether progress is slow."""
        renewed, before = self._route(state, context).metric(state).renewed, state.record.gain
        l1 = l1_weights(point.params, context.l1)
        state, multiple = self._accept_or_undo(state._replace(record=notes), point, l1, renewed)
        slow = pace.is_slow(state.pace, state.loop.verdict.accepted, notes.gain, before, multiple)
        return state, slow & (state.loop.outer > 0)

    def _accept_or_undo(
        self, state: AutoState, point: Point, l1: jax.Array | None, renewed: Flag
    ) -> tuple[AutoState, jax.Array]:
        """Step 1. Takes the point as the snapshot or not, and keeps its secant pair either way.

        Also returns the best multiple of the last step, had the loss been quadratic along it.
        """
        accepted, first = state.loop.verdict.accepted, state.loop.outer == 0
        s = flat(point.params) - flat(state.snapshot)
        y = flat(point.grad) - flat(state.full_grad)
        bend = trees.vdot(s, y)
        best_multiple = trees.divide(-trees.vdot(slope(state, l1), s), bend, 1.0)
        overshot = ~accepted & ~(jnp.isfinite(bend) & (best_multiple > 1 / constants.OVERSHOOT))
        usable = ~first & ~overshot & (bend > 0)
        grown = jnp.minimum(state.trust * constants.TRUST_GROWTH, 1)
        cut = state.trust / jnp.where(overshot, constants.OVERSHOOT, constants.TRUST_CUT)
        renewed = state.pace.retreating | renewed
        snapshot = trees.cast_like(point.params, state.snapshot)
        state = state._replace(
            snapshot=trees.where(accepted | first, snapshot, state.snapshot),
            full_grad=trees.where(accepted, point.grad, state.full_grad),
            pairs=secants.remember(state.pairs, s, y, usable & ~renewed, ~accepted | renewed),
            trust=jnp.where(accepted | first, grown, cut),
            stretch=jnp.where(accepted & usable, self.stretching(state.stretch, best_multiple), 1),
        )
        return state, best_multiple


def auto_svrg(*, inner_steps: InnerSteps = None) -> optax.GradientTransformationExtraArgs:
    """The recommended method, and the default of `solve`. It has nothing to tune.

    It starts with plain L-BFGS steps. Once those are slow it measures the loss's curvature on the
    rows, so columns need no scaling or centring. Up to 768 parameters get a full matrix, and a loop
    is then one step. More get a diagonal and a few directions, for an inner loop of accelerated
    SVRG, and about 40 vectors of state. A loop that raises the loss or overflows is undone.

    By hand, the parameters are a candidate until the next update accepts them: `state.snapshot` is
    the best point so far. With `full_grad`, also pass the loss over all rows as `full_value` if
    you have it; without it, loops are judged by their gradients. Only `full_value_fn` gives a full
    matrix by hand.

    Args:
      inner_steps: updates per snapshot, as in `adasvrg`. `solve` and `sweep` choose their own.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), vr.auto_svrg())
      >>> print(result.status.name, round(float(result.params), 3))
      CONVERGED 3.0
    """
    return transformation(Auto(check_inner_steps(inner_steps)))
