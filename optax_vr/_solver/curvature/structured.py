"""A preconditioner for many parameters, from one pass in groups and a few products on one group.

It inverts C / phi + Lambda, where C is the covariance of the rows' gradients, phi their dispersion,
and Lambda a diagonal for what all rows share, such as a penalty. C is kept only in part:

- A matrix of parameters gets L (x) R, for L = E G G^T and R = E G^T G over the gradients G, as in
  Shampoo (Gupta, Koren and Singer, 2018).
- Of the other parameters, a block of the most collinear and the most common gets a full matrix.
- The rest get a diagonal, once the block's leading factors are regressed out of them. That centres
  columns with an offset.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature import columns
from optax_vr._solver.curvature.hessians import inverse_factor
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.preconditioner import Kronecker, Preconditioner, Regression
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._solver.utils.algebra import in_double, inverse_root, lengths
from optax_vr._src.utils import control, random
from optax_vr._src.utils.arrays import divide, dot, factored, finite, namespace, norm, put, where
from optax_vr._src.utils.types import Array, Point, Scalar

FACTORS, REGRESSED_BUCKETS = 8, 64
# They are regressed out of a column only if that leaves less than this share of it, and chance
# would hardly do so.
EXPLAINED, CHANCE = 0.5, 1e-8
SAMPLES_PER_SIDE = 4  # columns of gradients for each row of L; more are not worth their time
MEMORY = 0.5  # the share of the last L in the next, since ever fewer rows have a slope


class Measured(NamedTuple):
    preconditioner: Preconditioner
    magnitude: Array  # of the terms that the loss is made of
    passes: Array


def _free(sizes: Sizes) -> np.ndarray:
    """The parameters that are in no matrix."""
    free = np.ones(sizes.parameters, bool)
    for start, rows, width in sizes.matrices:
        free[start : start + rows * width] = False
    return np.flatnonzero(free).astype(np.int32)


def _side(sizes: Sizes, free: int) -> int:
    return sizes.affordable_block if sizes.ample else min(sizes.block, sizes.buckets // 4, free)


def identity(like: Array, sizes: Sizes) -> Preconditioner:
    """With room for all that `measure` finds."""
    xp, free = namespace(like), _free(sizes)
    eye, zeros = lambda k: xp.eye(k, dtype=like.dtype), lambda *k: xp.zeros(k, like.dtype)
    each = lambda x: Kronecker(xp.asarray(x), eye(len(x)), eye(x.shape[1]), zeros(len(x), len(x)))
    found = Preconditioner(
        xp.ones_like(like), matrices=tuple(each(x.places) for x in sizes.matrices)
    )
    side = _side(sizes.for_preconditioner, len(free))
    if not side:
        return found
    places, rank = xp.asarray(free[: columns.CANDIDATES]), min(FACTORS, side)
    regression = Regression(places[side:], zeros(side, rank), zeros(rank, len(places) - side))
    return found._replace(basis=eye(side), places=places[:side], regression=regression)


def _regressed(
    block: Array, others: Array, shared: Array, places: Array
) -> tuple[Regression, Array]:
    """Of `others` on the leading factors of `block`; and the share of each that this leaves."""
    xp, rank, eps = namespace(block), min(FACTORS, block.shape[1]), np.finfo(block.dtype).eps
    unit = inverse_root(lengths(block) ** 2 + shared)
    factors, singular, turn = factored(
        xp.linalg.svd, finite(block * unit[None]), full_matrices=False
    )
    leading = singular[:rank] ** 2 > EXPLAINED
    factors = where(leading[None], factors[:, :rank], 0)
    weights = unit[:, None] * turn[:rank].T * where(leading, divide(1, singular[:rank]), 0)[None]
    loadings = dot(factors.T, others)
    left = divide(lengths(others - dot(factors, loadings)), lengths(others), 1.0) ** 2
    spare = max(len(block) - rank, 1)  # by chance, under t is left with probability t^(spare / 2)
    explained = (left < min(EXPLAINED, CHANCE ** (2 / spare))) & ~columns.rare(others)
    left = left * (len(block) / spare)
    found = Regression(places, weights, where(explained[None], loadings, 0))
    return found, where(explained, xp.maximum(left, eps), 1)


def _moments(grads: Array, scale: Array, old: Kronecker) -> tuple[Array, Array]:
    """L and R, with the scale all in L."""
    xp, (long, short) = namespace(grads), old.places.shape
    some = grads[: max(-(-SAMPLES_PER_SIDE * long // short), 64)]
    each = finite(in_double(some[:, old.places]))
    by_row, by_column = each.transpose(1, 0, 2).reshape(long, -1), each.reshape(-1, short)
    left = dot(by_row, by_row.T) * (scale**2 * len(grads) / len(some) / short)
    right = dot(by_column.T, by_column)
    return _remembered(left, old.moment), divide(short * right, xp.trace(right))


def _remembered(new: Array, old: Array) -> Array:
    """The old one is scaled to the size that the new one has on a typical row."""
    xp = namespace(new)
    shown = (xp.diag(old) > 0) & (xp.diag(new) > 0)
    ratios = where(shown, divide(xp.diag(new), xp.diag(old)), 1)
    ratio = xp.exp(divide(xp.log(ratios).sum(), shown.sum().astype(new.dtype)))
    return where(shown.any(), (1 - MEMORY) * new + MEMORY * ratio * old, new)


def _kronecker(old: Kronecker, left: Array, right: Array, shared: Array, eps: float) -> Kronecker:
    xp, added = namespace(left), shared[old.places].mean(axis=1)
    # Where Lambda outweighs L, it is the same for every column, whatever R says.
    even = divide(added, added + xp.diag(left), 1.0).mean() / 2 + eps
    # For a softmax R is singular. Its least diagonal entry is added, which keeps its eigenvectors.
    right = (1 - even) * right + (xp.diag(right).min() + even) * xp.eye(
        len(right), dtype=right.dtype
    )
    factors = inverse_factor(left + xp.diag(added), 100 * eps), inverse_factor(right, eps)
    return Kronecker(old.places, *factors, left)


def _unseen(rare: Array, own: Array, slope: Array) -> Array:
    """What the diagonal `own` of C leaves out, where `slope` is the squared mean gradient.

    Rows may all have the same slope, as for a robust loss's intercept from afar. And the few rows
    of a rare column may be fitted so well that they hide its size, so it gets at least the usual.
    """
    xp, touched = namespace(own), rare & (own > 16 * slope)
    usual = xp.exp(divide(xp.log(where(touched, own, 1)).sum(), touched.sum().astype(own.dtype)))
    return slope + where(touched, xp.maximum(usual - own, 0), 0)


class _Kept(NamedTuple):
    """Of a sketch, which is the largest array there is and is let go before products are taken."""

    typical: Array  # the standard deviation of each entry of a row's gradient
    rare: Array
    root: Array  # of 1 / phi
    spread: Array  # of the rows' losses
    moments: list[tuple[Array, Array]]
    places: Array | None  # of the block, and then of the columns that it may explain
    block: Array | None  # of a G with G^T G = C / phi
    others: Array | None  # some rows of those other columns
    passes: Scalar


def _kept(kernels: Kernels, point: Point, old: Preconditioner, key: Array) -> _Kept:
    sizes, xp = kernels.sizes.for_preconditioner, namespace(point.params)
    sketch = kernels.sketch(point, key, sizes)
    assert sketch is not None
    grads, spread = sketch.sums[:, :-1], finite(sketch.spread)
    # The rows' losses spread by about the dispersion, which is all the accuracy needed.
    # At a start of zeros they may all be equal, and the loss itself must then do.
    level = abs(point.value)
    differ = spread > np.finfo(point.params.dtype).eps ** 0.6 * level
    root = inverse_root(where(differ, xp.maximum(spread, 1e-3 * level), level), 1.0)
    typical, rare = sketch.scale * finite(lengths(grads)), columns.rare(grads)
    scale, places, block, others = root * sketch.scale, None, None, None
    if old.places is not None:
        among, side = _free(sizes) if sizes.matrices else None, len(old.places)
        places = columns.ranked(grads, (root * typical) ** 2, rare, among).places
        block = scale * finite(in_double(grads[:, places[:side]]))
        others = scale * finite(in_double(grads[:REGRESSED_BUCKETS][:, places[side:]]))
    moments = [_moments(grads, scale, matrix) for matrix in old.matrices]
    return _Kept(typical, rare, root, spread, moments, places, block, others, sketch.passes)


def _assembler(
    kept: _Kept, own: Array, lone: Array, old: Preconditioner
) -> Callable[[Array], Preconditioner]:
    """A function from the diagonal that is added to C / phi, to the preconditioner."""
    xp, eps, covariance = namespace(own), float(np.finfo(old.diagonal.dtype).eps), None
    block = kept.block
    if block is not None and kept.others is not None:
        places, rest = xp.split(kept.places, [block.shape[1]])
        regression, left = _regressed(block[: len(kept.others)], kept.others, lone[places], rest)
        own, covariance = put(own.copy(), rest, own[rest] * left), dot(block.T, block)
        old = old._replace(places=places, regression=regression)

    def assembled(added: Array) -> Preconditioner:
        each = (_kronecker(was, *both, added, eps) for was, both in zip(old.matrices, kept.moments))
        found = old._replace(diagonal=divide(1, own + added), matrices=tuple(each))
        if covariance is None:
            return found
        return found._replace(
            basis=inverse_factor(covariance + xp.diag(added[old.places]), 100 * eps)
        )

    return assembled


def measure(kernels: Kernels, point: Point, old: Preconditioner, key: Array) -> Measured:
    """`old` has the shapes of `identity`. It stays if the new one is not finite."""
    (x, value, grad), sizes, xp = point, kernels.sizes.for_preconditioner, namespace(point.params)
    kept, rows = _kept(kernels, point, old, key), sizes.spaced(key[0], sizes.group)
    root, typical = kept.root, kept.typical
    own = (root * typical) ** 2
    unseen = _unseen(kept.rare, own, (root * grad) ** 2)
    known = own + unseen
    least, most = where(known > 0, known, np.inf).min(), known.max()
    least, most = where(most > 0, least, 1), where(most > 0, most, 1)

    span, noise = inverse_root(xp.maximum(known, least)), columns.probes(random.fold(key, 1), 2, x)
    products = lambda moves: finite(
        kernels.products(x, xp.asarray(moves, x.dtype), xp.asarray(span / root, x.dtype), rows)[0]
    )
    lone = xp.maximum(columns.lone_curvatures(products, noise * span[None])[0], 0)
    assembled = _assembler(kept, own, lone, old)
    # The curvature that the directions which seem softest turn out to have is added to all.
    first = assembled(where(known + lone > 0, unseen + lone, least))
    soft = xp.stack([first(row) for row in noise])
    soft = finite(divide(soft, abs(soft).max())).ravel()
    floor = divide(dot(soft, products(soft.reshape(2, -1)).ravel()), dot(soft, soft))
    shared = xp.maximum(lone, finite(floor))
    found = assembled(where(known + shared > 0, unseen + shared, most)).like(old)

    sound = xp.isfinite(found.squared_norm(noise[0]))
    magnitude = abs(value) + kept.spread + finite(norm(typical * x)) / (8 * sizes.rows**0.5)
    passes = xp.asarray(kept.passes + 6 * sizes.group / sizes.rows, x.dtype)[()]
    return Measured(control.select(sound, found, old), magnitude.astype(x.dtype), passes)
