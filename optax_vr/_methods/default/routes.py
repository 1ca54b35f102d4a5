"""What the default method makes of what it is given: minibatches, the whole loss, or the rows.

A route is chosen while tracing, so the others cost nothing. Each says where the metric comes from,
how a step sees curvature, and how long a loop is.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, trees
from optax_vr._core.types import Count, Flag, Tree
from optax_vr._methods.default import constants, inner_loop, momentum, preconditioners
from optax_vr._methods.default.state import AutoState, flat, site, slope
from optax_vr._methods.default.surveys import low_rank, matrix, pace
from optax_vr._methods.default.surveys.low_rank import LowRank
from optax_vr._methods.default.surveys.matrix import Matrix
from optax_vr._methods.default.surveys.pace import Pace
from optax_vr._methods.default.surveys.search import search
from optax_vr._methods.defaults import Lengths
from optax_vr._methods.method import Context
from optax_vr._methods.metric import Metric
from optax_vr._methods.sample import Sample
from optax_vr._proximal import newton
from optax_vr._proximal.operators import Proximal


class Surveyed(NamedTuple):
    state: AutoState
    done: Flag
    evaluations: Count


class Measured(NamedTuple):
    state: AutoState
    length: jax.Array
    evaluations: Count


def _forget(state: AutoState, stale: jax.Array) -> AutoState:
    """Old pairs would pull a step away from what a new metric says."""
    pairs = state.pairs._replace(held=jnp.where(stale, 0, state.pairs.held))
    return state._replace(pairs=pairs, stretch=jnp.where(stale, 1, state.stretch))


def _matrix(state: AutoState) -> Matrix:
    assert isinstance(state.surveyed, Matrix)
    return state.surveyed


def _basis_to_measure_in(state: AutoState, first: jax.Array) -> Matrix:
    """The first is from the step sizes that have served so far."""
    guess = trees.divide(state.scales.diagonal, state.scales.smoothness, 1.0)
    return trees.where(first, matrix.rescaled(_matrix(state), guess), _matrix(state))


@dataclasses.dataclass(frozen=True)
class Minibatches:
    """Differences of gradients, in the driver's metric or a diagonal learned from them."""

    context: Context
    preconditioner: preconditioners.Given
    prox: Proximal | None  # for the parameters as one vector

    def metric(self, state: AutoState) -> Metric:
        return self.preconditioner.metric(state.scales, self.context.metric)

    def survey(self, state: AutoState, slow: jax.Array) -> Surveyed:
        return Surveyed(state, jnp.array(False), 0)

    def surveys_at(self, state: AutoState, slow: jax.Array) -> Flag:
        """Whether one is due, on a route that can leave surveys out until then."""
        return False

    def changes(self, state: AutoState) -> tuple[inner_loop.Change, int]:
        """How the minibatch gradient changes along a move, and the evaluations that took now."""
        at, centred = site(state), self.context.centred
        evaluate = at.flat(jax.value_and_grad(self.context.value_fn))
        base = 0.0 if centred else evaluate(at.position)[1]
        return lambda move: evaluate(at.position + move)[1] - base, int(not centred)

    def observe(self, state: AutoState, params: Tree, grads: Tree) -> inner_loop.Observed:
        change, evaluations = self.context.gradient_change(grads, state.snapshot)
        return inner_loop.Observed(flat(params) - flat(state.snapshot), flat(change), evaluations)

    def measure(self, state: AutoState, surveyed: Flag, length: jax.Array) -> Measured:
        # A rejected loop may have been anywhere, so what it measured says nothing about here.
        accepted = state.loop.verdict.accepted
        floor = momentum.noise_curvature(state.descent) / constants.STEP_GROWTH
        floor = jnp.where(accepted & jnp.isfinite(floor), floor, state.scales.floor)
        scales = state.scales._replace(floor=jnp.where(surveyed, 0, floor))
        state = state._replace(scales=self.preconditioner.renew(scales, accepted, self.prox))
        metric = self.metric(state)
        if metric.diagonal is None and metric.root is not None:  # a Hessian needs no measuring
            scales = state.scales._replace(smoothness=jnp.ones_like(floor))
            return Measured(state._replace(scales=scales), length, 0)
        change, spent = self.changes(state)
        grad = slope(state, self.prox)
        afresh = surveyed | (state.loop.outer == 0)
        state, seen = inner_loop.with_top_curvature(state, metric, change, grad, afresh)
        state = state._replace(scales=self.preconditioner.begin(state.scales, seen))
        return Measured(state, length, jnp.int32(1 + constants.POWER_STEPS + spent))

    def first_step(self, state: AutoState, steps: inner_loop.Steps) -> tuple[jax.Array, AutoState]:
        return steps.descend(state, jnp.zeros_like(state.rest), jnp.zeros_like(state.trust))

    def pair(self, state: AutoState, s: jax.Array, y: jax.Array) -> jax.Array:
        """The y to remember. Pairs correct a loop that has met a penalty's curvature too."""
        return y if self.prox is None else y + self.prox.bend(flat(state.snapshot) + s / 2, s)

    def lengthen(self, opened: Surveyed, away: jax.Array) -> tuple[jax.Array, AutoState]:
        """Has the last word on a loop's first move."""
        return away, opened.state


@dataclasses.dataclass(frozen=True)
class GivenSteps(Minibatches):
    """The driver's metric is so near the inverse Hessian that every loop is one step."""

    def measure(self, state: AutoState, surveyed: Flag, length: jax.Array) -> Measured:
        metric = self.metric(state)
        if metric.diagonal is None and metric.root.ndim == 2:  # its scale is right
            return super().measure(state, surveyed, length)
        return Measured(inner_loop.with_secant_curvature(state, metric, None)[0], length, 0)

    def first_step(self, state: AutoState, steps: inner_loop.Steps) -> tuple[jax.Array, AutoState]:
        if self.prox is None:  # the gradient has not changed yet, so there is nothing to solve for
            plain = Metric(jnp.ones(1, state.trust.dtype))
            return super().first_step(state, dataclasses.replace(steps, metric=plain))
        return inner_loop.proximal_step(state, self.prox, newton.of_root(self.metric(state).root))


@dataclasses.dataclass(frozen=True)
class ByHand(Minibatches):
    """The same, until slow progress has paid for the exact Hessian of `full_value_fn`."""

    def metric(self, state: AutoState) -> Metric:
        found = super().metric(state)
        return found._replace(basis=_matrix(state).basis, in_basis=~state.pace.plain)

    def survey(self, state: AutoState, slow: jax.Array) -> Surveyed:
        if (loss := self.context.full_value_fn) is None:
            return super().survey(state, slow)
        old, first = _matrix(state), state.pace.plain
        wait = 2 + len(old.basis) // constants.PARAMETERS_PER_LOOP
        paced, due = pace.advance(state.pace, state.loop.verdict.accepted, slow, False, wait)

        def hessian(_: Matrix) -> Matrix:
            basis = _basis_to_measure_in(state, first)
            return matrix.survey_function(basis, site(state), loss, first)

        new = state._replace(pace=paced, surveyed=control.when(due, hessian, old))
        return Surveyed(_forget(new, due), due, 0)


@dataclasses.dataclass(frozen=True)
class Rows(Minibatches):
    """Hessian-vector products, in a metric from surveys of the rows."""

    sample: Sample
    own_length: bool  # False if the user has chosen the loops' length

    def metric(self, state: AutoState) -> Metric:
        assert state.surveyed is not None
        return state.surveyed.metric

    def _paced(self, state: AutoState, slow: jax.Array) -> tuple[Pace, jax.Array]:
        old, accepted = state.surveyed, state.loop.verdict.accepted
        assert old is not None
        far = pace.is_far(state.record.value, flat(state.full_grad), flat(state.snapshot))
        wait = jnp.where(state.pace.plain, 0, _wait(old, state.pace.surveys, accepted))
        return pace.advance(state.pace, accepted, slow, far & self.own_length, wait)

    def survey(self, state: AutoState, slow: jax.Array) -> Surveyed:
        (paced, due), old, first = self._paced(state, slow), state.surveyed, state.pace.plain
        assert old is not None
        trust = jnp.where(due & self._trusts_anew(first), 1, state.trust)
        state = state._replace(pace=paced, trust=trust)
        if isinstance(old, LowRank):
            directions = lambda _: low_rank.survey(old, site(state), self.sample)
            new, spent = control.when(due, directions, (old, jnp.int32(0)))
            return Surveyed(_forget(state._replace(surveyed=new), due & first), due, spent)

        def whole(_: matrix.Survey) -> matrix.Survey:
            basis = _basis_to_measure_in(state, first)
            return matrix.survey_rows(basis, site(state), self.sample, first)

        found = control.when(due, whole, matrix.Survey(old, state.record.magnitude, jnp.int32(0)))
        record = state.record._replace(magnitude=found.rounding)
        state = _forget(state._replace(surveyed=found.matrix, record=record), due)
        return Surveyed(state, due, found.evaluations)

    def _trusts_anew(self, first: jax.Array) -> Flag:
        return first

    def changes(self, state: AutoState) -> tuple[inner_loop.Change, int]:
        return lambda move: site(state).product(self.context.value_fn, move), 0

    def observe(self, state: AutoState, params: Tree, grads: Tree) -> inner_loop.Observed:
        away = state.descent.ahead
        return inner_loop.Observed(away, self.changes(state)[0](away), 1)

    def _one_step(self, state: AutoState) -> Measured:
        change = self.changes(state)[0]
        state, spent = inner_loop.with_secant_curvature(state, self.metric(state), change)
        return Measured(state, jnp.int32(1), spent)

    def measure(self, state: AutoState, surveyed: Flag, length: jax.Array) -> Measured:
        many = super().measure
        if not self.own_length:
            return many(state, surveyed, length)
        plain, found = state.pace.plain, Measured(state, length, jnp.int32(0))
        found = control.when(plain, lambda found: self._one_step(found.state), found)
        # A product costs half as much as two gradients, so the loop can be twice as long.
        return control.when(~plain, lambda found: many(found.state, surveyed, 2 * length), found)


def _wait(old: Matrix | LowRank, surveys: jax.Array, accepted: jax.Array) -> jax.Array:
    """The fewest loops from one survey to the next."""
    if isinstance(old, LowRank):
        return constants.WAIT_GROWTH ** jnp.minimum(surveys, 8)
    # The first gain after a survey is always large, so the second is no sign of slowness. Rows of
    # higher rank may take a pass for each parameter, beside which more steps cost little.
    return jnp.where(accepted, 2, 0) + jnp.where(old.ranked, math.isqrt(len(old.basis) // 8), 0)


@dataclasses.dataclass(frozen=True)
class SingleSteps(Rows):
    """A full matrix over all rows leaves minibatches little to add, so every loop is one step."""

    def surveys_at(self, state: AutoState, slow: jax.Array) -> Flag:
        return self._paced(state, slow)[1]

    def _trusts_anew(self, first: jax.Array) -> Flag:
        return True  # a search follows

    def measure(self, state: AutoState, surveyed: Flag, length: jax.Array) -> Measured:
        return self._one_step(state)

    def _search(self, state: AutoState, away: jax.Array) -> tuple[jax.Array, jax.Array]:
        return search(site(state), self.sample, away)

    def lengthen(self, opened: Surveyed, away: jax.Array) -> tuple[jax.Array, AutoState]:
        state, due, _ = opened
        searched = lambda _: self._search(state, away)
        best, spent = control.when(due, searched, (jnp.ones_like(state.trust), jnp.int32(0)))
        loop = state.loop._replace(
            evaluations=state.loop.evaluations + spent,
            step_size=state.loop.step_size * best,
        )
        damped = trees.where(due, matrix.after_step(_matrix(state), best), _matrix(state))
        return best * away, state._replace(loop=loop, surveyed=damped)


@dataclasses.dataclass(frozen=True)
class PlainSteps(SingleSteps):
    """The same before the first survey, which is less than half as much to compile."""

    def metric(self, state: AutoState) -> Metric:
        return Metric(jnp.ones(1, state.trust.dtype))

    def survey(self, state: AutoState, slow: jax.Array) -> Surveyed:
        paced = self._paced(state, slow)[0]._replace(surveys=state.pace.surveys)
        return Surveyed(state._replace(pace=paced), False, 0)


@dataclasses.dataclass(frozen=True)
class ProximalSteps(SingleSteps):
    """Each step minimises the quadratic model together with a constraint or penalty."""

    prox: Proximal

    def pair(self, state: AutoState, s: jax.Array, y: jax.Array) -> jax.Array:
        return y

    def first_step(self, state: AutoState, steps: inner_loop.Steps) -> tuple[jax.Array, AutoState]:
        return inner_loop.proximal_step(state, self.prox, newton.factors(_matrix(state).basis))

    def _search(self, state: AutoState, away: jax.Array) -> tuple[jax.Array, jax.Array]:
        if not self.sample.whole:
            return jnp.ones_like(state.trust), jnp.int32(0)
        snapshot = flat(state.snapshot)
        return search(site(state), self.sample, away, self.prox.rise(snapshot, snapshot + away))


def choose(
    state: AutoState,
    context: Context,
    preconditioner: preconditioners.Given,
    prox: Proximal | None,
    inner_steps: Lengths,
) -> Minibatches:
    own_length = inner_steps is None
    if context.metric is not None and context.metric.root is not None and inner_steps == 1:
        return GivenSteps(context, preconditioner, prox)
    full, sample = isinstance(state.surveyed, Matrix), context.sample
    if sample is not None and prox is not None:
        return ProximalSteps(context, preconditioners.Given(), prox, sample, own_length)
    if sample is not None:
        single = PlainSteps if context.plainly else SingleSteps
        route = single if full and own_length and sample.whole else Rows
        return route(context, preconditioners.Given(), None, sample, own_length)
    by_hand = full and context.phase is None and prox is None
    return (ByHand if by_hand else Minibatches)(context, preconditioner, prox)
