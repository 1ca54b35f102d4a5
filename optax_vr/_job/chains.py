"""Any Optax transformation, traced so that it is never stale and its numbers compile nothing."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from optax_vr._compiling import skeletons
from optax_vr._compiling.staging import Staged, stage
from optax_vr._core import trees
from optax_vr._core.types import Tree, ValueFn
from optax_vr._methods.method import Method, Setup, method_states
from optax_vr._methods.transformation import Request, Update, driven

Factory = Callable[..., optax.GradientTransformation]  # of a step size, or of None
_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)


@dataclasses.dataclass(frozen=True)
class Chain:
    """A transformation, or a function from a step size to one."""

    init_fn: Staged
    update_fn: Staged
    step: jax.Array | None = None

    @property
    def holds_method(self) -> bool:
        return bool(self.init_fn.shapes[1])

    @property
    def outline(self) -> Method:
        """The method with its numbers abstract, for questions that do not need them."""
        return self.init_fn.shapes[1][0].join()

    def at(self, step: jax.Array) -> "Chain":
        return dataclasses.replace(self, step=step)

    def method(self, params: Tree, key: jax.Array) -> Method:
        return self.init_fn(self.step, params, key)[1][0].join()

    def init(self, params: Tree, key: jax.Array) -> Tree:
        # A constant comes back from the trace as a Python number, on which `~` means another thing.
        return jax.tree.map(jnp.asarray, self.init_fn(self.step, params, key)[0])

    def update(self, request: Request, grads: Tree, state: Tree, params: Tree) -> Update:
        context = request.context
        arrays = (self.step, grads, state, params, context.value)
        return self.update_fn(*arrays, value_fn=context.value_fn, request=request)


def _checked(method: Tree) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(method, "init") and hasattr(method, "update")):
        raise TypeError(
            f"method must be an Optax transformation such as vr.svrg(0.1), got {method!r}"
        )
    return optax.with_extra_args_support(method)


def _init(make: Factory, epoch: int, step: jax.Array | None, params: Tree, key: jax.Array) -> Tree:
    """The state, and the methods of this package that made their part of it."""
    with driven(Setup(epoch, key)) as methods:
        state = _checked(make(step)).init(params)
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
    return state, [skeletons.split(method, params) for method in methods]


def _update(
    make: Factory,
    step: jax.Array | None,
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

        def run(numbers: list[Tree], grads: Tree, state: Tree, params: Tree) -> Tree:
            if request is None:
                return trees.cast_like(trees.scale(value_fn(params), grads), params), state
            asked = request._replace(context=request.context._replace(value_fn=value_fn))
            moves, state = asked.serve(parts.skeleton.join(numbers), grads, state, params)
            return trees.cast_like(moves, params), state

        return jax.jit(run)(parts.numbers, grads, state, params)

    # Optax's line searches refuse any keyword that `value_fn` does not take.
    offered = lambda params, vr_serve=None: hidden(params)
    update = _checked(make(step)).update
    return update(grads, state, params, value=value, grad=grads, value_fn=offered, vr_serve=serve)


def _check_state(state: Tree) -> None:
    if len(method_states(state)) > 1:
        raise ValueError("method holds more than one optax_vr transformation; keep one")
    accumulating = lambda x: isinstance(x, optax.MultiStepsState)
    for node in jax.tree.leaves(state, is_leaf=accumulating):
        if accumulating(node) and method_states(node):
            raise ValueError(
                "optax.MultiSteps around an optax_vr method pairs a mean of gradients with one "
                "batch's value_fn, which biases the estimate; raise batch_size instead"
            )


def traced_chain(
    make: Factory,
    step: jax.ShapeDtypeStruct | None,
    params: Tree,
    value: jax.ShapeDtypeStruct,
    epoch: int,
) -> Chain:
    """Takes abstract values for the step size, the parameters and the loss."""
    init = stage(functools.partial(_init, make, epoch), [(step, params, _KEY)])
    state = init.shapes[0]
    _check_state(state)
    stand_in = lambda params: trees.vdot(params, params).astype(value.dtype)
    example = (step, params, state, params, value)
    return Chain(
        init, stage(functools.partial(_update, make), [example], value_fn=stand_in, request=None)
    )
