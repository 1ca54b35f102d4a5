"""Scalar AdaGrad with a stochastic Armijo search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._src.parts import accumulators
from optax_vr._src.parts.arguments import InnerSteps, checked_call
from optax_vr._src.parts.loops import AboutLoops, Loop, new_loop
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.parts.transformation import Method, transformation
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.utils import control, trees
from optax_vr._src.utils.types import Array, Params, Updates

_DECREASE, _SHRINK, _MOST_TRIALS = 0.5, 0.7, 100


class AdaGradState(NamedTuple):
    loop: Loop  # the counters and the step size
    accumulator: jax.Array  # G, which is never reset


class _Search(NamedTuple):
    eta: jax.Array
    evaluations: jax.Array
    failed: jax.Array


def _armijo(oracle: Oracle, params: Params, grads: Updates, loop: Loop) -> _Search:
    """Backtracks on the minibatch, from a little more than the last step size."""
    last, known = loop.step_size, oracle.value is not None
    value = jnp.asarray(oracle.value if known else oracle.value_fn(params), last.dtype)
    slope = trees.vdot(grads, grads)

    def attempt(i: Array, search: _Search) -> _Search:
        eta = search.eta
        trial = trees.cast_like(trees.sub(params, trees.scale(eta, grads)), params)
        passed = jnp.asarray(oracle.value_fn(trial), last.dtype) <= value - _DECREASE * eta * slope
        return _Search(jnp.where(passed, eta, _SHRINK * eta), search.evaluations + 1, ~passed)

    # A zero gradient passes any test, which must not let the step size grow without end.
    first = jnp.where(slope > 0, last * jnp.exp2(1 / loop.epoch.astype(last.dtype)), last)
    start = _Search(first, jnp.int32(not known), jnp.array(True))
    return control.repeat(lambda search: search.failed, attempt, start, stop=_MOST_TRIALS)


def armijo_adagrad(
    first_step: float = 1000.0, *, inner_steps: InnerSteps = None, projection: ProjectionLike = None
) -> Method:
    """Scalar AdaGrad with a stochastic line search: the first phase of `hybrid_adasvrg`, alone.

    `updates` is the minibatch gradient g. eta grows by 2^(1 / inner_steps) and then shrinks by 0.7
    until f_B(x - eta g) <= f_B(x) - eta |g|^2 / 2. Then G = G + |g|^2 and x = x - eta g / sqrt(G).
    It needs `value_fn` but never a full gradient.

    Args:
      first_step: where the first search starts.
      inner_steps: steps per epoch, n // batch_size, which `solve` and `sweep` fill in.
      projection: as in `svrg`.
    """
    call = checked_call(armijo_adagrad, locals())
    if callable(inner_steps):
        raise TypeError("inner_steps is the length of an epoch here; pass a number, not a rule")
    adagrad = accumulators.SquaredNorm()

    def init(params: Params, setup: Setup) -> AdaGradState:
        loop = new_loop(params, setup.epoch, uses_snapshots=False)
        loop = loop._replace(step_size=jnp.array(first_step, loop.step_size.dtype))
        return AdaGradState(loop, adagrad.init(params))

    def update(
        updates: Updates, state: AdaGradState, params: Params, oracle: Oracle
    ) -> tuple[Updates, AdaGradState]:
        g = trees.widen(updates)
        eta, evaluations, _ = _armijo(oracle, params, g, state.loop)
        accumulator = adagrad.add(state.accumulator, g)
        move = adagrad.move(accumulator, params, g, eta, oracle.prox)
        loop = state.loop.advance(gradients=evaluations)._replace(step_size=eta)
        return move, AdaGradState(loop, accumulator)

    return transformation(call, init, update, AboutLoops(takes_snapshots=False, fixed_length=True))
