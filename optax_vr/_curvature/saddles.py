"""Whether a stationary point is a local minimum, and a lower point nearby if it is not.

This is asked only if some rows show a negative curvature, or a parameter is *dead*: no row has a
slope or a curvature in it. Only the loss itself, evaluated at a probe, counts as proof of a way on.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._core import control, random
from optax_vr._core.arrays import divide, dot, finite, lengths, namespace, put, where
from optax_vr._core.types import Array, Flag, Point, Scalar
from optax_vr._curvature.kernels import Kernels
from optax_vr._curvature.local_model import Model
from optax_vr._proximal.operators import Proximal

_LANCZOS_STEPS = 40
_SIZES, _SHRINK = 8, 4.0  # of the probes along one line, and the ratio of each to the next
_DEAD_PROBES, _FLAT_WALKS = 3 * _SIZES, 6
# A direction is flat if doubling the parameters along it costs less than this, in dispersions.
# Where rounding is over the second number, that cannot be told.
_FLAT, _UNCLEAR = 1e-7, 1e-2


class Finding(NamedTuple):
    point: Point  # the lower one, if there is one
    lower: Array
    changed: Array  # some probe has another loss
    concave: Array  # some probe's tangent passes above the stationary point
    passes: Array


def _penalty(prox: Proximal, x: Array) -> tuple[Array, Scalar]:
    return (x := prox.inside(x)), prox.value(x)


def _probed(
    kernels: Kernels, model: Model, old: Finding, place: Callable[[Array], Array], count: Array
) -> Finding:
    """Evaluates `place(0)`, `place(1)`, ... until one is lower than `old.point`."""
    inside = lambda x: kernels.proximal(_penalty, x) if kernels.constrained else (x, 0)
    x, value = old.point.params, old.point.value + inside(old.point.params)[1]

    def probe(i: Array, carry: tuple[Finding, Array]) -> tuple[Finding, Array]:
        (at, penalty), so_far = inside(place(i)), carry[0]
        point = kernels.evaluate(at)
        point = Point(*(y.astype(x.dtype) for y in point))
        rise, slope = point.value + penalty - value, dot(point.grad, point.params - x)
        lower = (rise < -model.margin) & (abs(rise + slope) < np.inf)
        concave = point.value - old.point.value > slope + model.margin + 1e-3 * abs(slope)
        seen = so_far.changed | (abs(rise) > model.margin), so_far.concave | concave
        new = Finding(control.select(lower, point, old.point), lower, *seen, so_far.passes + 1)
        return new, carry[1] - 1

    return control.repeat(lambda c: ~c[0].lower & (c[1] > 0), probe, (old, count))[0]


def _ritz(model: Model, x: Array, key: Array) -> tuple[Array, Array]:
    """Lanczos's estimates of the Hessian's eigenvalues, with their vectors as rows."""
    xp, steps = namespace(x), min(len(x), _LANCZOS_STEPS)

    def step(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, bent, last = carry
        # A little noise gives a new vector where the Krylov space has run out.
        new = divide(last, lengths(last)) + 1e-6 * random.normal(
            random.fold(key, i), len(x), x.dtype
        )
        for _ in range(2):
            new = new - dot(dot(basis, new), basis)
            new = divide(new, lengths(new))
        product = finite(model.hessian(new, x))
        return put(basis, i, new), put(bent, i, product), product

    blank = *xp.zeros((2, steps, len(x)), x.dtype), xp.zeros_like(x)
    basis, bent, _ = control.repeat(lambda _: True, step, blank, stop=steps)
    values, vectors = xp.linalg.eigh((dot(basis, bent.T) + dot(bent, basis.T)) / 2)
    return values, dot(vectors.T, basis)


def _size(i: Array, like: Array) -> Array:
    return _SHRINK ** (1 - (i % _SIZES).astype(like.dtype))


def _along_least_curvature(
    kernels: Kernels, model: Model, old: Finding, x: Array, key: Array
) -> tuple[Finding, Array, Array]:
    """Probes both ways from x, if that curvature is negative. The Ritz pairs come with it."""
    (values, vectors), xp = _ritz(model, x, key), namespace(x)
    direction = vectors[0] * model.lengths
    direction = divide(direction, divide(abs(direction), xp.maximum(abs(x), model.lengths)).max())
    place = lambda i: x + where(i % 2 == 0, direction, -direction) * _size(i // 2, x)
    count = where(values[0] < -model.eps * abs(values).max(), np.int32(2 * _SIZES), np.int32(0))
    old = old._replace(passes=old.passes + len(values))
    return _probed(kernels, model, old, place, count), values, vectors


def _among_the_dead(kernels: Kernels, model: Model, old: Finding, key: Array) -> Finding:
    """Random moves leave a start of zeros. Random factors lead back from where a slope has faded."""
    x, xp = old.point.params, namespace(old.point.params)

    def place(i: Array) -> Array:
        noise = random.normal(random.fold(key, i), len(x), x.dtype)
        added = x + _size(i // 2, x) * noise * where(x == 0, 1, x)
        scaled = x * xp.exp(noise - (i // 4).astype(x.dtype))
        return where(model.dead, where((i % 2 == 0) | (x == 0), added, scaled), x)

    count = where(model.dead.any(), np.int32(_DEAD_PROBES), np.int32(0))
    return _probed(kernels, model, old, place, count)


def _accidentally_flat(
    kernels: Kernels, model: Model, x: Array, values: Array, vectors: Array, key: Array
) -> Array:
    """The flat directions as rows, if there are more of them than at a random point nearby.

    Those of a symmetry, such as a factorisation's scale, are there at every point. Others mark a
    degenerate point, as where two components of a mixture have merged.
    """
    scale = np.maximum(abs(x), model.lengths)
    stretched = vectors * divide(scale, model.lengths)
    values, vectors = np.linalg.eigh(finite((stretched.T * values) @ stretched))
    rounding = 8 * model.eps * values[-1]
    flat = vectors.T[(values <= max(_FLAT, rounding)) & (rounding < _UNCLEAR)] * scale
    if len(flat):
        nearby = kernels.evaluate(x + scale * random.normal(key, len(x), x.dtype) / 10)
        grads = finite(kernels.sketch(nearby, key).per_row(kernels.sizes)[0])  # type: ignore[union-attr]
        singular = np.linalg.svd(divide(grads, lengths(grads)[None]), compute_uv=False)
        flat = flat[: len(flat) * (len(flat) > np.sum(singular < 1e3 * model.eps))]
    return flat


def examine(kernels: Kernels, model: Model, point: Point, key: Array) -> tuple[Finding, Flag]:
    """With it comes whether the point is on a plateau, or degenerate, and so proves nothing."""
    x, no = point.params, model.indefinite & False
    found = _among_the_dead(kernels, model, Finding(point, no, no, no, 0 * model.passes), key)
    doubtful = found.changed & (found.concave | model.indefinite)
    doubtful |= model.dead.all() & model.uneven
    if namespace(x) is not np:
        saddle = lambda old: _along_least_curvature(kernels, model, old, x, key)[0]
        return control.when(model.indefinite & ~found.lower, saddle, found), doubtful
    if found.lower or not model.indefinite:
        return found, doubtful
    found, *pairs = _along_least_curvature(kernels, model, found, x, key)
    if found.lower or len(x) > _LANCZOS_STEPS or kernels.constrained:
        return found, doubtful
    # Further along a line of minima, the curvature across it may be negative.
    flat = _accidentally_flat(kernels, model, x, pairs[0], pairs[1], key)
    for i in np.arange(_FLAT_WALKS if len(flat) else 0):
        walk = dot(random.normal(random.fold(key, i // 2), len(flat), x.dtype), flat)
        there = x + (-1) ** i * 2.0 ** (i // 2) * divide(walk, lengths(divide(walk, abs(x)))) * 2
        if not found.lower:
            found = _along_least_curvature(kernels, model, found, there, key)[0]
    return found, doubtful | (len(flat) > 0)
