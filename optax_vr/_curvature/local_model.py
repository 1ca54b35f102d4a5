"""A matrix M that stands in for the Hessian at one point, whatever the units and offsets.

Two things are cheap to measure. The covariance of the rows' gradients sees every row, and is about
the Hessian times the *dispersion*, a scale of the loss: 2 MSE for least squares, 1 for a logistic
model. The Hessian of one group of rows sees what all rows share, like a penalty. M is their mean.

Losses are in units of the dispersion here, and parameters in units that give M a diagonal near 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._core import control, random
from optax_vr._core.arrays import (
    cholesky,
    divide,
    dot,
    finite,
    in_double,
    lengths,
    namespace,
    put,
    where,
)
from optax_vr._core.types import Array, Linear, Point
from optax_vr._curvature.kernels import Kernels
from optax_vr._curvature.newton import Face
from optax_vr._curvature.preconditioner import Preconditioner
from optax_vr._curvature.tolerances import Tolerances, by_chance
from optax_vr._proximal.operators import Proximal

_ROUNDING = 4  # units in the last place, in a gradient or a singular value
_CANCELLING = 1e3  # the same, where a row's terms cancel, as a confident softmax's do
# A parameter counts as dead if both it and 1 are below this share of its standard error, over the
# number of parameters.
_FADED = 1e-2


class Model(NamedTuple):
    preconditioner: Preconditioner  # 1 / M, and zero in the flat directions
    hessian: Linear  # the true one, over all rows
    slope: Array
    settled: Array  # the gain in the other directions: flat for every row, or up to a bound
    faint: Array  # whether a penalty acts there, with a pull that rounding hides
    blurred: Array  # how many of them may be no more than nearly flat
    leap: Array  # Newton's step along them, in the user's units
    chance: Array  # what fitting mere rounding could gain by that
    last_bits: Array  # directions that are flat, or that float32 rounding of the rows could explain
    drift: Array  # what a penalty too faint to measure may gain by undoing a softmax's common shift
    noise: Array  # 1, or 0 if all rows have the same gradient
    size: Array  # the sum of M_jj x_j^2: what a relative error of 1 in each parameter costs
    net_size: Array  # x . M x, which is far less where large parameters cancel
    signal: Array  # about what the model gains over one with an intercept alone
    passes: Array  # spent on making it
    lengths: Array  # the unit of each parameter
    dead: Array  # the parameters in which no row has a slope or a curvature to speak of
    indefinite: Array  # whether the group's Hessian is
    uneven: Array  # whether the rows' losses differ
    margin: Array  # the least change in the loss that counts
    level: Array  # the size of the loss, in dispersions
    eps: float


def _binding(prox: Proximal, point: Point, natural: Array, eps: float) -> tuple[Array, ...]:
    """A proximal step shows what binds. Gives its sizes, the gain on the way, and the slope."""
    (x, _, grad), xp = point, namespace(point.params)
    steps = prox.telling_steps(x, grad, natural)
    forward = x - steps * grad
    # The gain is by how much the penalty at x exceeds its tangent at the proximal point.
    pull, nearest = prox.pull(forward, steps) / steps, prox.each(forward, steps)
    rounding = 4 * eps * (abs(pull * x).sum() + abs(prox.value(x)))
    gain = xp.maximum(prox.rise(nearest, x) - dot(pull, x - nearest) - rounding, 0)
    return steps, gain, prox.slope(x, grad, steps)


def _along(prox: Proximal, point: Point, steps: Array, rows: Array) -> Array:
    move = steps * point.grad
    return rows - prox.held(point.params - move, steps, rows, abs(move))


def _most_collinear(grads: Array, count: int) -> Array:
    """The columns that are most nearly parallel to another, as those with a large offset are.

    Two such columns have the same signs in all rows, or all opposite. So each column's signs,
    relative to its first, are read as a binary number, and sorting by that makes them neighbours.
    """
    xp, unit = namespace(grads), divide(grads, lengths(grads)[None])
    signs = (unit[1:31] * unit[:1] > 0).astype(np.int32)
    order = xp.argsort((signs << xp.arange(len(signs), dtype=np.int32)[:, None]).sum(axis=0))
    unit = unit[:, order]
    cosine = abs((unit * xp.roll(unit, 1, axis=1)).sum(axis=0))
    # Parameters that one group alone touches look parallel whatever their rows are.
    closeness = where((unit * unit).max(axis=0) > 0.9, 0, xp.maximum(cosine, xp.roll(cosine, -1)))
    return order[xp.argsort(-closeness)[:count]].astype(np.int32)


def _lone_curvatures(products: Linear, key: Array, typical: Array, root: Array) -> Array:
    """What two random z show of a Hessian's diagonal, for the parameters outside the block."""
    probes = random.normal(key, 2 * typical.size, typical.dtype).reshape(2, -1)
    bent = products(probes)
    # The ratios (H z) / z agree where a parameter is coupled to no other, and are its curvature.
    first, second = finite(bent / probes)
    # Where no row varies, as under a smoothness penalty, (H z)^2 / (z . H z) <= H_jj must do.
    least = finite(bent * divide(bent, (bent * probes).sum(axis=1, keepdims=True))).max(axis=0)
    least = where(root * namespace(least).sqrt(least) > 100 * typical, least, 0)
    return where(abs(first - second) < 1e-4 * abs(first), first, least)


class _Block(NamedTuple):
    basis: Array  # B, where B B^T is 1 / M
    idle: Array  # the curvature of each direction that B leaves out, and 0 for the others
    slope: Array  # along each direction
    faint: Array  # whether any of that curvature is a faint penalty's
    blurred: Array
    leap: Array
    last_bits: Array
    shifts: Array  # as rows, the directions whose curvature is rounding, and else zeros
    penalised: Array  # whether a penalty shows along some shifts, though more than one hides it
    twice: Array  # whether it took a second group


def _invert_block(
    grads: Array,
    hessian: Array,
    products: Callable[[Array, int], Array],
    slope: Array,
    blur: Array,
    size: Array,
    eps: float,
) -> _Block:
    """`blur` is the rounding of a column of `grads`, and `size` the length of the whole slope."""
    xp = namespace(grads)
    # Singular values resolve curvatures down to eps^2, where eigenvalues would stop at eps.
    # H^2 / trace(H) is at most H, and keeps stiff directions from mixing with soft ones.
    stacked = xp.concatenate([grads, hessian / xp.sqrt(xp.maximum(xp.trace(hessian), 1))])
    _, singular, turn = xp.linalg.svd(xp.linalg.qr(finite(stacked), mode="r"))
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
    rounded = suspect & (abs(bends - again) > abs(bends) / 16)
    idle, curvature = idle | rounded, where(rounded, xp.maximum(curvature, singular), curvature)

    scale = where(idle, 0, 1 / xp.sqrt(curvature))
    coupling = scale[:, None] * xp.tril(lower, -1) * scale[None] / 2
    values, vectors = xp.linalg.eigh(finite(coupling + coupling.T))
    basis = dot(turn.T, scale[:, None] * vectors) / xp.sqrt(xp.maximum(abs(1 + values), eps))[None]
    faint = (idle & ~rounded & (bends > 8 * xp.maximum(singular, eps) ** 2)).any()
    # Exact copies round alike, and any softmax with a free intercept has one common shift.
    count = (idle & (singular > eps / _CANCELLING)).sum()
    return _Block(
        basis=basis,
        idle=where(idle, curvature, 0),
        slope=slope,
        faint=faint,
        blurred=where(rounded.any() & (count == 1), 0, count),
        leap=-dot(where(idle, slope / curvature, 0), turn),
        last_bits=(idle | (singular < 2.0**-23)).sum(),
        shifts=where(rounded[:, None], turn, 0),
        penalised=(~idle & (singular < noise)).any() & (rounded.sum() > 1),
        twice=suspect.any(),
    )


def _drift(
    block: _Block, slope: Array, position: Array, slope_after: Linear, eps: float
) -> tuple[Array, Array]:
    """A penalty pulls a shift all the way to zero, so its slope alone tells what that gains.

    Rounding looks like a pull too, but does not grow with the shift as a penalty's does.
    Also returns whether it took a group to see that.
    """
    shifts = block.shifts
    shift, far = dot(dot(shifts, position), shifts), eps**-0.25
    # Offsets make parameters large without any drift.
    drifted = block.penalised | (abs(shift) > 2 * abs(position - shift))
    gain = lambda slope: where(drifted, abs(dot(dot(shifts, slope), shifts) * shift), 0).sum() / 2
    further = control.when(drifted.any(), lambda _: slope_after((far - 1) * shift) / far, slope)
    return namespace(slope).fmin(gain(slope), gain(further)), drifted.any()


def _beyond_one_parameter(grads: Array, effect: Array) -> Array:
    """What the parameters gain over the best model with only one, such as an intercept."""
    unit = divide(grads, lengths(grads)[None])
    best = unit[:, abs(dot(effect, unit)).argmax()]
    rest = effect - dot(effect, best) * best
    return dot(rest, rest) / 2


def build(kernels: Kernels, point: Point, key: Array, limits: Tolerances) -> Model:
    (x, value, grad), sizes, eps = point, kernels.sizes, limits.measured_eps
    xp, sketch = namespace(x), kernels.sketch(point, key)
    assert sketch is not None
    groups = xp.asarray(sketch.groups).astype(x.dtype)
    (grads, spread), slope, blocked = sketch.per_row(sizes), grad, xp.zeros_like(value)
    centred = lengths(grads)
    typical = xp.hypot(centred, grad)  # the root mean square of a row's gradient
    # The spread of the rows' losses is seldom below the dispersion, and needs no curvature.
    rounding = eps * (abs(value) + abs(grad * x).sum())
    root = xp.sqrt(xp.maximum(spread, rounding))
    natural = finite(divide(root, typical) ** 2)  # each parameter's step size
    span, on_face = xp.sqrt(natural * abs(value)), lambda hessian: hessian
    if kernels.constrained:
        binding = kernels.proximal(_binding, point, natural, limits.eps)
        steps, blocked, slope = map(in_double, binding)
        face = Face(steps, lambda rows: in_double(kernels.proximal(_along, point, steps, rows)))
        slope, grads, on_face = face.along(slope[None])[0], face.along(grads), face.matrix

    def of_group(directions: Array, which: int = 0, at: Array = x) -> tuple[Array, Array]:
        """A group's Hessian times directions in the block, and its gradient there."""
        rows, grads = sizes.spaced(key[0] + np.uint32(2 * which), sizes.group), []

        def products(directions: Array) -> Array:
            found, grad = kernels.products(at, directions, span, rows)
            grads.append(in_double(grad))
            return in_double(found)

        if directions.shape[1] == len(x):
            return on_face(products)(directions), grads[0]
        whole = put(xp.zeros((len(directions), len(x)), x.dtype), (slice(None), places), directions)
        return on_face(products)(whole)[:, places], grads[0][places]

    places: Array = np.arange(len(x))
    bend = xp.zeros_like(x)
    if wide := sizes.block < len(x):
        places = _most_collinear(grads, sizes.block)
        bend = _lone_curvatures(lambda z: of_group(z)[0], key, typical, root)
    identity = xp.eye(len(places), dtype=x.dtype)
    hessian, own = map(finite, of_group(identity))
    dented = (bend < -(eps**0.5) * abs(bend).max()).any()
    bend = xp.maximum(bend, 0)
    bend = xp.sqrt(put(bend, places, xp.maximum(xp.diag(hessian), 0)))

    # Where the group has a gradient, it shows the dispersion itself.
    touched = abs(own - grad[places]) * sizes.group**0.5 > 0.1 * typical[places]
    shown = where(touched, divide(typical, bend, np.inf)[places], 0).max()
    # If that is more, either the covariance overstates the curvature or the group has little.
    overstated = xp.clip(divide(shown, root), 1, 10)
    root = where(shown > 0, xp.minimum(root, shown), root)
    scale = xp.hypot(typical, root * bend)
    units, grads, slope = divide(root, scale), divide(grads, scale[None]), divide(slope, scale)
    position, inner = divide(divide(x, units), root), units[places][None]

    hessian = inner.T * hessian * inner
    # The rounding of a column of the sketch, which grows with the terms of its sums.
    blur = eps * (1 + xp.sqrt(sizes.group + groups / len(grads)) / 4)
    products = lambda rows, which: finite(of_group(rows * inner, which)[0]) * inner
    steepness = lengths(divide(grad, scale))
    block = _invert_block(grads[:, places], hessian, products, slope[places], blur, steepness, eps)
    diagonal = (lengths(grads) ** 2 + (units * bend) ** 2) / 2
    inverse = 1 / xp.maximum(diagonal, eps**2)

    def slope_after(move: Array) -> Array:
        moved = x + put(xp.zeros_like(x), places, move) * units * root
        return divide(of_group(identity, 0, moved)[1], scale[places])

    def whole_hessian(v: Array) -> Array:
        largest = abs(v).max()  # taken out, so that a float32 kernel neither overflows nor fades
        product = on_face(lambda rows: in_double(kernels.products(x, rows, span)[0]))
        return largest * units * product((units * divide(v, largest))[None])[0]

    # Where no row varies and the slope is rounding, only a penalty can pull, and only towards zero.
    reach = 1 + lengths(position)
    settled = xp.minimum(divide(block.slope**2, block.idle), block.idle * reach * reach).sum() / 2
    measured = xp.isfinite(scale).all() & xp.isfinite(root)  # else slopes have been divided to zero
    effect, noise = dot(grads, position), divide(centred, typical).max() ** 2
    shared = dot(position[places], dot(hessian, position[places]))
    net_size = (dot(effect, effect) + xp.maximum(shared, 0)) / 2
    drift, probed = _drift(block, slope[places], position[places], slope_after, eps)
    # Cholesky's method fails unless the group's Hessian is semidefinite, up to its rounding.
    slack = eps ** (2 / 3) * (abs(hessian).max() + eps) * len(places) ** 0.5
    indefinite = ~xp.isfinite(cholesky((hessian + hessian.T) / 2 + slack * identity)).all()
    alike = (noise < eps) | (len(x) == 1)
    groups += (2 + block.twice.astype(x.dtype)) * (len(places) + 1) + 2 * wide
    return Model(
        preconditioner=Preconditioner(inverse, block.basis, places if wide else None),
        hessian=whole_hessian,
        slope=slope,
        settled=where(measured, settled, np.inf)
        + where(blocked > 0, divide(blocked, root**2, np.inf), 0),
        faint=block.faint,
        blurred=block.blurred,
        leap=put(xp.zeros_like(x), places, block.leap) * units * root,
        chance=by_chance(block.blurred.astype(x.dtype), sizes.rows) * root**2,
        last_bits=block.last_bits,
        drift=drift,
        noise=noise,
        size=dot(position**2, diagonal),
        net_size=net_size,
        signal=where(alike, net_size, _beyond_one_parameter(grads, effect) / overstated),
        passes=(groups + probed.astype(x.dtype) * len(places)) * (sizes.group / sizes.rows),
        lengths=units * root,
        dead=scale * xp.maximum(abs(x), 1) <= root**2 * (_FADED / (len(x) * sizes.rows**0.5)),
        indefinite=indefinite | dented,
        uneven=spread > 16 * rounding,
        margin=64 * rounding + limits.most * root**2,
        level=divide(abs(value), root**2),
        eps=eps,
    )
