"""A dense preconditioner: the inverse of the Hessian, damped where that is not to be trusted.

It is kept as a basis B in which the damped Hessian is the identity. Each measurement is made in the
basis of the last, so that together they resolve condition numbers up to 1 / eps^2.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.sizes import ALGEBRA, CALLING, Sizes
from optax_vr._solver.utils import algebra
from optax_vr._solver.utils.algebra import in_double, inverse_root
from optax_vr._src.utils import arrays, control
from optax_vr._src.utils.arrays import divide, dot, finite, namespace, where
from optax_vr._src.utils.types import Array, Point, Scalar

# A first sample has so many rows for each parameter, for eigenvalues within about a half; and more
# if these take less time than so many steps, up to the last number, which leaves an error of 6%.
# Each later sample has as many more.
ROWS_PER_PARAMETER, SAMPLE_STEPS, AMPLE_ROWS = 16, 2.5, 1024
# Where hardly a row has curvature, the dispersion is taken as this many times a row's loss.
DISPERSION = 10.0
# This share of the gradients' covariance is added. It sees every row, so the second share of it
# stands in for the rows that are not sampled.
GRADIENT_SHARE, UNSAMPLED_SHARE = 1e-2, 0.25
# The share of the diagonal that is added starts at so many eps, and falls by the second number.
FIRST_FLOOR, FLOOR_CUT = 100.0, 1e3
# The most that a parameter's unit falls at once; its curvature may be back after one step.
UNIT_FALL = 30.0
_AT_ONCE = 2**16  # rows times directions, whose products then stay in the cache


class Damping(NamedTuple):
    units: Array  # about the root of the Hessian's diagonal
    floor: Array  # the share of that diagonal which is added


class Measured(NamedTuple):
    basis: Array
    damping: Damping
    magnitude: Array  # of the terms that the loss is made of, which sets its rounding
    passes: Array


def new_damping(like: Array) -> Damping:
    xp, one = namespace(like), namespace(like).ones((), like.dtype)
    return Damping(xp.ones_like(like), FIRST_FLOOR * np.finfo(like.dtype).eps * one)


def _at_once(sizes: Sizes) -> int:
    return max(_AT_ONCE // sizes.parameters, sizes.at_once)


def share(sizes: Sizes, count: Scalar) -> Scalar:
    """Of the rows, in the sample after so many others. Beyond a half, sampling saves too little."""
    rows, size = sizes.rows, sizes.parameters
    cheap = min(SAMPLE_STEPS * sizes.step_time / (size * sizes.product_time), AMPLE_ROWS * size)
    first = max(ROWS_PER_PARAMETER * size, cheap, _at_once(sizes)) / rows
    return 1.0 if first > 0.5 else namespace(count).minimum(first * (1 + count), 1)


def time(sizes: Sizes, count: Scalar) -> Scalar:
    """That the measurement takes after so many others, with its sketch and its algebra."""
    rows, size = sizes.rows, sizes.parameters
    fixed = 2 * sizes.step_time + 2 * CALLING + 8 * ALGEBRA * size**3
    return fixed + share(sizes, count) * float(rows * size * sizes.product_time)


def inverse_factor(matrix: Array, jitter: Scalar) -> Array:
    """B with B^T M B = I, once that share of its diagonal is added to M.

    Curvature below zero, from rounding or from a loss that is not convex, counts by its size.
    """
    xp, eps = namespace(matrix), np.finfo(matrix.dtype).eps
    unit, identity = inverse_root(xp.diag(matrix), 1.0), xp.eye(len(matrix), dtype=matrix.dtype)
    scaled = unit[:, None] * matrix * unit[None]
    scaled = where(xp.isfinite(scaled).all() & scaled.any(), scaled, identity)
    lower = algebra.cholesky(scaled + jitter * identity)
    factor = algebra.inverse_of_lower(lower).T

    def by_size(_: Array) -> Array:
        values, vectors = arrays.factored(xp.linalg.eigh, scaled)
        return vectors / xp.sqrt(xp.maximum(abs(values), 2 * eps * abs(values).max()))[None]

    return unit[:, None] * control.when(~xp.isfinite(factor).all(), by_size, factor)


def _sampled_products(
    kernels: Kernels, x: Array, directions: Array, span: Array, key: Array, count: Array
) -> tuple[Array, Scalar]:
    """With the share of the rows that they are over."""
    sizes, xp = kernels.sizes, namespace(x)
    if share(sizes, 0) == 1 or not kernels.samples:
        return kernels.products(x, directions, span)[0], 1.0
    most = -(-sizes.rows // _at_once(sizes))
    groups = xp.ceil(most * share(sizes, count.astype(x.dtype)))

    def add(i: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        rows = sizes.spaced(key[0], _at_once(sizes)) + i.astype(np.uint32)
        return total[0] + finite(kernels.products(x, directions, span, rows)[0]), total[1] + 1

    total, _ = control.repeat(lambda so_far: so_far[1] < groups, add, (0 * directions, 0 * groups))
    return total / groups, groups / most


def lowered(damping: Damping, basis: Array, grad: Array, noise: Scalar, eps: float) -> Damping:
    """Lowers a floor that holds back a step along more than the gradient's rounding.

    A floor that is lower than needed lets parameters drift in directions that change nothing.
    """
    slope, floor = dot(grad, basis), damping.floor
    held = floor * ((damping.units * dot(basis, slope)) ** 2).sum()
    binds = (held > dot(slope, slope) / 1e3) & (held * floor > (4 * eps) ** 2 * noise)
    lower = namespace(grad).maximum(floor / FLOOR_CUT, (4 * eps) ** 2)
    return damping._replace(floor=where(binds, lower, floor))


def measure(
    kernels: Kernels, point: Point, basis: Array, damping: Damping, key: Array, count: Array
) -> Measured:
    """`count` measurements have gone before. The first is given a diagonal basis."""
    x, sizes, first = point.params, kernels.sizes, count == 0
    xp, dtype, eps = namespace(x), x.dtype, float(np.finfo(x.dtype).eps)
    span = abs(basis).max(axis=1) * xp.sqrt(abs(point.value))
    products, sampled = _sampled_products(kernels, x, basis.T, span, key, count)
    basis, passes = in_double(basis), sizes.parameters * sampled
    hessian = finite(dot(in_double(products), basis))
    units = where(first, divide(1, xp.diag(basis), 1.0), damping.units)

    sketch = kernels.sketch(point, key, sizes)
    if sketch is None:
        bends, magnitude, noise = abs(xp.diag(hessian)), abs(point.value), np.inf
        seen = ~first | (bends > 0)
        units = units * where(first & seen, xp.sqrt(bends), 1)
    else:
        # The covariance of the rows' gradients is about the Hessian times the dispersion. A little
        # of it gives a length to steps in which rows have a slope but no curvature.
        grads, spread = sketch.grads, sketch.spread
        grads = finite(xp.concatenate([grads, in_double(point.grad)[None]]))
        row_loss = abs(point.value) + finite(spread)
        whitened = dot(grads, basis)
        covariance = dot(whitened.T, whitened)
        ratio = divide(xp.trace(covariance), abs(xp.diag(hessian)).sum(), np.inf)
        dispersion = xp.minimum(ratio, DISPERSION * row_loss)
        added = GRADIENT_SHARE + UNSAMPLED_SHARE * (1 - sampled)
        hessian = (hessian + finite(divide(added * covariance, dispersion))) / (1 + added)
        typical = algebra.lengths(grads)
        seen, least = (typical > 0) & (dispersion > 0), where(first, 0, units / UNIT_FALL)
        units = where(seen, xp.maximum(typical * inverse_root(dispersion), least), units)
        magnitude = row_loss + finite(arrays.norm(typical * x)) / (8 * sizes.rows**0.5)
        noise = dispersion / sizes.rows**0.5
        passes = passes + sketch.passes

    lifted = (units * where(seen, xp.sqrt(damping.floor), 1))[:, None] * basis
    jitter = 2 * len(basis) * float(np.finfo(basis.dtype).eps)
    damped = (hessian + hessian.T) / 2 + dot(lifted.T, lifted)
    refined = dot(basis, inverse_factor(damped, jitter)).astype(dtype)
    basis = where(xp.isfinite(refined).all(), refined, basis.astype(dtype))
    damping = lowered(damping._replace(units=units.astype(dtype)), basis, point.grad, noise, eps)
    return Measured(basis, damping, magnitude.astype(dtype), xp.asarray(passes, dtype))
