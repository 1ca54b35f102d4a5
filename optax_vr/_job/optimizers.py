"""The user's transformation as the loops call it: one of this package's, or a chain around one."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_vr._compiling import skeletons
from optax_vr._compiling.staging import Staged, stage
from optax_vr._contract.method import Plan, find_loops, planned
from optax_vr._contract.transformation import Method, Request, Transformation
from optax_vr._core import precision, trees
from optax_vr._core.trees import Tree
from optax_vr._job.plain import Plain

ValueFn = Callable[[Tree], jax.Array]
_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)


@dataclasses.dataclass(frozen=True)
class Direct:
    """A method with nothing around it. Its fields say all about it, so it needs no tracing."""

    own: Method
    epoch: int

    @property
    def constrained(self) -> bool:
        return self.own.constraint is not None

    def at(self, step: jax.Array) -> "Direct":
        return self

    def method(self, params: Tree, key: jax.Array) -> Method:
        return self.own

    def init(self, params: Tree, key: jax.Array) -> Tree:
        with planned(Plan(self.epoch, key, [])):
            return Transformation(self.own).init(params)

    def update(self, request: Request, grads: Tree, state: Tree, params: Tree) -> Tree:
        return request.serve(self.own, grads, state, params)


@dataclasses.dataclass(frozen=True)
class Chain:
    """Any other Optax transformation, or a function from a step size to one."""

    init_fn: Staged
    update_fn: Staged
    step: jax.Array | None = None

    @property
    def constrained(self) -> bool:
        return self.init_fn.shapes[1][0].join().constraint is not None

    def at(self, step: jax.Array) -> "Chain":
        return dataclasses.replace(self, step=step)

    def method(self, params: Tree, key: jax.Array) -> Method:
        return self.init_fn(self.step, params, key)[1][0].join()

    def init(self, params: Tree, key: jax.Array) -> Tree:
        return self.init_fn(self.step, params, key)[0]

    def update(self, request: Request, grads: Tree, state: Tree, params: Tree) -> Tree:
        context = request.context
        arrays = (self.step, grads, state, params, context.value)
        return self.update_fn(*arrays, value_fn=context.value_fn, request=request)


@dataclasses.dataclass(frozen=True)
class Epochs(Direct):
    """A chain that holds no method of this package, inside one that counts its epochs."""

    own: Plain

    def at(self, step: jax.Array) -> "Epochs":
        return Epochs(Plain(self.own.optimizer.at(step)), self.epoch)


Optimizer = Direct | Chain


def _checked(method: Any) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(method, "init") and hasattr(method, "update")):
        raise TypeError(
            f"method must be an Optax transformation such as vr.svrg(0.1), got {method!r}"
        )
    return optax.with_extra_args_support(method)


def _init(make: Any, epoch: int, step: Any, params: Tree, key: jax.Array) -> Tree:
    """The state, and the methods of this package that made their part of it."""
    with planned(plan := Plan(epoch, key, [])):
        state = _checked(make(step)).init(params)
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
    return state, [skeletons.split(method, params) for method in plan.methods]


def _update(
    make: Any,
    step: Any,
    grads: Tree,
    state: Tree,
    params: Tree,
    value: jax.Array,
    *,
    value_fn: ValueFn,
    request: Request | None,
) -> Tree:
    """The chain's update. Without a request, only what is around the method is traced.

    The loss and the method run inside `jit`, which keeps their constants apart from the chain's.
    """
    hidden = jax.jit(lambda params: value_fn(params))

    def serve(method: Method, grads: Tree, state: Tree, params: Tree, value_fn: ValueFn) -> Tree:
        parts = skeletons.split(method, params)

        def run(numbers: list[Any], grads: Tree, state: Tree, params: Tree) -> Tree:
            if request is None:
                return trees.cast_like(trees.scale(value_fn(params), grads), params), state
            asked = request._replace(context=request.context._replace(value_fn=value_fn))
            return asked.serve(parts.skeleton.join(numbers), grads, state, params)

        return jax.jit(run)(parts.numbers, grads, state, params)

    # Optax's line searches refuse any keyword that `value_fn` does not take.
    offered = lambda params, vr_serve=None: hidden(params)
    update = _checked(make(step)).update
    return update(grads, state, params, value=value, grad=grads, value_fn=offered, vr_serve=serve)


def _check_state(state: Tree) -> None:
    if len(find_loops(state)) > 1:
        raise ValueError("method holds more than one optax_vr transformation; keep one")
    accumulating = lambda x: isinstance(x, optax.MultiStepsState)
    for node in jax.tree.leaves(state, is_leaf=accumulating):
        if accumulating(node) and find_loops(node):
            raise ValueError(
                "optax.MultiSteps around an optax_vr method pairs a mean of gradients with one "
                "batch's value_fn, which biases the estimate; raise batch_size instead"
            )


def optimizer_for(
    method: Any, params: Tree, value: jax.ShapeDtypeStruct, epoch: int, swept: bool
) -> Optimizer:
    """Traces what the user wrote as it is now.

    Args:
      method: a transformation, or if `swept` a function from a step size to one.
      params: abstract parameters.
      value: an abstract loss.
      epoch: steps in one pass of minibatches.
      swept: whether the step size comes later, through `at`.
    """
    with precision.full():
        if (own := Transformation.method_of(method)) is not None:
            return Direct(skeletons.split(own, params).join(), epoch)
        make = method if swept else lambda _: method
        step = jax.ShapeDtypeStruct((), trees.scalar_dtype(params)) if swept else None
        init = stage(functools.partial(_init, make, epoch), [(step, params, _KEY)])
        state, methods = init.shapes
        _check_state(state)
        stand_in = lambda params: trees.vdot(params, params).astype(value.dtype)
        example = (step, params, state, params, value)
        update = stage(functools.partial(_update, make), [example], value_fn=stand_in, request=None)
    chain = Chain(init, update)
    return chain if methods else Epochs(Plain(chain), epoch)
