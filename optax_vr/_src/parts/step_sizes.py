"""Rules that give each outer loop its step size."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_vr._methods.defaults import initial_key
from optax_vr._methods.method import Loop, Point, Setup
from optax_vr._src.parts import accumulators
from optax_vr._src.parts.accumulators import AdaGrad
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import random, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Key, Scalar, Tree
from optax_vr._src.utils.user_functions import UserFunction


class Opening(NamedTuple):
    """What is known when a loop opens."""

    loop: Loop  # the loop that has ended
    point: Point  # the new snapshot
    previous: Point  # the snapshot before it, or the probe
    prox: Proximal | None


class StepSizeRule(Protocol):
    def init(self, params: Tree, setup: Setup | None) -> Tree: ...

    def open(self, state: Tree, opening: Opening) -> tuple[Scalar, Tree]:
        """The step size and the new state."""


@dataclasses.dataclass(frozen=True)
class Given:
    """A number, or a schedule over outer loops."""

    learning_rate: Scalar | UserFunction

    def init(self, params: Tree, setup: Setup | None) -> Tree:
        return ()

    def open(self, state: Tree, opening: Opening) -> tuple[Scalar, Tree]:
        rate = self.learning_rate
        return (rate(opening.loop.outer) if callable(rate) else rate), state


def _secant(opening: Opening) -> tuple[Tree, Tree]:
    new, old = opening.point, opening.previous
    return trees.sub(new.params, old.params), trees.sub(new.grad, old.grad)


@dataclasses.dataclass(frozen=True)
class BarzilaiBorwein(Given):
    """|s|^2 / (m s.y) from successive snapshots; the last step size where s.y is not positive."""

    def open(self, state: Tree, opening: Opening) -> tuple[Scalar, Tree]:
        loop = opening.loop
        dtype = loop.step_size.dtype
        s, y = _secant(opening)
        curvature = loop.step.astype(dtype) * trees.vdot(s, y)
        later = divide(trees.vdot(s, s), curvature, loop.step_size)
        first = jnp.asarray(super().open(state, opening)[0], dtype)
        return jnp.where(loop.outer == 0, first, later), state


class HeuristicState(NamedTuple):
    smoothness: jax.Array  # the largest estimate of L so far
    key: jax.Array
    blocked: Tree  # the part of the full gradient that a constraint or penalty cancels


@dataclasses.dataclass(frozen=True)
class Heuristic:
    """The paper's |g| / (sqrt(2) L), with L the steepest secant between snapshots so far.

    The diagonal and full variants take the eta that makes their first step as long as a gradient
    step of 1 / L. In the first loop they divide it by sqrt(d): a random probe sees only the root
    mean square of the Hessian's eigenvalues, which can be that far below the largest.

    With a constraint, g is the gradient mapping, and what the constraint cancels is kept out of
    the accumulator too. Otherwise G_t would stay large while eta vanished, and the steps towards a
    solution on the boundary would shrink with the square of the distance.
    """

    key: Key | None
    accumulator: AdaGrad

    def init(self, params: Tree, setup: Setup | None) -> HeuristicState:
        smoothness = jnp.zeros((), trees.scalar_dtype(params))
        return HeuristicState(smoothness, initial_key(self.key, setup), trees.zeros(params))

    def probe(self, state: HeuristicState, point: Point, prox: Proximal | None) -> Tree:
        """The move to the point whose gradient gives the first estimate of L."""
        vector, unravel = trees.ravel(point.grad)
        noise = unravel(random.normal(state.key, vector.size, vector.dtype))
        move = trees.scale(jnp.where(trees.norm(point.grad) > 0, 0.01, 0), noise)
        if prox is None:
            return move
        return trees.sub(prox.inside(trees.add(point.params, move)), point.params)

    def open(self, state: HeuristicState, opening: Opening) -> tuple[Scalar, HeuristicState]:
        (params, _, grad), (s, y) = opening.point, _secant(opening)
        estimate = divide(trees.norm(y), trees.norm(s))
        smoothness = jnp.maximum(state.smoothness, jnp.where(jnp.isfinite(estimate), estimate, 0))
        # No curvature seen yet: take the one at which a gradient step is as long as the parameters.
        guess = trees.norm(grad) / jnp.maximum(trees.norm(params), 1)
        inverse = divide(1, jnp.where(smoothness > 0, smoothness, guess), 1.0)
        state = state._replace(smoothness=smoothness)
        if opening.prox is not None:
            mapping = opening.prox.mapping(params, grad, inverse)
            state, grad = state._replace(blocked=trees.sub(grad, mapping)), mapping
        eta = self.accumulator.reach(grad) * inverse
        if isinstance(self.accumulator, accumulators.SquaredNorm):
            return eta / 2**0.5, state
        return jnp.where(opening.loop.outer == 0, eta / trees.size(params) ** 0.5, eta), state
