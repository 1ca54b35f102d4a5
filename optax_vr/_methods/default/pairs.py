"""L-BFGS (Nocedal, 1980), in the compact form of Byrd, Nocedal and Schnabel (1994).

The rows of S and Y are the last changes in the parameters and in the gradient, and U is the upper
triangle of S Y^T, oldest pair first. The quasi-Newton step for a gradient g is then

    a = U^-1 S g,    p = -H (g - Y^T a),    step = p - S^T U^-T (a + Y p),

given s . y = 1 for each pair. H is any first guess at the inverse Hessian. `first_half` gives a and
g - Y^T a, and `second_half` takes p, so that a whole inner loop can stand in for H.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._core import control
from optax_vr._core.arrays import divide, dot, inverse_root, namespace, norm, put, where
from optax_vr._core.arrays import solve_triangular as solve
from optax_vr._core.types import Array, Count, Flag

MEMORY = 10  # as in SciPy's L-BFGS-B


class Pairs(NamedTuple):
    """A ring, in which a new pair takes the row of the oldest."""

    s: Array
    y: Array
    products: Array  # s_i . y_j, wherever pair i is no newer than pair j
    newest: Array  # a row
    held: Array  # how many rows, back from the newest, are in use

    @property
    def order(self) -> Array:
        """The rows from the oldest on. Those in use come last."""
        memory = len(self.s)
        return (self.newest + 1 + namespace(self.s).arange(memory, dtype=np.int32)) % memory


def new_pairs(like: Array, memory: int) -> Pairs:
    zeros = namespace(like).zeros
    ring = lambda width: zeros((memory, width), like.dtype)
    return Pairs(ring(like.size), ring(like.size), ring(memory), *zeros(2, np.int32))


def forgotten(pairs: Pairs, wanted: Flag) -> Pairs:
    return pairs._replace(held=where(wanted, 0, pairs.held))


def remembered(pairs: Pairs, s: Array, y: Array, wanted: Flag) -> Pairs:
    """With one more pair, if it is wanted and shows a positive curvature."""
    xp, memory, bend = namespace(s), len(pairs.s), dot(s, y)

    def add(old: Pairs) -> Pairs:
        row, scale = (old.newest + 1) % memory, inverse_root(bend)
        new_s, new_y = put(old.s, row, scale * s), put(old.y, row, scale * y)
        products = put(old.products, (slice(None), row), dot(new_s, scale * y))
        return Pairs(new_s, new_y, products, row, xp.minimum(old.held + 1, memory))

    return control.when(wanted & (bend > 0) & xp.isfinite(bend), add, pairs)


def _solve(pairs: Pairs, free: Array | None, right: Array, transposed: bool) -> Array:
    """With U, for the pairs in use, and only over the `free` entries if those are given."""
    xp, order, memory = namespace(right), pairs.order, len(pairs.s)
    products = pairs.products if free is None else dot(where(free[None], pairs.s, 0), pairs.y.T)
    upper = products[order][:, order]
    used = (xp.arange(memory, dtype=np.int32) >= memory - pairs.held) & (xp.diag(upper) > 0)
    upper = where(used[:, None] & used[None], upper, xp.eye(memory, dtype=right.dtype))
    found = solve(upper.T if transposed else upper, where(used, right[order], 0), lower=transposed)
    return put(xp.zeros_like(right), order, found)


def _masked(vector: Array, free: Array | None) -> Array:
    return vector if free is None else where(free, vector, 0)


def first_half(pairs: Pairs, grad: Array, free: Array | None = None) -> tuple[Array, Array]:
    """The weights a, and the gradient that the pairs leave unexplained."""
    weights = _solve(pairs, free, dot(pairs.s, _masked(grad, free)), False)
    return weights, grad - _masked(dot(weights, pairs.y), free)


def second_half(pairs: Pairs, weights: Array, move: Array, free: Array | None = None) -> Array:
    """The whole step, from the weights and the move that answers the rest of the gradient."""
    bends = 1 if free is None else (_masked(pairs.s, free[None]) * pairs.y).sum(axis=1)
    right = bends * weights + dot(pairs.y, _masked(move, free))
    return move - _masked(dot(_solve(pairs, free, right, True), pairs.s), free)


def updated_factors(pairs: Pairs, basis: Array, root: Array) -> tuple[Array, Array]:
    """The same updates for a dense Hessian R^T R, and its inverse B B^T."""
    xp, memory, order = namespace(basis), len(pairs.s), pairs.order

    def update(i: Count, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        (basis, root), s, y = factors, pairs.s[order[i]], pairs.y[order[i]]
        z = divide(z := dot(root, s), norm(z))
        return basis + xp.outer(s, z - dot(y, basis)), root + xp.outer(z, y - dot(z, root))

    skip = lambda i, factors: control.when(
        i >= memory - pairs.held, lambda x: update(i, x), factors
    )
    return control.repeat(lambda _: True, skip, (basis, root), stop=memory)
