"""SVRG, and the baselines that differ from it in one line."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.parts.arguments import InnerSteps, checked_call, is_one
from optax_vr._src.parts.loops import LONGEST_LOOP, UNKNOWN_STEP_SIZE, AboutLoops, Loop, new_loop
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.parts.transformation import Method, transformation
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.proximal.operators import gradient_step
from optax_vr._src.utils import derivatives, random, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Key, Params, Point, Scalar, Updates
from optax_vr._src.utils.user_functions import value_at

_FIXED_LENGTH = AboutLoops(fixed_length=True)


class SVRGState(NamedTuple):
    loop: Loop  # the counters and the step size
    snapshot: Params  # w, or in SARAH the last iterate
    full_grad: Updates  # grad f(w), or in SARAH the last estimate
    key: jax.Array | None = None  # for the coin of loopless SVRG

    @property
    def anchor(self) -> Point:
        return Point(self.snapshot, None, self.full_grad)


class AlphaSVRGState(NamedTuple):
    loop: Loop
    snapshot: Params
    full_grad: Updates
    updates: jax.Array | None  # how many there have been, if the coefficient is a schedule


Update = tuple[Updates, SVRGState]


def _init(params: Params, setup: Setup) -> SVRGState:
    zeros = trees.zeros(params)
    return SVRGState(
        new_loop(params, setup.epoch), trees.cast_like(trees.zeros(params), params), zeros
    )


def _take_snapshot(state: SVRGState, params: Params, oracle: Oracle, eta: Scalar) -> SVRGState:
    loop, w = oracle.next_loop(state.loop, params, eta), trees.cast_like(params, state.snapshot)
    return state._replace(loop=loop, snapshot=w, full_grad=oracle.full_grad)


def _estimate(updates: Updates, state: SVRGState, oracle: Oracle) -> Update:
    """g = grad f_B(x) - grad f_B(w) + grad f(w), and the state with this update counted."""
    if oracle.takes_snapshot:  # Here x = w.
        return state.full_grad, state._replace(loop=state.loop.advance())
    change = trees.sub(updates, oracle.gradient_at_snapshot(state.snapshot))
    return trees.add(state.full_grad, change), state._replace(loop=state.loop.advance(gradients=1))


def _rate(learning_rate: optax.ScalarOrSchedule, state: SVRGState) -> Scalar:
    return value_at(learning_rate, state.loop.outer)


def _require(learning_rate: optax.ScalarOrSchedule | None) -> None:
    if learning_rate is None:
        raise TypeError("learning_rate must be a number, got None; vr.adasvrg needs none")


def svrg(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
) -> Method:
    """SVRG (Johnson and Zhang, 2013): x = x - eta (grad f_B(x) - grad f_B(w) + grad f(w)).

    It reads `updates` as `scale_by_svrg` does.

    Args:
      learning_rate: eta: a number, or a schedule over outer loops.
      inner_steps: updates per snapshot w, as in `adasvrg`.
      projection: `vr.box(...)`, `vr.ball(...)`, or any function that projects the parameters.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> round(float(vr.solve(loss, 0.0, jnp.array([1.0, 5.0]), vr.svrg(0.25)).params), 3)
      3.0
    """
    call = checked_call(svrg, locals())
    _require(learning_rate)

    def update(updates: Updates, state: SVRGState, params: Params, oracle: Oracle) -> Update:
        if oracle.takes_snapshot:
            state = _take_snapshot(state, params, oracle, _rate(learning_rate, state))
        g, state = _estimate(updates, state, oracle)
        return gradient_step(params, g, state.loop.step_size, oracle.prox), state

    return transformation(call, _init, update, _FIXED_LENGTH)


def scale_by_svrg(
    *, inner_steps: InnerSteps = None, coefficient: optax.ScalarOrSchedule = 1.0
) -> Method:
    """Replaces a minibatch gradient with SVRG's estimate. Put it first in a chain.

    The estimate is grad f_B(x) - c (grad f_B(w) - grad f(w)), for the latest snapshot w. It reads
    `updates` as grad f_B(x), but for the update that takes a snapshot, which ignores them.

    Args:
      inner_steps: updates per snapshot, as in `adasvrg`.
      coefficient: c: a number, or a schedule over updates. 1 is SVRG and 0 the plain gradient. A
        network soon leaves its snapshot, and gains from less than 1, falling to 0 as it trains
        ("A Coefficient Makes SVRG Effective", by Yin, Xu, Li, Darrell and Liu).

    Examples:
      >>> method = optax.chain(vr.scale_by_svrg(), optax.clip_by_global_norm(1.0), optax.sgd(0.25))
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), method, batch_size=1)
      >>> round(float(result.params), 3)
      3.0
    """
    call = checked_call(scale_by_svrg, locals())

    def update(updates: Updates, state: SVRGState, params: Params, oracle: Oracle) -> Update:
        if oracle.takes_snapshot:
            state = _take_snapshot(state, params, oracle, UNKNOWN_STEP_SIZE)
        return _estimate(updates, state, oracle)

    def init_alpha(params: Params, setup: Setup) -> AlphaSVRGState:
        count = jnp.zeros((), jnp.int32) if callable(coefficient) else None
        return AlphaSVRGState(*_init(params, setup)[:3], count)

    def update_alpha(
        updates: Updates, state: AlphaSVRGState, params: Params, oracle: Oracle
    ) -> tuple[Updates, AlphaSVRGState]:
        g, (loop, w, full_grad, _) = update(updates, SVRGState(*state[:3]), params, oracle)
        if oracle.takes_snapshot:
            updates, loop = derivatives.gradient(oracle.value_fn, params), loop.charged(batch=1)
        # In this form, c = 1 gives SVRG's estimate to the last bit.
        rest = 1 - jnp.asarray(value_at(coefficient, state.updates), trees.scalar_dtype(g))
        blend = trees.add(g, trees.scale(rest, trees.sub(updates, g)))
        count = None if state.updates is None else jnp.asarray(optax.safe_increment(state.updates))
        return blend, AlphaSVRGState(loop, w, full_grad, count)

    if is_one(coefficient):
        return transformation(call, _init, update, _FIXED_LENGTH)
    return transformation(call, init_alpha, update_alpha, _FIXED_LENGTH)


def loopless_svrg(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> Method:
    """Loopless SVRG (Kovalev et al., 2020): a snapshot with probability 1 / inner_steps a step.

    The arguments and `updates` are as in `svrg`. `key` seeds the coin; by default it is the key of
    `solve`, or 0 by hand.
    """
    call = checked_call(loopless_svrg, locals())
    _require(learning_rate)

    def init(params: Params, setup: Setup) -> SVRGState:
        return _init(params, setup)._replace(key=setup.key)

    def length(state: SVRGState, oracle: Oracle) -> jax.Array:
        """The wait for the coin to come up is geometric, so it is drawn once for the loop."""
        wait = -jnp.log(random.uniform(state.key, state.loop.outer - 1))
        steps = jnp.floor(wait / -jnp.log1p(-1 / state.loop.epoch.astype(jnp.float32))) + 1
        return jnp.minimum(steps, LONGEST_LOOP)

    def update(updates: Updates, state: SVRGState, params: Params, oracle: Oracle) -> Update:
        if oracle.takes_snapshot:
            state = _take_snapshot(state, params, oracle, _rate(learning_rate, state))
            state = state._replace(loop=state.loop.restart(length(state, oracle)))
        g, state = _estimate(updates, state, oracle)
        return gradient_step(params, g, state.loop.step_size, oracle.prox), state

    return transformation(call, init, update, AboutLoops(), length=length)


def sarah(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
) -> Method:
    """SARAH (Nguyen et al., 2017): g_t = grad f_B(x_t) - grad f_B(x_{t-1}) + g_{t-1}.

    The arguments and `updates` are as in `svrg`.
    """
    call = checked_call(sarah, locals())
    _require(learning_rate)

    def update(updates: Updates, state: SVRGState, params: Params, oracle: Oracle) -> Update:
        if oracle.takes_snapshot:
            state = _take_snapshot(state, params, oracle, _rate(learning_rate, state))
        g, state = _estimate(updates, state, oracle)
        state = state._replace(snapshot=trees.cast_like(params, state.snapshot), full_grad=g)
        return gradient_step(params, g, state.loop.step_size, oracle.prox), state

    return transformation(call, _init, update, _FIXED_LENGTH)


def svrg_bb(
    learning_rate: optax.ScalarOrSchedule,
    *,
    inner_steps: InnerSteps = None,
    projection: ProjectionLike = None,
) -> Method:
    """SVRG with the Barzilai-Borwein step size (Tan et al., 2016).

    After the first loop, eta = |s|^2 / (m s.y), where s and y are the changes in the snapshot and
    its gradient over the last m steps. Where s.y is not positive, eta stays as it was. The
    arguments and `updates` are as in `svrg`, but `learning_rate` is only the first loop's.
    """
    call = checked_call(svrg_bb, locals())
    _require(learning_rate)

    def update(updates: Updates, state: SVRGState, params: Params, oracle: Oracle) -> Update:
        if oracle.takes_snapshot:
            last, dtype = state.loop, state.loop.step_size.dtype
            s, y = trees.sub(params, state.snapshot), trees.sub(oracle.full_grad, state.full_grad)
            curvature = last.step.astype(dtype) * trees.vdot(s, y)
            later = divide(trees.vdot(s, s), curvature, last.step_size)
            eta = jnp.where(last.outer == 0, jnp.asarray(_rate(learning_rate, state), dtype), later)
            state = _take_snapshot(state, params, oracle, eta)
        g, state = _estimate(updates, state, oracle)
        return gradient_step(params, g, state.loop.step_size, oracle.prox), state

    return transformation(call, _init, update, _FIXED_LENGTH)
