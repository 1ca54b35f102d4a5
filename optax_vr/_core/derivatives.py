"""The derivative of a function that a user has written."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_vr._core import trees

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
