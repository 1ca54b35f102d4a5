"""Conjugate gradients in the dual variables, for a model with more columns than rows.

With an L2 penalty Lambda, the answer is Lambda^-1 X^T a for a vector a with an entry for each row,
and so is every gradient step on the way there from zero. A step takes two products with X. All else
grows only with the rows, and Newton's method finds the step's length without a product.
"""

import itertools
from typing import NamedTuple

import numpy as np

from optax_vr._src.utils.types import Array, Point, Scalar
from optax_vr.linear._fitting.by_row import Terms
from optax_vr.linear._fitting.kernels import LinearKernels

_SEARCH_STEPS, _SEARCHED = 8, 0.03  # at most so many, until the slope has fallen to that share
# It hands over to a measured preconditioner once so many steps have not halved the gradient.
_WINDOW = 4


class _Vector(NamedTuple):
    a: Array
    z: Array  # X Lambda^-1 X^T a
    intercept: Array

    def plus(self, factor: Array, other: "_Vector") -> "_Vector":
        return _Vector(*(x + factor * y for x, y in zip(self, other)))


def suits(kernels: LinearKernels, point: Point) -> bool:
    problem, columns = kernels.problem, kernels.columns
    plain = not kernels.constrained and not problem.task.outputs
    wide = plain and columns > problem.rows and kernels.ridge[:columns].all()
    return bool(wide and not point.params[:columns].any())


def _searched(
    kernels: LinearKernels, at: _Vector, terms: Terms, move: _Vector
) -> tuple[_Vector, Terms]:
    change, pull, bend = move.z + move.intercept, at.a @ move.z, move.a @ move.z
    slope = first = kernels.weighted(terms.slope) @ change + pull
    length = 0 * slope
    for _ in range(_SEARCH_STEPS):
        length -= slope / (kernels.weighted(kernels.bends(terms)) @ change**2 + bend)
        terms = kernels.terms_of(np.asarray(at.z + at.intercept + length * change))
        slope = kernels.weighted(terms.slope) @ change + pull + length * bend
        if abs(slope) <= _SEARCHED * abs(first):
            break
    return at.plus(length, move), terms


def minimiser(kernels: LinearKernels, start: Point, tol: Scalar) -> tuple[Array, int, bool]:
    """By Polak and Ribiere's method. Gives the point, the passes, and whether the gradient's norm
    has reached `tol`.
    """
    terms, columns = kernels.terms(start.params), kernels.columns
    free = int(kernels.problem.task.intercept)
    inverse = np.pad(1 / kernels.ridge[:columns], (0, free))
    # The intercept counts as one more column, scaled to a curvature a little above the penalty's.
    reach = 4 / (kernels.weighted(kernels.bends(terms)).sum() + np.finfo(inverse.dtype).eps)
    inner = lambda u, v: u.a @ v.z + u.intercept * v.intercept / reach
    at = _Vector(0 * terms.slope, 0 * terms.slope, free * start.params[-1])
    move, last, norms = at, at, []
    for step in itertools.count():
        slopes = kernels.weighted(terms.slope)
        grad, pull = kernels.transposed_times(slopes + at.a), free * slopes.sum()
        norms.append(np.hypot(np.linalg.norm(grad[:columns]), pull))
        if norms[-1] <= tol or (step >= _WINDOW and not 2 * norms[-1] < norms[-1 - _WINDOW]):
            break
        down = _Vector(-(slopes + at.a), -kernels.times(inverse * grad), -reach * pull)
        turn = max(inner(down, down) - inner(last, down), 0) / inner(last, last) if step else 0
        move, last = down.plus(turn, move), down
        at, terms = _searched(kernels, at, terms, move)
    x = inverse * kernels.transposed_times(at.a)
    x[columns:] = at.intercept
    return x, len(norms), bool(norms[-1] <= tol)
