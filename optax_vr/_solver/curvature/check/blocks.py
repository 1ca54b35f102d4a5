"""Inverts the local model M = (G^T G + H) / 2 on a block of parameters, and finds where it is flat.

G is a sketch of the rows' gradients and H one group's Hessian, scaled for a diagonal near 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from optax_vr._solver.curvature.hessians import inverse_factor
from optax_vr._solver.utils.algebra import inverse_of_lower
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import dot, factored, finite, namespace, where
from optax_vr._src.utils.types import Array, Linear

_ROUNDING = 4  # units in the last place, in a gradient or a singular value
_CANCELLING = 1e3  # the same, where a row's terms cancel, as a confident softmax's do
_TAKES_PART = 1e-6  # the least entry of a flat direction that is not rounding

# The Hessian of the first or the second group, times each row of a matrix.
Products = Callable[[Array, int], Array]


class Block(NamedTuple):
    basis: Array  # B, where B B^T is 1 / M
    idle: Array  # the curvature of each direction that B leaves out, and 0 for the others
    slope: Array  # along each direction
    faint: Array  # where that curvature is a faint penalty's, the gain that rounding could hide
    blurred: Array
    blurs: Array  # as rows, those without a penalty, over the root of their curvature; else zeros
    leap: Array
    last_bits: Array
    shifts: Array  # as rows, the directions whose curvature is rounding, and else zeros
    flat: Array  # as rows, the directions that B leaves out, and else zeros
    groups: Array  # on which it took products


class Measurements(NamedTuple):
    grads: Array
    hessian: Array
    products: Products
    slope: Array
    blur: Array  # the rounding of a column of `grads`
    size: Array  # the length of the whole slope, also outside the block
    eps: float


def _could_be_rounding(first: Array, second: Array, eps: float) -> Array:
    """Whether two groups' curvatures differ as two draws of an error of order eps would.

    What a direction takes up from its neighbours is far smaller, or is so in the group that lacks
    some rare row.
    """
    xp = namespace(first)
    smaller, larger = xp.minimum(abs(first), abs(second)), xp.maximum(abs(first), abs(second))
    of_one_size = (larger > eps / _CANCELLING) & (smaller > larger / _CANCELLING)
    return of_one_size & (abs(first - second) > abs(first) / 16)


def _by_singular_values(given: Measurements) -> Block:
    grads, hessian, products, slope, blur, size, eps = given
    xp = namespace(grads)
    # Singular values resolve curvatures down to eps^2, where eigenvalues would stop at eps.
    # H^2 / trace(H) is at most H, and keeps stiff directions from mixing with soft ones.
    stacked = xp.concatenate([grads, hessian / xp.sqrt(xp.maximum(xp.trace(hessian), 1))])
    upper = factored(xp.linalg.qr, finite(stacked), mode="r")
    _, singular, turn = factored(xp.linalg.svd, upper)
    least = blur + _ROUNDING * np.finfo(singular.dtype).eps * singular[0]
    # The Hessian is measured again in this basis, each entry along the softer of its directions.
    lower = xp.tril(dot(products(turn, 0), turn.T))
    bends, slope = xp.diag(lower), dot(turn, slope)
    curvature = (xp.maximum(singular, least) ** 2 + abs(bends)) / 2
    idle = (singular <= least) & (abs(slope) <= blur / 4 + _ROUNDING * eps * size)

    # A softmax ignores a shift common to all classes only because its terms cancel. So there the
    # Hessian is wrong by eps, where for copies of a column it is wrong by eps^2. A faint penalty
    # looks alike, but is the same in a second group of rows.
    noise = _CANCELLING * eps
    suspect = (singular < noise) & (abs(bends) < noise) & (abs(bends) > 30 * singular**2)
    again = control.when(suspect.any(), lambda _: (products(turn, 1) * turn).sum(axis=1), bends)
    rounded = suspect & _could_be_rounding(bends, again, eps)
    idle, curvature = idle | rounded, where(rounded, xp.maximum(curvature, singular), curvature)

    scale = where(idle, 0, 1 / xp.sqrt(curvature))
    coupling = scale[:, None] * xp.tril(lower, -1) * scale[None] / 2
    values, vectors = factored(xp.linalg.eigh, finite(coupling + coupling.T))
    basis = dot(turn.T, scale[:, None] * vectors) / xp.sqrt(xp.maximum(abs(1 + values), eps))[None]
    penalised = idle & ~rounded & (bends > 8 * xp.maximum(singular, eps) ** 2)
    # Exact copies round alike, and any softmax with a free intercept has one common shift.
    blurred = idle & (singular > eps / _CANCELLING)
    count = blurred.sum()
    return Block(
        basis=basis,
        idle=where(idle, curvature, 0),
        slope=slope,
        faint=where(penalised, (blur / 4) ** 2 / (2 * curvature), 0).sum(),
        blurred=where(rounded.any() & (count == 1), 0, count),
        blurs=where(blurred & ~rounded & ~penalised, 1 / xp.sqrt(curvature), 0)[:, None] * turn,
        leap=-dot(where(idle, slope / curvature, 0), turn),
        last_bits=(idle | (singular < 2.0**-23)).sum(),
        shifts=where(rounded[:, None], turn, 0),
        flat=where(idle[:, None], turn, 0),
        groups=1 + suspect.any().astype(slope.dtype),
    )


def _regular(basis: Array) -> Block:
    """A block with no flat direction."""
    zeros = np.zeros(len(basis))
    return Block(
        basis=basis,
        idle=zeros,
        slope=zeros,
        faint=zeros[0],
        blurred=np.int64(0),
        blurs=zeros[None],
        leap=zeros,
        last_bits=np.int64(0),
        shifts=zeros[None],
        flat=zeros[None],
        groups=zeros[0],
    )


def _by_pivots(given: Measurements) -> Block | None:
    """Cholesky's method with pivots, which is many times quicker. It gives up unless M is well
    conditioned, but for flat directions among a few parameters, such as a softmax's intercepts.
    """
    grads, hessian, products, slope, *_ = given
    matrix, size = (grads.T @ grads + (hessian + hessian.T) / 2) / 2, len(slope)
    lower, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, given.eps**0.5, lower=True)
    if rank <= size / 2 or not np.isfinite(matrix).all():
        return None
    order, inverse = order - 1, inverse_of_lower(np.tril(lower[:rank, :rank]))
    if rank == size:
        return _regular(inverse.T[np.argsort(order)])
    takes_part = abs(lower[rank:, :rank] @ inverse).max(axis=0) > _TAKES_PART
    few = np.r_[order[:rank][takes_part], order[rank:]]
    if 2 * len(few) > size:
        return None
    embed = np.eye(size)[few]

    def on_few(rows: Array, which: int) -> Array:
        """Padded, for the kernel that has been compiled already."""
        return products(np.pad(rows @ embed, ((0, size - len(few)), (0, 0))), which)[
            : len(few), few
        ]

    part = (grads[:, few], hessian[np.ix_(few, few)], on_few, slope[few])
    found = _by_singular_values(Measurements(*part, given.blur, given.size, given.eps))
    if np.count_nonzero(found.idle) != size - rank:
        return None
    flat = found.flat @ embed
    basis = inverse_factor(matrix + flat.T @ flat, 0.0)
    rows = {name: getattr(found, name) @ embed for name in ("blurs", "leap", "shifts", "flat")}
    return found._replace(basis=basis - flat.T @ (flat @ basis), **rows)


def inverted(given: Measurements, semidefinite: Array) -> Block:
    """`semidefinite` says whether H is."""
    quick = _by_pivots(given) if namespace(given.grads) is np and semidefinite else None
    return quick or _by_singular_values(given)


def drift(
    block: Block, slope: Array, position: Array, slope_after: Linear, eps: float
) -> tuple[Array, Array]:
    """A penalty pulls a shift all the way to zero, so its slope alone tells what that gains.

    Rounding looks like a pull too, but does not grow with the shift as a penalty's does.
    Also returns whether it took a group to see that.
    """
    shifts = block.shifts
    shift, far = dot(dot(shifts, position), shifts), eps**-0.25
    gain = lambda slope: abs(dot(dot(shifts, slope), shifts) * shift).sum() / 2
    further = control.when(shift.any(), lambda _: slope_after((far - 1) * shift) / far, slope)
    return namespace(slope).fmin(gain(slope), gain(further)), shift.any()
