"""The record that every method keeps of its inner loop, and that a driver reads."""

import contextlib
import contextvars
import inspect
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import checks, random, trees
from optax_vr._core.trees import Tree
from optax_vr._core.user_functions import UserFunction, of_loop, of_loop_and_loss

UNKNOWN_STEP_SIZE = -1.0  # a NaN here would trip `jax_debug_nans`


class Point(NamedTuple):
    """Parameters with the loss (None if not given) and the gradient over all rows."""

    params: Tree
    value: Any
    grad: Tree


class Verdict(NamedTuple):
    """What a method makes of a point that is offered as its next snapshot."""

    value: jax.Array  # the loss, any L1 penalty included
    residual: jax.Array  # the norm of the gradient, or of the gradient mapping
    accepted: jax.Array  # False: the method goes back to its last snapshot
    stalled: jax.Array  # the method can make no further progress
    walled: jax.Array  # and what stops it is a NaN or an infinity, not rounding
    finished: jax.Array  # the method's own schedule has run out


def accepting(value: jax.Array, residual: jax.Array) -> Verdict:
    return Verdict(value, residual, jnp.array(True), *(jnp.array(False) for _ in range(3)))


class Loop(NamedTuple):
    """Where a method stands in its loops."""

    step: jax.Array  # updates made in this inner loop
    length: jax.Array  # the inner loop ends when `step` reaches this
    outer: jax.Array  # snapshots taken
    epoch: jax.Array  # `inner_steps` at `init`
    step_size: jax.Array
    evaluations: jax.Array  # of minibatch losses and gradients, in this inner loop
    uses_snapshots: jax.Array  # False while the method takes plain stochastic steps
    probing: jax.Array  # the parameters sit at a probe; the next update brings them back
    verdict: Verdict  # on the point offered last
    method: jax.Array  # a hash of the method's name, to tell checkpoints apart

    @property
    def ended(self) -> jax.Array:
        return self.step >= self.length

    def advance(self, evaluations: Any) -> "Loop":
        return self._replace(step=self.step + 1, evaluations=self.evaluations + evaluations)

    def restart(self, length: Any) -> "Loop":
        zero = jnp.zeros((), jnp.int32)
        return self._replace(step=zero, evaluations=zero, length=jnp.asarray(length, jnp.int32))


class Plan(NamedTuple):
    """What a driver knows before `init`, and a caller by hand passes as arguments."""

    epoch: int
    key: jax.Array
    methods: list[Any]  # in return, each method whose `init` runs


_PLAN: contextvars.ContextVar[Plan | None] = contextvars.ContextVar("plan", default=None)


@contextlib.contextmanager
def planned(plan: Plan) -> Iterator[None]:
    """Lets `init` see the plan from inside any chain: `init` itself takes only parameters."""
    token = _PLAN.set(plan)
    try:
        yield
    finally:
        _PLAN.reset(token)


def announce(method: Any) -> None:
    if (plan := _PLAN.get()) is not None:
        plan.methods.append(method)


def check_inner_steps(inner_steps: Any) -> Any:
    if inner_steps is None or checks.is_traced(inner_steps):
        return inner_steps
    if callable(inner_steps):
        arguments = inspect.signature(inner_steps).parameters.values()
        takes_loss = sum(a.default is a.empty for a in arguments) >= 2
        return UserFunction(inner_steps, of_loop_and_loss if takes_loss else of_loop)
    return checks.count("inner_steps", inner_steps)


def initial_epoch(inner_steps: Any) -> Any:
    """`inner_steps` if it is a number, else the driver's."""
    if inner_steps is not None and not callable(inner_steps):
        return inner_steps
    if (plan := _PLAN.get()) is not None:
        return plan.epoch
    if inner_steps is None:
        raise ValueError(
            "inner_steps is needed outside solve and sweep, which fill it in: "
            "pass inner_steps=n // batch_size"
        )
    return 1  # a rule gives every length


def initial_key(key: Any) -> jax.Array:
    """The raw data of `key`, else of the driver's, else of seed 0."""
    if key is None and (plan := _PLAN.get()) is not None:
        return random.fold(plan.key, -1)  # apart from the keys of the minibatches
    return jnp.array(random.key_data(0 if key is None else key))  # a copy, fit to donate


def new_loop(name: str, params: Tree, epoch: Any, *, uses_snapshots: bool = True) -> Loop:
    real = lambda x: jnp.array(x, trees.scalar_dtype(params))
    whole = lambda x: jnp.array(x, jnp.int32)
    return Loop(
        step=whole(0),
        length=whole(0),
        outer=whole(0),
        epoch=whole(epoch),
        step_size=real(UNKNOWN_STEP_SIZE),
        evaluations=whole(0),
        uses_snapshots=jnp.array(uses_snapshots),
        probing=jnp.array(False),
        verdict=accepting(real(0), real(0)),
        method=whole(zlib.crc32(name.encode()) >> 1),
    )


def find_loops(state: Any) -> list[Loop]:
    is_loop = lambda x: isinstance(x, Loop)
    return [x for x in jax.tree.leaves(state, is_leaf=is_loop) if is_loop(x)]


def find_method_state(state: Any) -> Any:
    """The state of the one method in a chain."""
    holds = lambda x: isinstance(getattr(x, "loop", None), Loop)
    (found,) = filter(holds, jax.tree.leaves(state, is_leaf=holds))
    return found


def needs_full_grad(state: Any) -> jax.Array:
    """Says whether the next update takes a snapshot, and so needs the full gradient.

    Args:
      state: the state of an `optax_vr` transformation, or of a chain or wrapper that holds one.

    Returns:
      A boolean scalar. When it is true, pass the gradient over all rows at the current parameters
      to `update` as `full_grad`. AdaSVRG's step-size heuristic asks twice at the start: its first
      update moves to a nearby probe, and the second comes back and steps.

    Examples:
      >>> opt = vr.svrg(0.1, inner_steps=5)
      >>> params = jnp.ones(2)
      >>> state = opt.init(params)
      >>> bool(vr.needs_full_grad(state))
      True
      >>> loss = lambda p: jnp.sum(p**2)
      >>> _, state = opt.update(2 * params, state, params, value_fn=loss, full_grad=2 * params)
      >>> bool(vr.needs_full_grad(state))
      False
    """
    loops = find_loops(state)
    if not loops:
        raise ValueError("this state holds no optax_vr transformation, so it takes no snapshots")
    return jax.tree.reduce(jnp.logical_or, [x.ended & x.uses_snapshots for x in loops])
