"""The smoothness that bounds a loop's steps, the steps, and the move that they add up to."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, random, trees
from optax_vr._methods.default import constants, curvature, momentum, secants
from optax_vr._methods.default.momentum import Descent, Momentum, Pulled
from optax_vr._methods.default.state import AutoState, flat, free
from optax_vr._methods.metric import Metric
from optax_vr._proximal import newton
from optax_vr._proximal.operators import Proximal

Change = Callable[[jax.Array], jax.Array]  # of a minibatch gradient, along a displacement


class Observed(NamedTuple):
    """What a step sees of its minibatch."""

    away: jax.Array  # from the snapshot
    change: jax.Array  # in the gradient
    evaluations: int


def with_top_curvature(
    state: AutoState, metric: Metric, change: Change, slope: jax.Array, afresh: jax.Array
) -> tuple[AutoState, jax.Array]:
    """For a loop of many steps. With it comes each coordinate's curvature along one direction."""
    outer, snapshot, scales = state.loop.outer, flat(state.snapshot), state.scales
    # At first, the curvature at which one gradient step would use up the whole loss.
    size = metric.norm(slope)
    guess = trees.divide(size * size, state.record.magnitude, size)
    counter = jnp.arange(snapshot.size, dtype=jnp.uint32)
    signs = jnp.sign(random.uniform(outer[None].astype(jnp.uint32), counter) - 0.5)
    smoothness, direction, seen = curvature.smoothness(
        change,
        metric,
        snapshot,
        slope,
        jnp.where(afresh, guess, scales.smoothness),
        jnp.where(afresh, slope, scales.direction),
        signs.astype(snapshot.dtype) * jax.lax.rsqrt(scales.diagonal),
    )
    return state._replace(scales=scales._replace(smoothness=smoothness, direction=direction)), seen


def with_secant_curvature(
    state: AutoState, metric: Metric, change: Change | None
) -> tuple[AutoState, jax.Array]:
    """For a single step: L-BFGS's usual scale. With it come the evaluations spent.

    Without a pair it is the curvature along the gradient before any survey, given `change`, else 1.
    """
    (s, y), grad = secants.newest(state.pairs), flat(state.full_grad)
    bend, size = trees.vdot(s, y), trees.norm(grad)

    def along_gradient(_: jax.Array) -> jax.Array:
        assert change is not None
        unit = trees.divide(grad, size)
        # A minibatch may show none, so the step is not to predict far more than the whole loss.
        least = constants.LEAST_CURVATURE * size * trees.divide(size, state.record.magnitude, 1.0)
        return jnp.fmax(trees.vdot(unit, change(unit)), least)

    measuring = change is not None and state.pace.plain & ~(bend > 0)
    usual = metric.norm(y * trees.divide(1, jnp.sqrt(jnp.abs(bend)))) ** 2
    smoothness = control.when(measuring, along_gradient, jnp.where(bend > 0, usual, 1))
    scales = state.scales._replace(smoothness=smoothness, floor=jnp.zeros_like(smoothness))
    state = state._replace(scales=scales, stretch=jnp.ones_like(smoothness))
    return state, jnp.int32(measuring)


def proximal_step(
    state: AutoState, prox: Proximal, model: newton.Factors
) -> tuple[jax.Array, AutoState]:
    """A loop of one step, to the minimum of the quadratic model with a constraint or penalty."""
    size = trees.divide(1, state.scales.smoothness, 1.0)
    model = secants.folded(state.pairs, newton.Factors.with_pair, model.scaled(size))
    snapshot, grad = flat(state.snapshot), flat(state.full_grad)
    away = newton.minimiser(prox, model.scaled(state.trust), snapshot, grad)
    return away, state._replace(loop=state.loop._replace(step_size=state.trust * size))


@dataclasses.dataclass(frozen=True)
class Steps:
    metric: Metric
    prox: Proximal | None
    acceleration: Momentum
    outcome: Callable[[Descent], jax.Array]

    def descend(
        self, state: AutoState, change: jax.Array, work: jax.Array
    ) -> tuple[jax.Array, AutoState]:
        """One accelerated step, and where it leads from the snapshot.

        The last of a loop goes on to the next candidate.
        """
        loop, snapshot = state.loop, flat(state.snapshot)
        descent, step_size, pulled = momentum.descend(
            state.descent,
            state.target,
            change,
            work,
            jnp.maximum(-trees.vdot(state.rest, state.descent.ahead), 0),
            metric=self.metric,
            limit=trees.divide(state.trust, state.scales.smoothness),
            floor=state.scales.floor,
            trust=state.trust,
            step=loop.step,
            length=loop.length,
            shrink=None if self.prox is None else (snapshot, self.prox),
            momentum=self.acceleration,
        )
        state = state._replace(descent=descent)
        away = control.when(loop.ended, lambda _: self._complete(state, pulled), descent.ahead)
        # An update cannot bring parameters back from NaN, so the loop ends before one gets in.
        sound = jnp.isfinite(descent.noise + step_size)
        loop = loop._replace(
            length=jnp.where(sound, loop.length, loop.step),
            step_size=jnp.where(sound, step_size, loop.step_size),
        )
        return jnp.where(sound, away, jnp.inf), state._replace(loop=loop)

    def _complete(self, state: AutoState, pulled: Pulled | None) -> jax.Array:
        """The move from the snapshot to the candidate: the second half of the recursion."""
        move = state.stretch * self.outcome(state.descent)
        move = secants.complete(state.pairs, move, free(state, self.prox))
        if self.prox is None or pulled is None:
            return move
        return self.prox.on_face(flat(state.snapshot), move, state.descent.position, *pulled)
