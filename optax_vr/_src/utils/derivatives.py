"""Takes the derivative of what a user has written, or keeps one out of the loops."""

import contextlib

import jax
import jax.numpy as jnp
from jax.extend import core

from optax_vr._src.utils import checks, control, memory
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Array, Linear, Params, Tree, Updates, ValueFn

_PRODUCT_BYTES = 2**25  # of the intermediate values of the products that are taken at once


def _has_forward_mode(jaxpr: core.Jaxpr) -> bool:
    """JAX lets the forward derivative of a `custom_vjp` be traced, and fails only when it runs."""
    return all(
        eqn.primitive.name != "custom_lin"
        and all(map(_has_forward_mode, core.jaxprs_in_params(eqn.params)))
        for eqn in jaxpr.eqns
    )


def symmetric_jacobian(function: Linear, at: Array) -> Linear | None:
    """The Jacobian of a gradient or a proximal operator, or None if JAX cannot form it."""

    def forward(vector: Array) -> Array:
        return jax.jvp(function, (at,), (vector,))[1]

    def reverse(vector: Array) -> Array:
        return jax.vjp(function, at)[1](vector)[0]

    for product in map(jax.jit, (forward, reverse)):
        with contextlib.suppress(TypeError, ValueError, NotImplementedError):
            if _has_forward_mode(checks.jaxpr_of(product.trace(at).jaxpr)):
                return product
    return None


def products(
    function: Linear, at: Array, directions: Array, span: Array, *, small: bool = False
) -> jax.Array:
    """A symmetric Jacobian at a point, times each row of `directions`.

    A function that has no derivative is differenced, over sqrt(eps) (|at| + span) at most.
    `small` says that all products at once need little memory.
    """
    function = jax.jit(lambda x, function=function: function(x))  # It is then traced only once.
    exact = symmetric_jacobian(function, at)
    if exact is not None:
        if len(directions) == 1:
            return exact(directions[0])[None]
        each = 0 if small else memory.intermediate_bytes(function, at)
        with contextlib.suppress(NotImplementedError):  # A callback cannot be mapped.
            return control.in_rounds(exact, jnp.asarray(directions), _PRODUCT_BYTES // max(each, 1))
        return jax.lax.map(exact, directions)
    longest, here = jnp.finfo(at.dtype).eps ** 0.5 * (jnp.abs(at) + span), function(at)

    def differenced(vector: jax.Array) -> Array:
        step = divide(1, divide(jnp.abs(vector), longest).max(), 1.0)
        return (function(at + step * vector) - here) / step

    return jax.lax.map(differenced, directions)


def gradient(value_fn: ValueFn, params: Params) -> Updates:
    """Under a trace it is taken inside `jit`, which keeps the loss's constants out of it."""
    return (jax.grad(value_fn) if checks.at_top_level() else jax.jit(jax.grad(value_fn)))(params)


def hidden_one(value: Array) -> jax.Array:
    """A 1 to start the gradient of that value from, which the compiler cannot see.

    From a constant, XLA would work out the first steps back while it compiles. Over many rows, as
    in Optax's softmax loss, that takes seconds and fills stderr.
    """
    return jax.lax.optimization_barrier(jnp.ones_like(value))


def unfolded(loss: ValueFn) -> ValueFn:
    """The same loss, times such a 1."""

    def same(params: Params) -> jax.Array:
        value = jnp.asarray(loss(params))
        return value * hidden_one(value)

    return same


def detached(tree: Tree) -> Tree:
    """Without derivatives; and under `jax.grad` alone, where the values are known, untraced."""

    def plain(x: Tree) -> Tree:
        if not isinstance(x, jax.core.Tracer):
            return x
        known = x.to_concrete_value()
        return jax.lax.stop_gradient(x) if known is None else known

    return jax.tree.map(plain, tree)
