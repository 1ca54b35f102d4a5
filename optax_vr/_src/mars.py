"""MARS: a scaled correction by the last gradient, which needs no snapshot."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.chains import marks
from optax_vr._src.parts.keywords import bound
from optax_vr._src.protocol import Cost
from optax_vr._src.utils import checks, derivatives, trees
from optax_vr._src.utils.types import Params, Scalar, Tree, Updates, ValueFn


class MarsState(NamedTuple):
    started: jax.Array
    last_grad: Updates


class ExactMarsState(NamedTuple):
    started: jax.Array
    last_params: Params
    cost: Cost


def scale_by_mars(
    gamma: Scalar = 0.025, b1: Scalar = 0.95, *, exact: bool = False
) -> optax.GradientTransformationExtraArgs:
    """The gradient estimate of MARS, to chain before `optax.adamw` with the same `b1`.

    From "MARS: Unleashing the Power of Variance Reduction for Training Large Models" (Yuan, Liu,
    Wu, Zhou and Gu). With `updates` as g, it gives

        c = g + gamma b1 / (1 - b1) (g - g_prev),

    divided by its norm over all leaves if that is above 1. At the first update g_prev = g.

    That is the algorithm as their paper states it. Their code departs from it in two ways: it clips
    each tensor by itself, and it corrects only the matrices. To get that, give each matrix a
    `scale_by_mars` of its own with `optax.partition`.

    Args:
      gamma: the strength of the correction. 0 only clips, and 1 is STORM's estimate.
      b1: the decay of the momentum that follows in the chain.
      exact: take g_prev on this update's batch, at the last parameters, for one more gradient a
        step. `update` then needs `params` and `value_fn`. By default g_prev is the last update's g.

    Examples:
      >>> mars, params = vr.scale_by_mars(gamma=1.0, b1=0.5), jnp.zeros(1)
      >>> _, state = mars.update(jnp.array([0.25]), mars.init(params))
      >>> print(mars.update(jnp.array([0.5]), state)[0])
      [0.75]
    """
    gamma, b1 = checks.non_negative("gamma", gamma), checks.non_negative("b1", b1)
    if not checks.is_traced(b1) and b1 >= 1:
        raise ValueError(f"b1 must be below 1, got {b1}")

    def init(params: Params) -> MarsState | ExactMarsState:
        checks.real_params(params)
        if exact:
            zeros, cost = (
                trees.cast_like(trees.zeros(params), params),
                Cost(jnp.int32(0), jnp.int32(0)),
            )
            return ExactMarsState(jnp.array(False), zeros, cost)
        return MarsState(jnp.array(False), trees.zeros(params))

    def update(
        updates: Updates,
        state: MarsState | ExactMarsState,
        params: Params = None,
        *,
        value_fn: ValueFn | None = None,
        **keywords: Tree,
    ) -> tuple[Updates, MarsState | ExactMarsState]:
        new: MarsState | ExactMarsState
        if isinstance(state, MarsState):
            previous = state.last_grad
            new = MarsState(jnp.array(True), trees.cast_like(updates, previous))
        elif params is None or value_fn is None:
            raise ValueError(
                "with exact=True, update needs params and value_fn=lambda p: loss(p, batch)"
            )
        else:
            updates, params = marks.entering(updates), trees.cast_like(params, state.last_params)
            last = trees.where(state.started, state.last_params, params)
            previous = derivatives.gradient(bound(value_fn, keywords), last)
            cost = state.cost._replace(batch=state.cost.batch + 1)
            new = ExactMarsState(jnp.array(True), params, cost)
        strength, decay = (jnp.asarray(x, trees.scalar_dtype(updates)) for x in (gamma, b1))
        weight = jnp.where(state.started, strength * decay / (1 - decay), 0)
        estimate = trees.add(updates, trees.scale(weight, trees.sub(updates, previous)))
        clipped = trees.scale(1 / jnp.maximum(trees.norm(estimate), 1), estimate)
        return trees.cast_like(clipped, updates), new

    return optax.GradientTransformationExtraArgs(init, update)
