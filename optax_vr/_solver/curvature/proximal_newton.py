"""The minimiser of a quadratic model plus a constraint or penalty, with a dense matrix.

Newton's method finds a zero of the model's gradient mapping. Its steps descend on the
forward-backward envelope, a smooth convex function with the same minimiser (Patrinos, Stella and
Bemporad, 2014). Only the Euclidean proximal operator and its derivative are needed. The systems are
those of `newton.Face`, but solved directly and in factors, which round half as many digits.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.utils import algebra
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import divide, dot, namespace, where
from optax_vr._src.utils.types import Array, Count

_MOST_ROUNDS = 100  # any round lowers the model, so stopping early only shortens the step
_SETTLED = 1e-3  # a round that moves by this share of the whole move is the last


class _Round(NamedTuple):
    move: Array
    bent: Array  # the Hessian times it
    going: Array


def _safe_steps(prox: Proximal, root: Array) -> Array:
    """Below the inverse of the largest curvature, as the envelope needs."""
    steps = prox.tied(divide(1, (root * root).sum(axis=0)))
    scaled = root * namespace(root).sqrt(steps)[None]
    return 0.9 * steps / abs(dot(scaled.T, scaled)).sum(axis=1).max()


def minimiser(prox: Proximal, basis: Array, root: Array, origin: Array, grad: Array) -> Array:
    """The move p that minimises grad . p + |R p|^2 / 2 + h(origin + p). `basis` is 1 / R."""
    xp, steps, digits = namespace(grad), _safe_steps(prox, root), np.finfo(grad.dtype)

    def mapping(move: Array, bent: Array) -> Array:
        return grad + bent + prox.pull(origin + (move - steps * (grad + bent)), steps) / steps

    def improve(_: Count, old: _Round) -> _Round:
        move, bent = old.move, old.bent
        here, forward = mapping(move, bent), steps * (grad + bent)
        held = lambda rows: prox.held(origin + (move - forward), steps, rows, abs(forward))
        system = root + held(basis.T) / steps[None] - held(root)
        change = -algebra.solve(system.T, here[:, None])[:, 0]
        descends = dot(dot(basis, change) - steps * dot(change, root), here) < 0
        # Where the set is not convex or rounding has won, a plain proximal step stands in.
        change = where(descends, change, -dot(root, steps * here))
        further, bending = dot(basis, change), dot(change, root)
        along = further - steps * bending
        falls = lambda share: (
            dot(along, mapping(move + share * further, bent + share * bending)) < 0
        )

        def halve(_: Count, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = xp.sqrt(ends[0]) * xp.sqrt(ends[1])
            return control.select(falls(middle), (middle, ends[1]), (ends[0], middle))

        # The upper end is past a kink that stops the step, so the next round knows of it.
        # Along a flat direction that is a tiny share, so the exponent is halved too.
        one = xp.ones((), move.dtype)
        ends = (where(falls(one * (1 - _SETTLED)), one, digits.eps**3 * one), one)
        apart = lambda ends: ends[1] > ends[0] * (1 + 4 * digits.eps)
        share = control.repeat(apart, halve, ends, stop=digits.nmant + 6)[1]
        moved, bent = move + share * further, bent + share * bending
        resolved = (abs(further) > digits.eps * prox.lengths(origin + moved)) & (moved != move)
        far = dot(change, change) > _SETTLED**2 * xp.maximum(dot(moved, bent), 0)
        return _Round(moved, bent, far & resolved.any())

    start = _Round(xp.zeros_like(grad), xp.zeros_like(grad), xp.array(True))
    move, bent, _ = control.repeat(lambda last: last.going, improve, start, stop=_MOST_ROUNDS)
    return prox.land(origin, move - steps * (grad + bent), steps)
