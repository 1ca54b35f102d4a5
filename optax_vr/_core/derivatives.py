"""Takes the derivative of what a user has written, or keeps one out of the loops."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_vr._core import trees
from optax_vr._core.types import Tree

Linear = Callable[[jax.Array], jax.Array]


def of(function: Linear, at: jax.Array, span: jax.Array) -> Linear:
    """Its product with a vector; by differences if the function has no forward derivative."""

    def product(vector: jax.Array) -> jax.Array:
        try:
            return jax.jvp(function, (at,), (vector,))[1]
        except (TypeError, ValueError, NotImplementedError):
            longest = jnp.finfo(at.dtype).eps ** 0.5 * (jnp.abs(at) + span)
            step = trees.divide(1, trees.divide(jnp.abs(vector), longest).max(), 1.0)
            return (function(at + step * vector) - function(at)) / step

    return product


def detached(tree: Tree) -> Tree:
    """Without derivatives; and under `jax.grad` alone, where the values are known, untraced."""

    def plain(x: Tree) -> Tree:
        if not isinstance(x, jax.core.Tracer):
            return x
        known = x.to_concrete_value()
        return jax.lax.stop_gradient(x) if known is None else known

    return jax.tree.map(plain, tree)
