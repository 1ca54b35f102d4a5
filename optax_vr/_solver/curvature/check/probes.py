"""Evaluates the loss near a supposed answer. Only a lower loss proves that there is a way on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.check.local_model import Model
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.utils.algebra import lengths
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import dot
from optax_vr._src.utils.types import Array, Point, Scalar


class Finding(NamedTuple):
    point: Point  # the lower one, if there is one
    lower: Array
    changed: Array  # some probe has another loss
    concave: Array  # the tangent at some probe passes above another point
    passes: Array


def nothing_yet(model: Model, point: Point) -> Finding:
    no = model.indefinite & False
    return Finding(point, no, no, no, 0 * model.passes)


def _penalty(prox: Proximal, x: Array) -> tuple[Array, Scalar]:
    x = prox.inside(x)
    return x, prox.value(x)


def probed(
    kernels: Kernels, model: Model, old: Finding, place: Callable[[Array], Array], count: Array
) -> Finding:
    """Evaluates `place(0)`, `place(1)`, ... until one is lower than `old.point`."""
    inside = lambda x: kernels.proximal(_penalty, x) if kernels.constrained else (x, 0)
    x, value = old.point.params, old.point.value + inside(old.point.params)[1]

    def above(at: Point, other: Point) -> Array:
        slope = dot(at.grad, other.params - at.params)
        return at.value + slope - other.value > model.margin + 1e-3 * abs(slope)

    def probe(i: Array, carry: tuple[Finding, Point, Array]) -> tuple[Finding, Point, Array]:
        (at, penalty), (so_far, last, left) = inside(place(i)), carry
        point = Point(*(y.astype(x.dtype) for y in kernels.evaluate(at)))
        rise = point.value + penalty - value
        lower = (rise < -model.margin) & (abs(rise) + lengths(point.grad) < np.inf)
        concave = so_far.concave | above(point, old.point) | above(point, last) | above(last, point)
        seen = so_far.changed | (abs(rise) > model.margin), concave
        new = Finding(control.select(lower, point, old.point), lower, *seen, so_far.passes + 1)
        return new, point, left - 1

    return control.repeat(lambda c: ~c[0].lower & (c[2] > 0), probe, (old, old.point, count))[0]
