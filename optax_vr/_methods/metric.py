"""The form in which a preconditioner passes from a driver to a method."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, trees
from optax_vr._core.precision import dot
from optax_vr._core.types import Flag, Tree


def _solved(root: jax.Array, columns: jax.Array) -> jax.Array:
    """An inverse would wake LAPACK's threads, which then spin on the cores that XLA needs."""
    if root.ndim == 3:
        return jax.vmap(_solved, (0, 1), 1)(root, columns[:, :, None])[:, :, 0]
    solve = functools.partial(jax.lax.linalg.triangular_solve, root.T, left_side=True, lower=True)
    return solve(solve(columns), transpose_a=True)


class Metric(NamedTuple):
    """A preconditioner P, close to the inverse Hessian up to a factor.

    It sees a vector as a matrix with one row for each of its own, and treats the columns alike.
    It is the inverse of R^T R for the triangular `root`, of which each column may have its own.
    Or else it is T diag(`diagonal`) T^T, where T takes `centre . v` from the last row: that is
    diagonal scaling of a linear model with centred features and the intercept last. With both, the
    inverse stands in for the diagonal at the rows `places`.
    """

    diagonal: Tree = None
    centre: Tree = None
    root: Tree = None
    places: Tree = None
    renewed: Flag = False  # the curvature has changed so much that older secant pairs mislead
    less: Tree = None  # L, if P is diag(`diagonal`) - L^T L
    basis: Tree = None  # B, if P is B B^T
    in_basis: Flag = True  # False while the diagonal stands in for it

    def __call__(self, grad: jax.Array) -> jax.Array:
        if self.basis is not None:
            other = grad if self.diagonal is None else self.scale(grad)
            return control.when(
                self.in_basis, lambda _: dot(self.basis, dot(grad, self.basis)), other
            )
        if self.less is not None:
            return self.scale(grad) - dot(dot(self.less, grad), self.less)
        if self.diagonal is None:
            return _solved(self.root, grad.reshape(self.root.shape[-1], -1)).ravel()
        # Kept as a matrix: on the flat vector, a CPU would divide each index by the row's length.
        rows = grad.reshape(len(self.diagonal), -1)
        if self.centre is not None:
            rows = rows - self.centre[:, None] * rows[-1:]
        move = self.diagonal[:, None] * rows
        if self.root is not None:
            move = move.at[self.places].set(_solved(self.root, rows[self.places]))
        return self.uncentre(move).ravel()

    def scale(self, vector: jax.Array) -> jax.Array:
        return (self.diagonal[:, None] * vector.reshape(len(self.diagonal), -1)).ravel()

    def uncentre(self, move: jax.Array) -> jax.Array:
        if self.centre is None:
            return move
        columns = move.reshape(len(self.centre), -1)
        last = columns[-1] - self.centre @ columns
        return jax.lax.dynamic_update_index_in_dim(columns, last, -1, 0).reshape(move.shape)

    def norm(self, grad: jax.Array) -> jax.Array:
        return jnp.sqrt(jnp.abs(trees.vdot(grad, self(grad))))
