"""A matrix M that stands in for the Hessian at one point, whatever the units and offsets.

Two things are cheap to measure. The covariance of the rows' gradients sees every row, and is about
the Hessian times the *dispersion*, a scale of the loss: 2 MSE for least squares, 1 for a logistic
model. The Hessian of one group of rows sees what all rows share, like a penalty. M is their mean.

Losses are in units of the dispersion here. The algebra runs in NumPy on the host, where it needs no
compiling, and in JAX under a transformation.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from optax_vr._core.types import Array, Tree
from optax_vr._curvature import probes

_ROUNDING = 4  # units in the last place, in a gradient or a singular value
_CANCELLING = 1e3  # the same, where a row's terms cancel, as a confident softmax's do


class Site(NamedTuple):
    """A point, and the means to measure there."""

    xp: ModuleType  # numpy or jax.numpy
    run: Callable[..., Tree]  # calls a probe with its own arguments
    params: Array
    value: Array
    grad: Array
    layout: probes.Layout
    eps: float
    constrained: bool

    def over(self, numerator: Array | float, denominator: Array, otherwise: float = 0.0) -> Array:
        positive = denominator > 0
        quotient = numerator / self.xp.where(positive, denominator, 1)
        return self.xp.where(positive, quotient, otherwise)

    def finite(self, x: Array) -> Array:
        return self.xp.where(self.xp.isfinite(x), x, 0)

    def when(self, wanted: Array, compute: Callable[[], Array], otherwise: Array) -> Array:
        if self.xp is np:
            return compute() if wanted else otherwise
        return jax.lax.cond(wanted, compute, lambda: otherwise)

    def lengths(self, columns: Array) -> Array:
        """Euclidean norms along the first axis, whose squares may be outside the dtype's range."""
        largest = self.xp.abs(columns).max(axis=0, keepdims=True)
        return largest[0] * self.xp.sqrt((self.over(columns, largest) ** 2).sum(axis=0))


class Whitening(NamedTuple):
    """F with F^T F = 1 / M: a matrix for the block, which `order` puts first, then a diagonal."""

    xp: ModuleType
    order: Array
    matrix: Array
    diagonal: Array

    def of_gradient(self, grad: Array) -> Array:
        ordered, block = grad[self.order], len(self.matrix)
        return self.xp.concatenate([self.matrix @ ordered[:block], self.diagonal * ordered[block:]])

    def to_move(self, vector: Array) -> Array:
        block = len(self.matrix)
        parts = [vector[:block] @ self.matrix, self.diagonal * vector[block:]]
        return self.xp.concatenate(parts)[self.xp.argsort(self.order)]


class Model(NamedTuple):
    whitening: Whitening  # of parameters in `units`
    units: Array  # scale the Hessian on both sides to a diagonal near 1
    natural: Array  # each parameter's step size, which shows what binds
    slope: Array  # the whitened gradient
    settled: Array  # the gain in the other directions: flat for every row, or up to a bound
    faint: Array  # whether a penalty acts there, with a pull that rounding hides
    blurred: Array  # how many of them may be no more than nearly flat
    drift: Array  # what a penalty too faint to measure may gain by undoing a softmax's common shift
    noise: Array  # 1, or 0 if all rows have the same gradient
    size: Array  # the sum of M_jj w_j^2: what a relative error of 1 in each parameter costs
    net_size: Array  # w.M w, which is far less where large parameters cancel
    signal: Array  # about what the model gains over one with an intercept alone
    groups: Array  # evaluated to make it


def _most_collinear_first(site: Site, grads: Array) -> Array:
    """Orders columns by how nearly parallel to another they are, as those with a large offset are.

    Such columns have the same pattern of signs, so sorting by it makes them neighbours.
    """
    xp, unit = site.xp, site.over(grads, site.lengths(grads)[None])
    signs = (unit[1:31] * unit[:1] > 0).astype(np.int32)
    order = xp.argsort((signs << xp.arange(len(signs), dtype=np.int32)[:, None]).sum(axis=0))
    unit = unit[:, order]
    cosine = abs((unit * xp.roll(unit, 1, axis=1)).sum(axis=0))
    # Parameters that one group alone touches look parallel whatever their rows are.
    closeness = xp.where(
        (unit * unit).max(axis=0) > 0.9, 0, xp.maximum(cosine, xp.roll(cosine, -1))
    )
    return order[xp.argsort(-closeness)]


def _only_rounding(
    site: Site, singular: Array, bends: Array, measure_again: Callable[[], Array]
) -> tuple[Array, Array]:
    """The directions whose curvature is rounding, and whether a second group was needed to tell.

    A softmax ignores a shift common to all classes only because its terms cancel. So there the
    Hessian is wrong by eps, where for copies of a column it is wrong by eps^2. A faint penalty
    looks alike, but is the same on all rows.
    """
    noise, sizes = _CANCELLING * site.eps, site.xp.abs(bends)
    suspect = (singular < noise) & (sizes < noise) & (sizes > 30 * singular**2)
    again = site.when(suspect.any(), measure_again, bends)
    return suspect & (site.xp.abs(bends - again) > sizes / 16), suspect.any()


class _Block(NamedTuple):
    matrix: Array  # F
    idle: Array  # the curvature of each direction that F leaves out, and 0 for the others
    penalised: Array  # whether any of that is a faint penalty's
    blurred: Array
    slope: Array  # along each direction
    shifts: Array  # as rows, the directions whose curvature is rounding, and else zeros
    twice: Array  # whether it took a second group


def _whiten_block(
    site: Site,
    grads: Array,
    hessian: Array,
    products: Callable[[Array, int], Array],
    slope: Array,
    blur: Array,
    size: Array,
) -> _Block:
    xp = site.xp
    # Singular values resolve curvatures down to eps^2, where eigenvalues would stop at eps.
    # H^2 / trace(H) is at most H, and keeps stiff directions from mixing with soft ones.
    stacked = xp.concatenate([grads, hessian / xp.sqrt(xp.maximum(xp.trace(hessian), 1))])
    _, singular, basis = xp.linalg.svd(xp.linalg.qr(site.finite(stacked), mode="r"))
    least = blur + _ROUNDING * np.finfo(singular.dtype).eps * singular[0]
    # The Hessian is measured again in this basis, each entry along the softer of its directions.
    lower = xp.tril(products(basis, 0) @ basis.T)
    curvature = (xp.maximum(singular, least) ** 2 + abs(xp.diag(lower))) / 2
    idle = (singular <= least) & (abs(basis @ slope) <= blur / 4 + _ROUNDING * site.eps * size)
    other_rows = lambda: (products(basis, 1) * basis).sum(axis=1)
    rounded, twice = _only_rounding(site, singular, xp.diag(lower), other_rows)
    idle, curvature = idle | rounded, xp.where(rounded, xp.maximum(curvature, singular), curvature)
    inverse_root = xp.where(idle, 0, 1 / xp.sqrt(curvature))
    coupling = inverse_root[:, None] * xp.tril(lower, -1) * inverse_root[None] / 2
    values, vectors = xp.linalg.eigh(site.finite(coupling + coupling.T))
    roots = xp.sqrt(xp.maximum(abs(1 + values), site.eps))
    matrix = (vectors.T * inverse_root[None]) @ basis / roots[:, None]
    beyond_data = xp.diag(lower) > 8 * xp.maximum(singular, site.eps) ** 2
    penalised = (idle & ~rounded & beyond_data).any()
    shifts = xp.where(rounded[:, None], basis, 0)
    # Exact copies round alike, and any softmax with a free intercept has one common shift.
    count = (idle & (singular > site.eps / _CANCELLING)).sum()
    blurred = xp.where(rounded.any() & (count == 1), 0, count)
    return _Block(
        matrix, xp.where(idle, curvature, 0), penalised, blurred, basis @ slope, shifts, twice
    )


def _drift(
    site: Site, shifts: Array, slope: Array, position: Array, slope_after: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A penalty pulls a shift all the way to zero, so its slope alone tells what that gains.

    Rounding looks like a pull too, but does not grow with the shift as a penalty's does.
    Also returns whether it took a group to see that.
    """
    xp, shift, far = site.xp, (shifts @ position) @ shifts, site.eps**-0.25
    # Offsets make parameters large without any drift.
    drifted = xp.abs(shift) > 2 * xp.abs(position - shift)
    gain = lambda slope: xp.where(drifted, abs((shifts @ slope) @ shifts * shift), 0).sum() / 2
    further = site.when(drifted.any(), lambda: slope_after((far - 1) * shift) / far, slope)
    return xp.fmin(gain(slope), gain(further)), drifted.any()


def _beyond_one_parameter(site: Site, grads: Array, effect: Array) -> Array:
    """What the parameters gain over the best model with only one, such as an intercept."""
    unit = site.over(grads, site.lengths(grads)[None])
    best = unit[:, site.xp.argmax(abs(effect @ unit))]
    rest = effect - (effect @ best) * best
    return rest @ rest / 2


def build(site: Site) -> Model:
    xp, over, finite, (_, block, group) = site.xp, site.over, site.finite, site.layout
    sketch = site.run(probes.sketch)
    groups = sketch.groups.astype(site.params.dtype)
    per_row = xp.sqrt(group / groups)
    grads, slope, blocked = per_row * sketch.grads, site.grad, xp.zeros_like(site.value)
    centred = site.lengths(grads)
    typical = xp.hypot(centred, site.grad)  # the root mean square of a row's gradient
    # The spread of the rows' losses is seldom below the dispersion, and needs no curvature.
    rounding = site.eps * (abs(site.value) + xp.abs(site.grad * site.params).sum())
    root = xp.sqrt(xp.maximum(per_row * site.lengths(sketch.values), rounding))
    natural = finite(over(root, typical) ** 2)
    if site.constrained:
        blocked, slope, grads = site.run(probes.restrict, natural, grads)

    order, lone = xp.arange(len(slope), dtype=np.int32), xp.zeros_like(slope)
    if block < len(slope):
        order = _most_collinear_first(site, grads).astype(np.int32)
        # The ratios agree where a parameter is coupled to no other, and are its curvature there.
        first, second, least = finite(site.run(probes.group_ratios, natural))
        # Where no row varies, as between the data under a smoothness penalty, a bound must do.
        least = xp.where(root * xp.sqrt(least) > 100 * typical, least, 0)
        lone = xp.where(abs(first - second) < 1e-4 * first, first, least)
    grads, slope, typical = grads[:, order], slope[order], typical[order]
    measure = lambda directions, which: site.run(
        probes.group_products, natural, order[:block], directions, np.uint32(which)
    )
    own, hessian = map(finite, measure(xp.eye(block, dtype=slope.dtype), 0))
    bend = xp.sqrt(xp.concatenate([xp.maximum(xp.diag(hessian), 0), lone[order[block:]]]))

    # Where the group has a gradient, it shows the dispersion itself.
    touched = abs(own - site.grad[order[:block]]) * group**0.5 > 0.1 * typical[:block]
    shown = xp.where(touched, over(typical, bend, np.inf)[:block], 0).max()
    # If that is more, either the covariance overstates the curvature or the group has little.
    overstated = xp.clip(over(shown, root), 1, 10)
    root = xp.where(shown > 0, xp.minimum(root, shown), root)
    scale = xp.hypot(typical, root * bend)
    units, grads, slope = over(root, scale), over(grads, scale[None]), over(slope, scale)
    position, inner = over(over(site.params[order], units), root), units[None, :block]

    hessian = inner.T * hessian * inner
    # The rounding of a column of the sketch, which grows with the terms of its sums.
    blur = site.eps * (1 + xp.sqrt(group + groups / len(grads)) / 4)
    products = lambda directions, which: finite(measure(directions * inner, which)[1]) * inner
    matrix, idle, penalised, blurred, idle_slope, shifts, twice = _whiten_block(
        site,
        grads[:, :block],
        hessian,
        products,
        slope[:block],
        blur,
        site.lengths(over(site.grad[order], scale)),
    )
    diagonal = (site.lengths(grads) ** 2 + (units * bend) ** 2) / 2
    rest = 1 / xp.sqrt(xp.maximum(diagonal[block:], site.eps**2))
    whitening, back = Whitening(xp, order, matrix, rest), xp.argsort(order)

    def slope_after(move: Array) -> Array:
        move = xp.concatenate([move, xp.zeros_like(rest)]) * units * root
        return over(site.run(probes.group_slope, move[back])[order], scale)[:block]

    # Where no row varies and the slope is rounding, only a penalty can pull, and only towards zero.
    reach = 1 + site.lengths(position)
    settled = xp.minimum(over(idle_slope**2, idle), idle * reach * reach).sum() / 2
    measured = xp.isfinite(scale).all() & xp.isfinite(root)  # else slopes have been divided to zero
    settled = xp.where(measured, settled, np.inf)
    effect, noise = grads @ position, over(centred[order], typical).max() ** 2
    net_size = (effect @ effect + xp.maximum(position[:block] @ hessian @ position[:block], 0)) / 2
    alike = (noise < site.eps) | (len(position) == 1)
    drift, probed = _drift(site, shifts, slope[:block], position[:block], slope_after)
    return Model(
        whitening=whitening,
        units=units[back],
        natural=natural,
        slope=whitening.of_gradient(slope[back]),
        settled=settled + xp.where(blocked > 0, over(blocked, root**2, np.inf), 0),
        faint=penalised,
        blurred=blurred,
        drift=drift,
        noise=noise,
        size=position**2 @ diagonal,
        net_size=net_size,
        signal=xp.where(alike, net_size, _beyond_one_parameter(site, grads, effect) / overstated),
        groups=sketch.groups
        + (2 + twice.astype(np.int32)) * (block + 1)
        + 2 * (block < len(slope))
        + probed.astype(np.int32),
    )
