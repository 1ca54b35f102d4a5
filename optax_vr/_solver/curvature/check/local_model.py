"""A matrix M that stands in for the Hessian at one point, whatever the units and offsets.

Two things are cheap to measure. The covariance of the rows' gradients sees every row, and is about
the Hessian times the *dispersion*, a scale of the loss: 2 MSE for least squares, 1 for a logistic
model. The Hessian of one group of rows sees what all rows share, like a penalty. M is their mean.

Losses are in units of the dispersion here, and parameters in units that give M a diagonal near 1.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature import columns
from optax_vr._solver.curvature.check import blocks, spread
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.curvature.tolerances import Tolerances
from optax_vr._solver.utils.algebra import cholesky, in_double, lengths
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import divide, dot, finite, namespace, put, where
from optax_vr._src.utils.types import Array, Linear, Point

# A parameter counts as dead if both it and 1 are below this share of its standard error, over the
# number of parameters.
_FADED = 1e-2
_SILENT = 1e-3  # Below this share of their curvature, the rows have no slope in a parameter.
_SMALLEST = 1e-20  # entry of a probe, which a float32 kernel must still see
_TWINS = 0.03  # Their gradients on a few groups differ by at most this share.


class Model(NamedTuple):
    preconditioner: Preconditioner  # 1 / M, and zero in the flat directions
    hessian: Linear  # the true one, over all rows
    slope: Array
    settled: Array  # the gain in the other directions: flat for every row, or up to a bound
    faint: Array  # what a penalty that acts there could gain by a pull that rounding hides
    blurred: Array  # how many of them may be no more than nearly flat
    blurs: Array  # as in `blocks.Block`
    leap: Array  # Newton's step along them, in the user's units
    in_block: Linear  # takes a move of the block's parameters to the user's units
    last_bits: Array  # directions that are flat, or that float32 rounding of the rows could explain
    drift: Array  # what a penalty too faint to measure may gain by undoing a softmax's common shift
    noise: Array  # 1, or 0 if all rows have the same gradient
    size: Array  # the sum of M_jj x_j^2: what a relative error of 1 in each parameter costs
    net_size: Array  # x . M x, which is far less where large parameters cancel
    signal: Array  # about what the model gains over one with an intercept alone
    passes: Array  # spent on making it
    lengths: Array  # the unit of each parameter
    dispersion: Array
    dead: Array  # the parameters in which no row has a slope or a curvature to speak of
    indefinite: Array  # whether the group's Hessian is, or that of all rows may well be
    is_mean: Array  # as in `Spread`
    unproved: Array  # whether the group's Hessian cannot stand for that of all rows
    suspects: Array  # the parameters in which a negative curvature is likeliest
    uneven: Array  # whether the rows' losses differ
    margin: Array  # the least change in the loss that counts
    level: Array  # the size of the loss, in dispersions
    eps: float
    from_snapshot: bool  # whether the sketch was at hand, so that another check will cost little


def _other_curvatures(products: Linear, key: Array, typical: Array, root: Array) -> Array:
    """What random z show of a Hessian's diagonal, for the parameters outside the block.

    Where (H z) / z is far above the rows' covariance, it is a penalty's, if it is so both with z
    in the user's units and in those of the covariance.
    """
    xp, probes, own = (
        namespace(typical),
        columns.probes(key, 2, typical),
        divide(typical, root) ** 2,
    )
    lone, size = columns.lone_curvatures(products, probes)
    least = where(typical > 0, typical, np.inf).min()
    scaled = divide(least, xp.clip(typical, least, least / _SMALLEST), 1.0)
    also, other = columns.lone_curvatures(products, probes * finite(scaled)[None])
    size = xp.minimum(size, other)
    return where(lone != 0, lone, where(also > 0, also, where(size > 20 * own, size / 2, 0)))


class _OnAllRows(NamedTuple):
    lone: Array  # the curvature of each parameter that is coupled to no other of those asked about
    size: Array  # about the size of each one's row of the Hessian
    suspects: Array  # those whose curvature is neither the group's, nor lone and positive
    passes: Array


def _on_all_rows(products: Linear, key: Array, asked: Array, shown: Array) -> _OnAllRows:
    """Measures the curvature in the parameters `asked`, where a group has `shown` one or none.

    Where no row has a slope, the covariance says nothing, and one group is a poor witness. It
    misses the only row of a rare level. And if the loss ties rows together, it can be convex in
    a variance at zero while the loss on all rows is concave.
    """
    xp, moves = namespace(shown), columns.probes(key, 2, shown)

    def differs(ratios: Array) -> Array:
        return asked & (abs(ratios - shown) > shown / 4)

    def measure(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        ratios = where(asked, finite(products(where(asked, moves[i], 0)[None])[0] / moves[i]), 0)
        return xp.stack([where(i == 0, ratios, carry[0][0]), ratios]), carry[1] + 1

    def more(carry: tuple[Array, Array]) -> Array:
        return where(carry[1] == 0, asked, differs(carry[0][0])).any()

    blank = xp.zeros_like(moves), xp.zeros((), shown.dtype)
    ratios, passes = control.repeat(more, measure, blank, stop=2)
    lone, size = columns.lone_among(ratios)
    return _OnAllRows(lone, size, (differs(ratios[0]) | differs(ratios[1])) & ~(lone > 0), passes)


def _between_twins(x: Array, rows: spread.Spread, key: Array, eps: float) -> Array:
    """A random move that parts parameters with equal values and slopes, as from an equal start."""
    xp, order = namespace(x), namespace(x).argsort(x)
    alike = lambda y: abs(y - xp.roll(y, -1)) < eps**0.5 * abs(y)
    twins = alike(x[order]) & alike(where(rows.rare, 0, rows.norms)[order])
    # Among many parameters some agree in both by chance, but true twins do so in each group.
    entries, size = abs(rows.first_rows)[:, order], lengths(rows.first_rows)[order]
    twins &= lengths(entries - xp.roll(entries, -1, axis=1)) <= _TWINS * size
    parts = where(twins, columns.probes(key, 1, x)[0] * x[order], 0)
    return put(xp.zeros_like(x), order, parts - xp.roll(parts, 1))


def build(
    kernels: Kernels, point: Point, key: Array, limits: Tolerances, brief: bool = True
) -> Model:
    """On the host, a wide model gets a small block unless more columns are collinear than fit."""
    (x, value, grad), eps, xp = point, limits.measured_eps, namespace(point.params)
    sizes = kernels.sizes.briefly if brief and xp is np else kernels.sizes
    seen = spread.measure(kernels, point, key, limits, sizes)
    if sizes.brief and sizes.block < min(seen.collinear, kernels.sizes.block):
        whole = build(kernels, point, key, limits, brief=False)
        return whole._replace(passes=whole.passes + seen.passes)
    places, typical, span, on_face = seen.places, seen.typical, seen.span, seen.on_face
    root = xp.sqrt(xp.maximum(seen.losses, seen.rounding))  # of the dispersion

    missed = xp.zeros_like(x)  # the curvature of all rows that a group lacks

    def of_all(directions: Array) -> Array:
        return on_face(lambda rows: in_double(kernels.products(x, rows, span)[0]))(directions)

    def of_group(directions: Array, which: int = 0, at: Array = x) -> tuple[Array, Array]:
        """A group's Hessian times directions in the block, and its gradient there."""
        rows, grads = sizes.spaced(key[0] + np.uint32(2 * which), sizes.group), []

        def products(directions: Array) -> Array:
            found, grad = kernels.products(at, directions, span, rows)
            grads.append(in_double(grad))
            return in_double(found) + missed[None] * directions

        if directions.shape[1] == len(x):
            return on_face(products)(directions), grads[0]
        whole = put(xp.zeros((len(directions), len(x)), x.dtype), (slice(None), places), directions)
        return on_face(products)(whole)[:, places], grads[0][places]

    bend = xp.zeros_like(x)
    wide = sizes.block < len(x)
    if wide:
        bend = _other_curvatures(lambda z: of_group(z)[0], key, typical, root)
    identity = xp.eye(len(places), dtype=x.dtype)
    hessian, own = map(finite, of_group(identity))
    dents = bend < -(eps**0.5) * abs(bend).max()
    bend = xp.maximum(put(bend, places, xp.diag(hessian)), 0)

    def is_faded(scale: Array) -> Array:
        return scale * xp.maximum(abs(x), 1) <= root**2 * (_FADED / (len(x) * sizes.rows**0.5))

    unseen = is_faded(xp.hypot(typical, root * xp.sqrt(bend)))
    asked = (unseen | (typical <= _SILENT * root * xp.sqrt(bend))) & (not kernels.convex)
    exact = _on_all_rows(of_all, key, asked, bend)
    alive = ~is_faded(root * xp.sqrt(exact.size))
    missed = where(unseen & alive, xp.maximum(exact.lone - bend, 0), 0)
    hessian, bend = hessian + xp.diag(missed[places]), xp.sqrt(bend + missed)

    # Where the group has a gradient, it shows the dispersion itself.
    touched = abs(own - grad[places]) * sizes.group**0.5 > 0.1 * typical[places]
    shown = where(touched, divide(typical, bend, np.inf)[places], 0).max()
    # If that is more, either the covariance overstates the curvature or the group has little.
    overstated = xp.clip(divide(shown, root), 1, 10)
    root = where(shown > 0, xp.minimum(root, shown), root)
    scale = xp.hypot(typical, root * bend)
    units, slope = divide(root, scale), divide(seen.slope, scale)
    scaled = divide(seen.block, scale[places][None])
    position, inner = divide(divide(x, units), root), units[places][None]

    hessian = inner.T * hessian * inner
    # The rounding of a column of the sketch, which grows with the terms of its sums.
    blur = eps * (1 + xp.sqrt(seen.terms) / 4)
    products = lambda rows, which: finite(of_group(rows * inner, which)[0]) * inner
    steepness = lengths(divide(grad, scale))
    # Cholesky's method fails unless the group's Hessian is semidefinite, up to its rounding.
    slack = eps ** (2 / 3) * (abs(hessian).max() + eps) * len(places) ** 0.5
    indefinite = ~xp.isfinite(cholesky((hessian + hessian.T) / 2 + slack * identity)).all()
    # Between twins one group may show any curvature, so only the same in a second is a penalty's.
    parting = _between_twins(x, seen, key, eps)
    along = lambda which: dot(of_group(parting[None], which)[0][0], parting)
    differs = lambda _: abs(along(0) - along(1)) > eps**0.5 * dot(parting * bend, parting * bend)
    dented = dents.any() | control.when(parting.any(), differs, dents.any())
    given = blocks.Measurements(scaled, hessian, products, slope[places], blur, steepness, eps)
    block = blocks.inverted(given, ~indefinite)
    diagonal = (divide(seen.norms, scale) ** 2 + (units * bend) ** 2) / 2
    inverse = 1 / xp.maximum(diagonal, eps**2)

    def slope_after(move: Array) -> Array:
        return divide(of_group(identity, 0, x + in_block(move))[1], scale[places])

    def whole_hessian(v: Array) -> Array:
        largest = abs(v).max()  # taken out, so that a float32 kernel neither overflows nor fades
        return largest * units * of_all((units * divide(v, largest))[None])[0]

    def in_block(move: Array) -> Array:
        return put(xp.zeros_like(x), places, move) * units * root

    # Where no row varies and the slope is rounding, only a penalty can pull, and only towards zero.
    reach = 1 + lengths(position)
    settled = xp.minimum(divide(block.slope**2, block.idle), block.idle * reach * reach).sum() / 2
    measured = xp.isfinite(scale).all() & xp.isfinite(root)  # else slopes have been divided to zero
    squared = lambda effect: (divide(divide(effect, root), root) ** 2).sum()
    shared = dot(position[places], dot(hessian, position[places]))
    net_size = (squared(seen.effect) + xp.maximum(shared, 0)) / 2
    drift, probed = blocks.drift(block, slope[places], position[places], slope_after, eps)
    alike = (seen.noise < eps) | (len(x) == 1)
    groups = (1 + block.groups) * (len(places) + 1) + 2 * wide
    return Model(
        preconditioner=Preconditioner(inverse, block.basis, places if wide else None),
        hessian=whole_hessian,
        slope=slope,
        settled=where(measured, settled, np.inf)
        + where(seen.blocked > 0, divide(seen.blocked, root**2, np.inf), 0),
        faint=block.faint,
        blurred=block.blurred,
        blurs=block.blurs,
        leap=in_block(block.leap),
        in_block=in_block,
        last_bits=block.last_bits,
        drift=drift,
        noise=seen.noise,
        size=dot(position**2, diagonal),
        net_size=net_size,
        signal=where(alike, net_size, squared(seen.beyond_one) / (2 * overstated)),
        passes=(groups + probed.astype(x.dtype) * len(places)) * (sizes.group / sizes.rows)
        + (seen.passes + exact.passes),
        lengths=units * root,
        dispersion=root**2,
        dead=is_faded(scale),
        indefinite=indefinite | dented,
        is_mean=seen.is_mean,
        unproved=~seen.is_mean | (exact.suspects & alive).any(),
        suspects=dents | (parting != 0) | (exact.suspects & alive),
        uneven=seen.losses > 16 * seen.rounding,
        margin=64 * seen.rounding + limits.most * root**2,
        level=divide(abs(value), root**2),
        eps=eps,
        from_snapshot=xp is np and bool(seen.passes == 0),
    )
