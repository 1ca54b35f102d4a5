"""The Newton system, on the face that a constraint or penalty leaves, by conjugate gradients.

A solution is a fixed point x = prox(x - T g(x)), for any steps T. Let J be the derivative of the
proximal operator, H the Hessian, and b and c the changes in g and in the operator's value. Then

    dx = J v + c,  where  (J H J + J (I - J) / T) v = J (c / T - b - H c).

That matrix is symmetric. With L1 or a box, J is 0 or 1, and it is the Hessian on the free entries.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import divide, dot, namespace, where
from optax_vr._src.utils.types import Array, Count, Flag, Linear, Scalar


class Face(NamedTuple):
    steps: Array  # T
    along: Linear  # J, for a vector or for each row of a matrix

    def matrix(self, hessian: Linear) -> Linear:
        def product(v: Array) -> Array:
            kept = self.along(v)
            steps = self.steps if v.ndim == 1 else self.steps[None]
            return self.along(hessian(kept) + (v - kept) / steps)

        return product

    def right(self, hessian: Linear, b: Scalar, c: Array) -> Array:
        return self.along(c / self.steps - b - hessian(c))


class Iterate(NamedTuple):
    """Of conjugate gradients on A x = b, with the preconditioner P."""

    solution: Array
    residual: Array  # r = b - A x
    direction: Array  # p
    left: Array  # r . P r
    length: Array  # p . P^-1 p
    gain: Array  # b . x / 2, a lower bound on half the squared Newton decrement
    least_curvature: Array  # of P A, along any direction so far; at most 1, and 0 if not positive
    steps: Array


def continued(
    matrix: Linear, preconditioner: Preconditioner, last: Iterate, more: Callable[[Iterate], Flag]
) -> Iterate:
    """Takes steps for as long as `more` says. A direction with no curvature is not followed."""
    xp = namespace(last.residual)

    def step(_: Count, old: Iterate) -> Iterate:
        bent = matrix(old.direction)
        curvature = dot(old.direction, bent)
        size, ratio = divide(old.left, curvature), divide(curvature, old.length, 1.0)
        residual = old.residual - where(size > 0, size * bent, 0)
        left = preconditioner.squared_norm(residual)
        turn = divide(left, old.left)
        return Iterate(
            old.solution + size * old.direction,
            residual,
            preconditioner(residual) + turn * old.direction,
            left,
            left + turn * turn * old.length,
            old.gain + size * old.left / 2,
            where(ratio > 0, xp.minimum(old.least_curvature, ratio), 0),
            old.steps + 1,
        )

    return control.repeat(more, step, last)


def conjugate_gradients(
    matrix: Linear, preconditioner: Preconditioner, right: Array, more: Callable[[Iterate], Flag]
) -> Iterate:
    """The same from zero."""
    xp, left = namespace(right), preconditioner.squared_norm(right)
    zero = xp.zeros_like(left)
    first = (xp.zeros_like(right), right, preconditioner(right), left, left, zero, zero + 1)
    return continued(matrix, preconditioner, Iterate(*first, xp.zeros((), np.int32)), more)


def solve(
    matrix: Linear, preconditioner: Preconditioner, right: Array, tol: Scalar, most: int
) -> tuple[Array, Array]:
    """x with A x near `right`; and the true residual as a share of that, in the norm of P."""
    xp, size = namespace(right), abs(right).max()  # taken out, so that no square overflows
    unit = divide(right, size)
    whole = preconditioner.squared_norm(unit)
    more = lambda it: (it.left > tol * tol * whole) & (it.steps < most) & (it.least_curvature > 0)
    found = conjugate_gradients(matrix, preconditioner, unit, more).solution
    missed = xp.sqrt(divide(preconditioner.squared_norm(matrix(found) - unit), whole))
    return size * found, where(xp.isfinite(size) & xp.isfinite(found).all(), missed, np.inf)
