"""L-BFGS (Nocedal, 1980), in the compact form of Byrd, Nocedal and Schnabel (1994).

The rows of S and Y are the last changes in the parameters and in the gradient, scaled so that
s . y = 1. U holds s_i . y_j wherever pair i is no newer than pair j, and else zeros. The step is

    a = U^-1 S g,    p = -H (g - Y^T a),    step = p - S^T U^-T (a + Y p),

for a gradient g and any first guess H at the inverse Hessian. `first_half` gives a and g - Y^T a,
and `second_half` takes p, so that a whole inner loop can stand in for H.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.utils import algebra
from optax_vr._solver.utils.algebra import inverse_root
from optax_vr._src.utils import arrays, control
from optax_vr._src.utils.arrays import dot, namespace, put, where
from optax_vr._src.utils.types import Array, Flag

MEMORY = 10  # as in SciPy's L-BFGS-B


class Pairs(NamedTuple):
    """A ring, in which a new pair takes the row of the oldest."""

    s: Array
    y: Array
    inverse: Array  # of U, with zeros in the rows and columns of pairs that are not in use
    newest: Array  # a row


def new_pairs(like: Array, memory: int) -> Pairs:
    zeros = namespace(like).zeros
    ring = lambda width: zeros((memory, width), like.dtype)
    return Pairs(ring(like.size), ring(like.size), ring(memory), zeros((), np.int32)[()])


def forgotten(pairs: Pairs, wanted: Flag) -> Pairs:
    return pairs._replace(inverse=where(wanted, 0, pairs.inverse))


def remembered(pairs: Pairs, s: Array, y: Array, wanted: Flag) -> Pairs:
    """With one more pair, if it is wanted and shows a positive curvature."""
    bend = dot(s, y)

    def add(old: Pairs) -> Pairs:
        row, scale = (old.newest + 1) % len(old.s), bend**-0.5
        new_s, new_y = put(old.s, row, scale * s), put(old.y, row, scale * y)
        # The oldest pair has no entry in another's row, so clearing its own row takes it out.
        inverse = put(old.inverse, row, 0)
        column = put(-dot(inverse, dot(new_s, new_y[row])), row, 1)
        return Pairs(new_s, new_y, put(inverse, (slice(None), row), column), row)

    return control.when(wanted & (bend > 0) & (bend < np.inf), add, pairs)


def restricted(pairs: Pairs, free: Array) -> Pairs:
    """Over the free entries alone. Pairs with no positive curvature there are left out."""
    xp, memory = namespace(pairs.s), len(pairs.s)
    s, y = where(free[None], pairs.s, 0), where(free[None], pairs.y, 0)
    products, age = dot(s, y.T), (pairs.newest - xp.arange(memory, dtype=np.int32)) % memory
    used = (xp.diag(pairs.inverse) > 0) & (xp.diag(products) > 0)
    scale, identity = where(used, inverse_root(xp.diag(products)), 0), xp.eye(memory, dtype=s.dtype)
    upper = where(age[:, None] > age[None], scale[:, None] * products * scale[None], identity)
    inverse = where(used[:, None], algebra.solve(upper, identity), 0)
    return Pairs(scale[:, None] * s, scale[:, None] * y, inverse, pairs.newest)


def first_half(pairs: Pairs, grad: Array) -> tuple[Array, Array]:
    """The weights a, and the gradient that the pairs leave unexplained."""
    weights = dot(pairs.inverse, dot(pairs.s, grad))
    return weights, grad - dot(weights, pairs.y)


def second_half(pairs: Pairs, weights: Array, move: Array) -> Array:
    """The whole step, from the weights and the move that answers the rest of the gradient."""
    return move - dot(dot(weights + dot(pairs.y, move), pairs.inverse), pairs.s)


def factors(pairs: Pairs, basis: Array) -> tuple[Array, Array]:
    """For H = B B^T: a square factor of the updated inverse Hessian, and the inverse of that."""
    xp, weighted = namespace(basis), dot(pairs.inverse, pairs.s)
    stacked = xp.concatenate([basis.T - dot(dot(pairs.y, basis).T, weighted), weighted])
    lower = arrays.factored(xp.linalg.qr, stacked, mode="r").T
    return lower, algebra.inverse_of_lower(lower)
