"""The default method: L-BFGS on the snapshots, with measured curvature as its first matrix.

The six steps are those of docs/default-method.md. Vectors are the parameters, flattened.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from optax_vr._core import trees
from optax_vr._core.types import Flag, Tree
from optax_vr._methods.default import (
    acceptance,
    constants,
    inner_loop,
    momentum,
    preconditioners,
    routes,
    secants,
    stretches,
)
from optax_vr._methods.default.momentum import Descent, Momentum
from optax_vr._methods.default.state import AutoState, flat, free, slope, slope_at
from optax_vr._methods.default.surveys import pace
from optax_vr._methods.default.surveys.sizes import Sizes
from optax_vr._methods.defaults import (
    InnerSteps,
    Lengths,
    check_inner_steps,
    current_epoch,
    initial_epoch,
    initial_key,
)
from optax_vr._methods.method import Context, Method, Point, Review, Setup, new_loop
from optax_vr._methods.metric import Metric
from optax_vr._methods.transformation import transformation
from optax_vr._proximal.constraints import ProjectionLike, as_proximal
from optax_vr._proximal.operators import Proximal
from optax_vr._proximal.penalties import proximal_for


def _update(
    state: AutoState, params: Tree, away: jax.Array, prox: Proximal | None
) -> tuple[Tree, AutoState]:
    """The move from the parameters to the snapshot plus `away`, in as far as it is finite."""
    snapshot, unravel = trees.ravel(state.snapshot)
    target = snapshot + away
    if prox is not None:
        # Projecting a point of the simplex again would spread its rounding over the zeros.
        strays = prox.knows_kinks or prox.is_outside(target, 4 * jnp.finfo(target.dtype).eps)
        target = jnp.where(strays & jnp.isfinite(target), prox.inside(target), target)
    move = target - flat(params)
    return unravel(jnp.where(jnp.isfinite(move), move, 0)), state


def _deflate(state: AutoState, prox: Proximal | None) -> AutoState:
    """Step 3. The first half of the two-loop recursion."""
    rest, pairs = secants.deflate(state.pairs, slope(state, prox), free(state, prox))
    return state._replace(rest=rest, pairs=pairs._replace(weights=state.trust * pairs.weights))


def _is_outside(prox: Proximal, params: jax.Array) -> jax.Array:
    """By more than a projection's own error."""
    return prox.is_outside(params, jnp.finfo(params.dtype).eps ** 0.5)


def _with_rise(state: AutoState, prox: Proximal, point: Point, predicted: jax.Array) -> jax.Array:
    """Adds the penalty's change. Rounding off a curved set hides that, but not the mappings."""
    new, old, grad = flat(point.params), flat(state.snapshot), flat(point.grad)
    predicted += prox.rise(old, new)
    if prox.knows_kinks:
        return predicted
    terms = jnp.sum(jnp.abs(grad * new)) + jnp.abs(prox.value(new))
    mapped = trees.vdot(slope_at(state, prox, new, grad) + slope(state, prox), new - old) / 2
    blurred = jnp.abs(predicted) <= constants.ROUNDING * jnp.finfo(new.dtype).eps * terms
    return jnp.where(blurred, mapped, predicted)


def _retreat_or_count(
    state: AutoState, away: jax.Array, prox: Proximal | None
) -> tuple[jax.Array, AutoState]:
    """A start that is far out is shrunk in place of a loop. One that overflows is no snapshot."""
    loop = state.loop
    started = (loop.outer > 0) | loop.verdict.accepted
    factor = jnp.where(started, constants.RETREAT**-1, constants.RETREAT**-2).astype(away.dtype)
    if prox is not None:  # a start outside is only projected
        factor = jnp.where(_is_outside(prox, flat(state.snapshot)), 1, factor)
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
    projection: Proximal | None = None

    @property
    def constraint(self) -> Proximal | None:
        return self.projection

    @property
    def slow_to_compile(self) -> bool:
        return True

    def wants_sample(self, size: int, penalty: Proximal | None) -> bool:
        """A proximal step can use a full matrix, and only as a loop by itself."""
        if self.surveys is None or proximal_for(self.projection, penalty) is None:
            return self.surveys is not None
        return size <= self.surveys.widest and self.inner_steps is None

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

    def review(self, state: AutoState, point: Point, penalty: Proximal | None) -> Review:
        verdict = super().review(state, point, penalty).verdict
        new, old = flat(point.params), flat(state.snapshot)
        predicted = trees.vdot(flat(point.grad) + flat(state.full_grad), new - old) / 2
        if (prox := self._prox(state, penalty)) is not None:
            predicted = _with_rise(state, prox, point, predicted)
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
        outside = False if prox is None else _is_outside(prox, new)
        arguments = (predicted, eps, outer, shrinkable, state.pace.retreating, outside)
        return Review(*acceptance.weigh(state.record, verdict, *arguments))

    def open(
        self, state: AutoState, point: Point, notes: acceptance.Record, context: Context
    ) -> tuple[Tree, AutoState]:
        route = self._route(state, context)
        survey = route.survey(*self._settled(state, point, notes, context))
        state = survey.state
        length = current_epoch(self.inner_steps, state.loop, point.value is not None)
        state, length, spent = route.measure(_deflate(state, route.prox), survey.done, length)

        smooth, metric = state.rest, route.metric(state)
        if route.prox is not None:
            smooth += flat(state.full_grad) - slope(state, route.prox)
        state = state._replace(
            loop=state.loop.restart(length).advance(survey.evaluations + spent),
            descent=momentum.new_descent(smooth),
            target=metric(smooth),
        )
        steps = inner_loop.Steps(metric, route.prox, self.acceleration, self.outcome)
        away, state = route.first_step(state, steps)
        away, state = _retreat_or_count(state, away, route.prox)
        away, state = route.lengthen(survey._replace(state=state), away)
        return _update(state, point.params, away, route.prox)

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

    def metric(self, state: AutoState) -> tuple[Metric, Flag] | None:
        return None if state.surveyed is None else (state.surveyed.metric, self.has_surveyed(state))

    def step(
        self, state: AutoState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, AutoState]:
        route = self._route(state, context)
        away, change, evaluations = route.observe(state, params, grads)
        work = trees.vdot(change, away)
        scales = route.preconditioner.observe(state.scales, change, work)
        state = state._replace(loop=state.loop.advance(evaluations), scales=scales)
        steps = inner_loop.Steps(route.metric(state), route.prox, self.acceleration, self.outcome)
        away, state = steps.descend(state, change, jnp.maximum(work, 0))
        return _update(state, params, away, route.prox)

    def _route(self, state: AutoState, context: Context) -> routes.Minibatches:
        prox = self._prox(state, context.penalty)
        return routes.choose(state, context, self.preconditioner, prox, self.inner_steps)

    def _prox(self, state: AutoState, penalty: Proximal | None) -> Proximal | None:
        prox = proximal_for(self.projection, penalty)
        return None if prox is None else prox.flat(state.snapshot)

    def _settled(
        self, state: AutoState, point: Point, notes: acceptance.Record, context: Context
    ) -> tuple[AutoState, jax.Array]:
        """The state after step 1, and whether progress is slow."""
        route, before = self._route(state, context), state.record.gain
        state, multiple = self._accept_or_undo(state._replace(record=notes), point, route)
        slow = pace.is_slow(state.pace, state.loop.verdict.accepted, notes.gain, before, multiple)
        return state, slow & (state.loop.outer > 0)

    def _accept_or_undo(
        self, state: AutoState, point: Point, route: routes.Minibatches
    ) -> tuple[AutoState, jax.Array]:
        """Step 1. Takes the point as the snapshot or not, and keeps its secant pair either way.

        Also returns the best multiple of the last step, had the loss been quadratic along it.
        """
        accepted, first = state.loop.verdict.accepted, state.loop.outer == 0
        s = flat(point.params) - flat(state.snapshot)
        y = route.pair(state, s, flat(point.grad) - flat(state.full_grad))
        bend = trees.vdot(s, y)
        best_multiple = trees.divide(-trees.vdot(slope(state, route.prox), s), bend, 1.0)
        overshot = ~accepted & ~(jnp.isfinite(bend) & (best_multiple > 1 / constants.OVERSHOOT))
        usable = ~first & ~overshot & (bend > 0)
        grown = jnp.minimum(state.trust * constants.TRUST_GROWTH, 1)
        cut = state.trust / jnp.where(overshot, constants.OVERSHOOT, constants.TRUST_CUT)
        renewed = state.pace.retreating | route.metric(state).renewed
        snapshot = trees.cast_like(point.params, state.snapshot)
        state = state._replace(
            snapshot=trees.where(accepted | first, snapshot, state.snapshot),
            full_grad=trees.where(accepted, point.grad, state.full_grad),
            pairs=secants.remember(state.pairs, s, y, usable & ~renewed, ~accepted | renewed),
            trust=jnp.where(accepted | first, grown, cut),
            stretch=jnp.where(accepted & usable, self.stretching(state.stretch, best_multiple), 1),
        )
        return state, best_multiple


def auto_svrg(
    *, inner_steps: InnerSteps = None, projection: ProjectionLike = None
) -> optax.GradientTransformationExtraArgs:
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
      projection: keeps the parameters in a set: `vr.box(...)`, `vr.ball(...)`, or any Euclidean
        projection, such as those of `optax.projections`. A start outside is projected first.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), vr.auto_svrg())
      >>> print(result.status.name, round(float(result.params), 3))
      CONVERGED 3.0
    """
    return transformation(Auto(check_inner_steps(inner_steps), projection=as_proximal(projection)))
