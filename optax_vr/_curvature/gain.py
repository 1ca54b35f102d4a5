"""Bounds the loss that is left to gain at a point, and compares it with what may be left.

The gain is half the Newton decrement. Conjugate gradients on the true Hessian give a lower bound,
and the local model an upper bound on what they have yet to find. Mostly that takes no step.
"""

from typing import NamedTuple

import jax
import numpy as np

from optax_vr._core.types import Array
from optax_vr._curvature import local_model, probes
from optax_vr._curvature.local_model import Model, Site
from optax_vr._curvature.tolerances import Tolerances

_MOST_STEPS = 20
_EXACT_FIT = 1e-2  # with more rounding than this, in dispersions, the residuals are a few ulps


class Search(NamedTuple):
    residual: Array
    direction: Array
    found: Array  # the gain so far
    trust: Array  # the least ratio of true curvature to the model's, at most 1
    steps: Array


class Estimate(NamedTuple):
    excess: Array  # the gain over what may be left
    doubtful: Array  # the gradient's rounding alone could hide more than may be left
    faint: Array  # a penalty pulls by less than that rounding
    blurred: Array  # directions taken for flat, as between columns that differ in their last bits
    groups: Array  # that it took
    passes: Array


def _allowed(site: Site, model: Model, search: Search, limits: Tolerances, final: Array) -> Array:
    xp = site.xp
    # Sizes count only once a step has checked the model's curvature against the true one.
    checked = xp.where(search.steps > 0, search.trust, 0)
    size, net_size, signal = (
        checked * site.finite(x) for x in (model.size, model.net_size, model.signal)
    )
    # Parameters that cancel make rounding costly, and a better answer would not have them.
    fair, explained = xp.minimum(size, 100 * net_size), limits.share * signal
    rounding = 64 * limits.eps**2 * fair
    digits = xp.where(final, limits.final_digits**2 * fair, limits.digits**2 * fair)
    exact_fit = xp.minimum(xp.maximum(rounding, digits), explained)
    exact_fit = xp.where(final, xp.maximum(exact_fit, rounding), exact_fit)
    floor = xp.minimum(xp.maximum(limits.most, 4 * limits.eps**2 * size), explained)
    usual = xp.where(final, limits.final_gain + floor, limits.gain)
    return xp.maximum(usual, exact_fit - model.noise)


def _step(site: Site, model: Model, search: Search) -> Search:
    xp, whitening, (residual, direction, *_) = site.xp, model.whitening, search
    move = whitening.to_move(direction)
    length = xp.abs(move).max()
    product = site.run(probes.full_product, model.natural, model.units * site.over(move, length))
    bent = whitening.of_gradient(length * model.units * product)
    before, curvature = residual @ residual, direction @ bent
    step, ratio = site.over(before, curvature), site.over(curvature, direction @ direction, 1.0)
    residual = residual - xp.where(step > 0, step * bent, 0)
    return Search(
        residual,
        residual + site.over(residual @ residual, before) * direction,
        search.found + step * before / 2,
        xp.where(ratio > 0, xp.minimum(search.trust, ratio), 0),
        search.steps + 1,
    )


def estimate(site: Site, limits: Tolerances, final: Array) -> Estimate:
    xp, model = site.xp, local_model.build(site)
    if precise := limits.measured_eps < np.finfo(np.float32).eps:
        model = model._replace(settled=model.settled + model.drift)
    allowed = lambda search: _allowed(site, model, search, limits, final)

    def upper(search: Search) -> Array:
        left = search.residual @ search.residual / 2
        left = xp.where(left == 0, 0, site.over(left, search.trust, np.inf))
        return model.settled + search.found + left

    def undecided(search: Search) -> Array:
        hopeful = (model.settled + search.found <= allowed(search)) & (search.trust > 0)
        more = (search.steps == 0) | (hopeful & (search.steps < _MOST_STEPS))
        return more & (upper(search) > allowed(search))

    zero = xp.zeros_like(model.settled)
    search = Search(model.slope, model.slope, zero, zero + 1, xp.zeros((), np.int32))
    if xp is np:
        while undecided(search):
            search = _step(site, model, search)
    else:
        search = jax.lax.while_loop(undecided, lambda search: _step(site, model, search), search)
    # Large terms that cancel, as with an offset column, bias the gradient by a few of their ulps.
    harmless = xp.maximum(limits.gain, limits.share * site.finite(model.signal) / 8)
    bias = limits.measured_eps**2 * model.size
    doubtful = (bias > harmless) & (bias < _EXACT_FIT)
    excess = upper(search) / allowed(search)
    faint = model.faint | (False if precise else model.drift > 8 * harmless)
    return Estimate(excess, doubtful, faint, model.blurred, model.groups, search.steps)
