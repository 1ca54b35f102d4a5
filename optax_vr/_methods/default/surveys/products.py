"""Derivatives of a loss at the snapshot, with the parameters as one vector."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, memory, trees
from optax_vr._core.precision import dot
from optax_vr._core.types import Tree, ValueFn
from optax_vr._methods.sample import Sample

Evaluate = Callable[[Tree], tuple[jax.Array, Tree]]  # to the loss and its gradient
Numbers = tuple[jax.Array, jax.Array]

_PRODUCT_BYTES = 2**25  # of the Hessian-vector products taken at once
# On a CPU, BLAS wakes threads for even these, which then spin and slow the passes down by half.
_SMALL_TRIANGLE = 128


class Site(NamedTuple):
    snapshot: Tree
    value: jax.Array  # over all rows
    grad: jax.Array
    key: jax.Array

    @property
    def position(self) -> jax.Array:
        return trees.ravel(self.snapshot)[0]

    def flat(self, evaluate: Evaluate) -> Callable[[jax.Array], Numbers]:
        unravel = trees.ravel(self.snapshot)[1]

        def both(vector: jax.Array) -> Numbers:
            value, grad = evaluate(trees.cast_like(unravel(vector), self.snapshot))
            return value.astype(vector.dtype), trees.ravel(grad)[0]

        return both

    def slope(self, loss: ValueFn, vector: jax.Array, direction: jax.Array) -> Numbers:
        """The loss at `vector`, and its derivative in `direction`."""
        unravel = trees.ravel(self.snapshot)[1]
        value = lambda x: loss(trees.cast_like(unravel(x), self.snapshot)).astype(x.dtype)
        try:
            return jax.jvp(value, (vector,), (direction,))
        except TypeError:  # a `custom_vjp` has no forward derivative
            found, grad = jax.value_and_grad(value)(vector)
            return found, dot(grad, direction)

    def product(self, loss: ValueFn, direction: jax.Array) -> jax.Array:
        """The Hessian times `direction`."""
        return jax.jvp(self.flat(jax.value_and_grad(loss)), (self.position,), (direction,))[1][1]

    def products(self, evaluate: Evaluate, directions: jax.Array) -> jax.Array:
        """The Hessian times each row of `directions`."""
        both, position = self.flat(evaluate), self.position
        product = lambda v: jax.jvp(both, (position,), (v,))[1][1]
        at_once = _PRODUCT_BYTES // memory.intermediate_bytes(both, position)
        return control.in_rounds(product, directions, at_once)

    def group_products(self, sample: Sample, rows: jax.Array, directions: jax.Array) -> jax.Array:
        return self.products(jax.value_and_grad(sample.loss_on(rows)), directions)


def finite(x: jax.Array) -> jax.Array:
    """A loss may be undefined on a few rows, as a mean with weights is if all of them are zero."""
    return jnp.where(jnp.isfinite(x), x, 0)


def inverse_root(x: jax.Array, otherwise: float = 0.0) -> jax.Array:
    return trees.divide(1, jnp.sqrt(jnp.abs(x)), otherwise)


def solve_lower(root: jax.Array, right: jax.Array) -> jax.Array:
    """root^-1 right, for a lower triangle."""
    usual = lambda a, b: jax.lax.linalg.triangular_solve(a, b, left_side=True, lower=True)

    def by_rows(a: jax.Array, b: jax.Array) -> jax.Array:
        row = lambda i, x: x.at[i].set((b[i] - dot(a[i], x)) / a[i, i])
        return jax.lax.fori_loop(0, len(a), row, jnp.zeros_like(b))

    if len(root) > _SMALL_TRIANGLE:
        return usual(root, right)
    return jax.lax.platform_dependent(root, right, cpu=by_rows, default=usual)
