"""Scalar AdaGrad with a stochastic Armijo search."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._methods.defaults import InnerSteps, Lengths, check_inner_steps, initial_epoch
from optax_vr._methods.method import Context, Loop, Method, Point, Setup, new_loop
from optax_vr._src.parts import accumulators
from optax_vr._src.parts.line_search import armijo
from optax_vr._src.parts.transformation import transformation
from optax_vr._src.proximal.constraints import ProjectionLike, as_proximal
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Scalar, Tree


class AdaGradState(NamedTuple):
    loop: Loop
    accumulator: jax.Array  # G_t, never reset


@dataclasses.dataclass(frozen=True)
class ArmijoAdaGrad(Method[AdaGradState]):
    first_step: Scalar
    inner_steps: Lengths
    projection: Proximal | None

    name = "armijo_adagrad"

    @property
    def constraint(self) -> Proximal | None:
        return self.projection

    def init(self, params: Tree, setup: Setup | None) -> AdaGradState:
        loop = new_loop(
            "adagrad", params, initial_epoch(self.inner_steps, setup), uses_snapshots=False
        )
        step_size = jnp.array(self.first_step, loop.step_size.dtype)
        return AdaGradState(
            loop._replace(step_size=step_size), accumulators.SquaredNorm().init(params)
        )

    def open(
        self, state: AdaGradState, point: Point, notes: Tree, context: Context
    ) -> tuple[Tree, Tree]:
        return trees.zeros(point.params), state._replace(loop=state.loop.restart(state.loop.epoch))

    def step(
        self, state: AdaGradState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, AdaGradState]:
        loop, grads = state.loop, trees.widen(grads)
        growth = jnp.exp2(1 / loop.epoch.astype(loop.step_size.dtype))
        eta, evaluations = armijo(context, params, grads, loop.step_size, growth)
        total = accumulators.SquaredNorm().add(state.accumulator, grads)
        move = accumulators.SquaredNorm().move(total, params, grads, eta, context.prox)
        return move, AdaGradState(loop.advance(1 + evaluations)._replace(step_size=eta), total)


def adagrad_parts(
    first_step: Scalar, inner_steps: InnerSteps, projection: ProjectionLike
) -> ArmijoAdaGrad:
    if callable(inner_steps):
        raise TypeError("inner_steps is the length of an epoch here; pass a number, not a rule")
    first_step = checks.non_negative("first_step", first_step)
    return ArmijoAdaGrad(first_step, check_inner_steps(inner_steps), as_proximal(projection))


def armijo_adagrad(
    first_step: float = 1000.0, *, inner_steps: InnerSteps = None, projection: ProjectionLike = None
) -> optax.GradientTransformationExtraArgs:
    """Scalar AdaGrad with a stochastic line search: the first phase of `hybrid_adasvrg`, alone.

    `updates` is the minibatch gradient g. eta grows by 2^(1 / inner_steps) and then shrinks by 0.7
    until f_B(x - eta g) <= f_B(x) - eta |g|^2 / 2. Then G = G + |g|^2 and x = x - eta g / sqrt(G).
    It needs `value_fn` but never a full gradient.

    Args:
      first_step: where the first search starts.
      inner_steps: steps per epoch, n // batch_size, which `solve` and `sweep` fill in.
      projection: as in `svrg`.
    """
    return transformation(adagrad_parts(first_step, inner_steps, projection))
