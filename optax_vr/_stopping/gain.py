"""Bounds the loss that is left to gain at a point, and compares it with what may be left.

The gain is half the Newton decrement. Conjugate gradients on the true Hessian give a lower bound,
and the local model an upper bound on what they have yet to find. Mostly that takes no step.
"""

from typing import NamedTuple

import jax
import numpy as np

from optax_vr._core.types import Array
from optax_vr._stopping import local_model, probes
from optax_vr._stopping.local_model import Model, Site
from optax_vr._stopping.tolerances import Tolerances

_MOST_STEPS = 20


class Search(NamedTuple):
    residual: Array
    direction: Array
    found: Array  # the gain so far
    trust: Array  # the least ratio of true curvature to the model's, at most 1
    steps: Array


def _allowed(site: Site, model: Model, search: Search, limits: Tolerances, final: Array) -> Array:
    xp = site.xp
    # Sizes count only once a step has checked the model's curvature against the true one.
    checked = xp.where(search.steps > 0, search.trust, 0)
    size, net_size, signal = (
        checked * site.finite(x) for x in (model.size, model.net_size, model.signal)
    )
    # Parameters that cancel make rounding costly, and a better answer would not have them.
    fair = xp.minimum(size, 100 * net_size)
    rounding = limits.eps**2 * fair
    digits = xp.where(final, limits.final_digits**2 * fair, limits.digits**2 * fair)
    exact_fit = xp.maximum(64 * rounding, xp.minimum(digits, limits.share * signal))
    floor = xp.minimum(xp.maximum(limits.share, 4 * limits.eps**2 * size), limits.share * signal)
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


def excess(site: Site, limits: Tolerances, final: Array) -> tuple[Array, Array, Array]:
    """The gain over what may be left; and the groups and the whole passes that it took."""
    xp, model = site.xp, local_model.build(site)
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
    return upper(search) / allowed(search), model.groups, search.steps
