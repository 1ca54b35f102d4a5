"""What a sketch of the rows' gradients, and a few products, show about single parameters."""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.utils.algebra import lengths
from optax_vr._src.utils import random
from optax_vr._src.utils.arrays import divide, finite, namespace, where
from optax_vr._src.utils.types import Array, Linear

CANDIDATES = 2**13  # parameters that are compared with each other
_COMPARED = 32  # buckets that they are compared on
# Cosines: one that chance does not give, and one that hides a curvature from a diagonal.
_PARALLEL, _HIDING = 0.95, 0.999


class Ranking(NamedTuple):
    places: Array  # of parameters, first those that most need a full matrix
    collinear: Array  # how many are nearly parallel to another


def rare(grads: Array) -> Array:
    """The parameters that few rows touch: two buckets that miss one are equal there."""
    return (grads[:8] == grads[1:9]).any(axis=0)


def _closeness(grads: Array) -> Array:
    """Each column's cosine with its nearest, if that is near 1, as for columns with an offset.

    Two such columns have the same signs in all rows, or all opposite. So each column's signs,
    relative to its first, are read as a binary number, and sorting by that makes them neighbours.
    """
    xp, unit = namespace(grads), divide(grads, lengths(grads)[None])
    signs = (unit[1:31] * unit[:1] > 0).astype(np.int32)
    order = xp.argsort((signs << xp.arange(len(signs), dtype=np.int32)[:, None]).sum(axis=0))
    unit = unit[:, order]
    cosine = abs((unit * xp.roll(unit, 1, axis=1)).sum(axis=0))
    # Parameters that few groups touch look parallel whatever their rows are.
    lopsided = (unit * unit).max(axis=0) > 0.9
    return where(lopsided, 0, xp.maximum(cosine, xp.roll(cosine, -1)))[xp.argsort(order)]


def ranked(grads: Array, sizes: Array, seldom: Array, among: np.ndarray | None = None) -> Ranking:
    """First the most collinear, then those that all groups touch, each by `sizes`.

    `seldom` is as `rare` gives it.
    """
    xp = namespace(grads)
    level = xp.log(sizes + np.finfo(sizes.dtype).tiny) / 2000 - seldom.astype(sizes.dtype)
    places = xp.arange(len(sizes), dtype=np.int32) if among is None else xp.asarray(among)
    if len(places) > CANDIDATES:
        places = places[xp.argpartition(-level[places], CANDIDATES)[:CANDIDATES]]
    closeness = where(seldom[places], 0, _closeness(grads[:_COMPARED][:, places]))
    parallel = closeness > _PARALLEL
    score = where(parallel, -xp.log(abs(1 - closeness) + 1e-15), level[places])
    return Ranking(places[xp.argsort(-score)], (closeness > _HIDING).sum())


def probes(key: Array, count: int, like: Array) -> Array:
    """Rows of random numbers whose sizes are between 1/2 and 3/2."""
    counter = namespace(like).arange(count * like.size, dtype=np.uint32)
    centred = 2 * random.uniform(key, counter).reshape(count, -1) - 1
    return (centred + namespace(like).copysign(np.float32(0.5), centred)).astype(like.dtype)


def lone_curvatures(products: Linear, moves: Array) -> tuple[Array, Array]:
    """The Hessian's diagonal where it is coupled to nothing, as under a penalty alone; else 0.

    There the ratios (H z) / z agree for two random z. With it comes about their size.
    """
    return lone_among(finite(products(moves) / moves))


def lone_among(ratios: Array) -> tuple[Array, Array]:
    """The same, given those ratios as two rows."""
    first, second = ratios
    room = where(first > 0, 1e-3 * first, -100 * np.finfo(ratios.dtype).eps * first)
    return where(abs(first - second) < room, first, 0), namespace(ratios).hypot(first, second) / 2
