"""Any Optax transformation, traced so that it is never stale and its numbers compile nothing."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import PyTreeDef

from optax_vr._methods.method import Method, Setup, method_states, with_method_state
from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.staging import Staged, stage
from optax_vr._solver.default.auto import Auto
from optax_vr._solver.job.recipes import Recipe, recipe_of
from optax_vr._src.chains import marks
from optax_vr._src.chains.order import Order, order_of
from optax_vr._src.parts.transformation import Request, Serve, Update
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Params, State, Tree, Updates, ValueFn

Factory = Callable[..., optax.GradientTransformation]  # of a sweep's numbers, or of None
_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)


@dataclasses.dataclass(frozen=True)
class Chain:
    """A transformation, or a function from a sweep's numbers to one."""

    init_fn: Staged
    update_fn: Staged
    step: Tree = None

    bare = False

    @property
    def recipe(self) -> Recipe:
        """The update's first inputs are the gradients, since a single run has no `step`."""
        jaxpr = self.update_fn.jaxpr
        return Recipe() if self.shell else recipe_of(jaxpr, jaxpr.invars[: self._leaves])

    @property
    def _leaves(self) -> int:
        return len(jax.tree.leaves(self.update_fn.shapes[0]))

    @functools.cached_property
    def order(self) -> Order:
        jaxpr = self.update_fn.jaxpr
        later = len(jax.tree.leaves(self.update_fn.shapes)) + self._leaves + 1
        return order_of(jaxpr, len(jaxpr.invars) - later, self._leaves)

    @property
    def shell(self) -> PyTreeDef | None:
        """If the chain adds nothing to the default method, the state around that method's."""
        if not (self.holds_method and isinstance(self.outline, Auto) and self.order == Order()):
            return None
        around: PyTreeDef = jax.tree.structure(with_method_state(self.init_fn.shapes[0], 0))
        return around if around.num_leaves == 1 else None

    @property
    def holds_method(self) -> bool:
        return bool(self.init_fn.shapes[1])

    @property
    def outline(self) -> Method:
        """The method with its numbers abstract, for questions that do not need them."""
        return self.init_fn.shapes[1][0].join()

    def at(self, step: Tree) -> "Chain":
        return dataclasses.replace(self, step=step)

    def in_double(self) -> "Chain":
        return self

    def method(self, layout: Layout) -> Method:
        params = layout.unravel(jnp.zeros(layout.size, layout.dtype))
        return self.init_fn(self.step, params, jnp.zeros(2, jnp.uint32))[1][0].join()

    def init(self, params: Params, key: Array) -> Tree:
        # A constant comes back from the trace as a Python number, on which `~` means another thing.
        return jax.tree.map(jnp.asarray, self.init_fn(self.step, params, key)[0])

    def update(self, request: Request, grads: Updates, state: State, params: Params) -> Update:
        context = request.context
        arrays = (self.step, grads, state, params, context.value)
        return self.update_fn(*arrays, value_fn=context.value_fn, request=request)


def checked(method: Tree) -> optax.GradientTransformationExtraArgs:
    if not (hasattr(method, "init") and hasattr(method, "update")):
        raise TypeError(
            f"method must be an Optax transformation such as vr.svrg(0.1), got {method!r}"
        )
    return optax.with_extra_args_support(method)


def called(
    chain: optax.GradientTransformationExtraArgs,
    grads: Updates,
    state: State,
    params: Params,
    value: Array,
    value_fn: ValueFn,
    serve: Serve,
) -> Update:
    # Optax's line searches refuse any keyword that `value_fn` does not take.
    offered = lambda params, vr_serve=None: value_fn(params)
    extra = {"value": value, "grad": grads, "value_fn": offered, "vr_serve": serve}
    return chain.update(grads, state, params, **extra)


class _Numbers(NamedTuple):
    """Stands in for a method's state, to bring its numbers out of whatever wraps its update."""

    numbers: list[Array]


def find_method(
    chain: optax.GradientTransformationExtraArgs, state: State, params: Params
) -> splitting.Split:
    """By an update in which the method does nothing but show itself."""
    found: list[splitting.Split] = []
    square = lambda params: trees.vdot(params, params)
    update = lambda state: called(chain, params, state, params, square(params), square, show)[1]

    def show(method: Method, grads: Updates, own: State, params: Params, _: ValueFn) -> Update:
        found.append(splitting.split(method, params))
        if isinstance(own, _Numbers):
            own = _Numbers(trees.cast_like(found[-1].numbers, own.numbers))
        return grads, own

    jax.eval_shape(lambda: update(state))
    if not checks.is_traced(found[0].numbers):
        return found[0]
    blank = _Numbers([jnp.zeros(x.shape, x.dtype) for x in map(jax.typeof, found[0].numbers)])
    filled = lambda x: isinstance(x, _Numbers)
    (own,) = filter(filled, jax.tree.leaves(update(with_method_state(state, blank)), filled))
    return splitting.Split(own.numbers, found[-1].structure)


def method_in(chain: optax.GradientTransformation, params: Params) -> Method:
    """At the top level, where its numbers are known."""
    found, chain = [], checked(chain)
    jax.eval_shape(lambda x: found.append(find_method(chain, chain.init(x), x)), params)
    return found[0].join()


def _init(make: Factory, setup: Setup, step: Tree, params: Params, key: Array) -> Tree:
    """The state, and any method of this package. That makes its own part anew, with the setup."""
    chain, methods = checked(make(step)), []
    _check_state(state := chain.init(params))
    if method_states(state):
        methods.append(find_method(chain, state, params))
        state = with_method_state(state, methods[0].join().init(params, setup._replace(key=key)))
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state), methods


def _update(
    make: Factory,
    step: Tree,
    grads: Updates,
    state: State,
    params: Params,
    value: Array,
    *,
    value_fn: ValueFn,
    request: Request | None,
) -> Tree:
    """The chain's update. Without a request, only what is around the method is traced.

    The loss and the method run inside `jit`, which keeps their constants apart from the chain's.
    """
    hidden = jax.jit(lambda params: value_fn(params))

    def serve(
        method: Method, grads: Updates, state: State, params: Params, value_fn: ValueFn
    ) -> Tree:
        parts = splitting.split(method, params)

        def run(numbers: list[Tree], grads: Updates, state: State, params: Params) -> Tree:
            if request is None:
                moves = trees.scale(value_fn(params), marks.entering(grads))
                return marks.leaving(trees.cast_like(moves, params)), state
            asked = request._replace(context=request.context._replace(value_fn=value_fn))
            moves, state = asked.serve(parts.structure.join(numbers), grads, state, params)
            return trees.cast_like(moves, params), state

        return jax.jit(run)(parts.numbers, grads, state, params)

    return called(checked(make(step)), grads, state, params, value, hidden, serve)


def _check_state(state: State) -> None:
    if len(method_states(state)) > 1:
        raise ValueError("method holds more than one optax_vr transformation; keep one")
    accumulating = lambda x: isinstance(x, optax.MultiStepsState)
    for node in jax.tree.leaves(state, is_leaf=accumulating):
        if accumulating(node) and method_states(node):
            raise ValueError(
                "optax.MultiSteps around an optax_vr method pairs a mean of gradients with one "
                "batch's value_fn, which biases the estimate; raise batch_size instead"
            )


def _stand_in(dtype: np.dtype, params: Params) -> Array:
    return trees.vdot(params, params).astype(dtype)


def order_by_hand(chain: optax.GradientTransformation, state: State, params: Params) -> Order:
    _check_state(state)
    loss = functools.partial(_stand_in, trees.scalar_dtype(params))
    update = functools.partial(_update, lambda _: chain, None, value_fn=loss, request=None)
    jaxpr = jax.make_jaxpr(update)(params, state, params, jax.eval_shape(loss, params))
    return order_of(checks.jaxpr_of(jaxpr), 0, len(jax.tree.leaves(params)))


def traced_chain(
    make: Factory,
    step: Tree,
    params: Params,
    value: jax.ShapeDtypeStruct,
    setup: Setup,
) -> Chain:
    """Takes abstract values for a sweep's numbers, the parameters and the loss."""
    init = stage(functools.partial(_init, make, setup), [(step, params, _KEY)])
    state = init.shapes[0]
    stand_in = functools.partial(_stand_in, value.dtype)
    example = (step, params, state, params, value)
    return Chain(
        init, stage(functools.partial(_update, make), [example], value_fn=stand_in, request=None)
    )
