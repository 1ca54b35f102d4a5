"""Looks for a gain in the directions that the local model does not resolve.

Where columns are nearly dependent, the curvature c is tiny. A slope s that is far too small to
matter elsewhere then leaves s^2 / (2 c) to gain. The model can miss such a direction in two ways:
it lies outside the block of a wide model, or its slope and curvature are blurred by rounding.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature import newton
from optax_vr._solver.curvature.check.local_model import Model
from optax_vr._solver.curvature.check.probes import Finding, probed
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.newton import Iterate
from optax_vr._solver.curvature.tolerances import Tolerances, by_chance
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import divide, dot, finite, namespace, norm, put, where
from optax_vr._src.utils.types import Array, Count, Flag, Point, Scalar

_FEWEST_STEPS = 100  # The search may take so many, or twice the passes of the run if that is more.
_GROWTH = 16  # The loss is probed each time that the gain has grown by this factor.
# Rounding can overstate a curvature, and a loss that is not quadratic can turn up early.
_STEP_SIZES = np.array([1, 4, 1 / 4, 1 / 16])
_SPAN = 4.0  # of a central difference, in lengths over which rounding could add a dispersion
# Each multiple of that move rounds the rows' terms in another way.
_MULTIPLES = np.outer([1, -1], np.geomspace(0.75, 1.33, 8)).ravel()
_SHOWN = 1 / 6  # of a gain in the columns' last bits, by a loss whose own terms round as coarsely
_SOFTENING_STEPS = 4
_FARTHEST = 16.0  # The step from a central difference is at most so many times its span.


def _least_curvatures(kernels: Kernels, model: Model, x: Array, key: Array, tiny: float) -> Array:
    """A diagonal matrix below the Hessian: a penalty's curvature, or else `tiny`.

    The block resolves the dependences among its own parameters. So one of those that has no
    penalty counts as the least penalised of the others, and so does an intercept.
    """
    xp, (shared, intercepts) = namespace(x), kernels.shared_curvatures(x, key)
    shared = where(model.is_mean, finite(shared * (model.lengths**2 / model.dispersion)), 0)
    least, places = finite(where(shared > 0, shared, np.inf).min()), model.preconditioner.places
    assert places is not None
    shared = where(intercepts, least, shared)
    return xp.maximum(put(shared, places, xp.maximum(shared[places], least)), tiny)


class Hidden(NamedTuple):
    """If the Hessian is at least the diagonal matrix D, a slope r hides at most r . D^-1 r / 2."""

    least: Array  # D
    tiny: float  # the least curvature that the precision resolves
    harmless: Array  # the gain that may be left

    def excess(self, it: Iterate) -> Array:
        """That bound for the residual of conjugate gradients, over what may be left."""
        xp, r = namespace(it.residual), it.residual
        return xp.minimum(dot(r, r / self.least), it.left / self.tiny) / (2 * self.harmless)


def hidden(kernels: Kernels, model: Model, x: Array, key: Array, limits: Tolerances) -> Hidden:
    tiny = max(16 * limits.measured_eps**2, float(np.finfo(np.float64).eps))
    harmless = namespace(x).maximum(limits.promise / 2 * finite(model.signal), limits.final_gain)
    return Hidden(_least_curvatures(kernels, model, x, key, tiny), tiny, harmless)


def outside_the_block(
    kernels: Kernels, model: Model, old: Finding, search: Iterate, bound: Hidden, spent: Scalar
) -> Finding:
    """Goes on with conjugate gradients until their residual can hide nothing.

    A part of it that the steps fail to remove lies along a near dependence, and they turn to it.
    """
    x, xp, harmless = old.point.params, namespace(old.point.params), bound.harmless
    most = xp.clip(2 * spent, _FEWEST_STEPS, 2**30).astype(np.int32)

    def may_hide(it: Iterate) -> Flag:
        return (bound.excess(it) > 1) & (it.steps < most) & (it.least_curvature > 0)

    def further(_: Count, carry: tuple[Iterate, Finding]) -> tuple[Iterate, Finding]:
        it, found = carry
        enough = xp.maximum(harmless, _GROWTH * it.gain)

        def more(it: Iterate) -> Flag:
            return may_hide(it) & ~(it.gain > enough)

        def place(i: Array) -> Array:
            return x - xp.asarray(_STEP_SIZES, x.dtype)[i] * it.solution * model.lengths

        it = newton.continued(model.hessian, model.preconditioner, it, more)
        count = where(it.gain > harmless, np.int32(len(_STEP_SIZES)), np.int32(0))
        # A fall that was foretold need not stand so far above the rounding of the loss.
        keen = model._replace(margin=xp.minimum(model.margin, it.gain * model.dispersion / 2))
        new = probed(kernels, keen, found._replace(lower=found.lower & False), place, count)
        return it, found._replace(point=new.point, lower=found.lower | new.lower, passes=new.passes)

    last, found = control.repeat(lambda carry: may_hide(carry[0]), further, (search, old))
    return found._replace(passes=found.passes + (last.steps - search.steps).astype(x.dtype))


def _softened(model: Model, move: Array) -> Array:
    """The move, less what rounding has mixed into it of the directions that the model resolves."""

    def more(it: Iterate) -> Flag:
        return it.steps < _SOFTENING_STEPS

    bent = model.hessian(divide(move, model.lengths))
    mixed = newton.conjugate_gradients(model.hessian, model.preconditioner, bent, more).solution
    return move - finite(mixed) * model.lengths


def _last_bits(terms: int) -> float:
    """The most that a dependence may be off and still count as exact, in units of eps.

    That is twice the typical rounding of a sum of so many terms, which grows as their root.
    """
    return min(0.4 * (1 + terms / 8) ** 0.5, 2.0)


def _by_differences(kernels: Kernels, model: Model, point: Point) -> tuple[Array, Array]:
    """The Newton step in the blurred directions and its gain, from the loss on both sides.

    The sums that make a gradient round by more than such a slope. Each row's loss rounds by
    itself, so over the rows and over several long central differences those errors average out.
    """
    (x, value, _), xp = point, namespace(point.params)
    order, multiples = xp.argsort(~model.blurs.any(axis=1)), xp.asarray(_MULTIPLES, x.dtype)

    def add(i: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, gain, left = carry
        move = _SPAN * _softened(model, model.in_block(model.blurs[order[i]]))

        def rise(j: Array, rises: Array) -> Array:
            there = x + multiples[j] * move
            return put(rises, j, (kernels.evaluate(there).value - value).astype(x.dtype))

        rises = control.repeat(None, rise, xp.zeros_like(multiples), stop=len(multiples))
        # The loss along the move is about f + t slope + t^2 bend / 2.
        slope, bend = (rises / multiples).mean(), 2 * (rises / multiples**2).mean()
        # A rise that the model rules out comes from saturated rows, which so long a move revives.
        quadratic = bend < 8 * _SPAN**2 * model.dispersion
        fall, bend = where(quadratic, finite(-slope), 0), where(quadratic, bend, 0)
        size = finite(divide(fall, xp.maximum(bend, model.margin)))
        size = xp.clip(size, -_FARTHEST, _FARTHEST)
        # Columns that differ by more than their last bits leave a gain that cannot be bounded.
        last_bits = (_last_bits(x.size) * model.eps * norm(divide(move, model.lengths))) ** 2
        own = where(bend > last_bits * model.dispersion, np.inf, size * fall / 2)
        return step + size * move, gain + own, left - 1

    first = xp.zeros_like(x), xp.zeros((), x.dtype), model.blurs.any(axis=1).sum()
    return control.repeat(lambda carry: carry[2] > 0, add, first)[:2]


def along_rounded_directions(
    kernels: Kernels, model: Model, old: Finding, last_resort: bool
) -> tuple[Finding, Flag]:
    """Probes a Newton step along the directions whose slope and curvature may both be rounding.

    `last_resort` says that they are float32's, and that float64 will not look at them again.
    Rounding the parameters may then spoil the step, so this also says whether a gain was foretold.
    """
    x, step, foretold = old.point.params, model.leap, old.lower
    chance = by_chance(model.blurred.astype(x.dtype), kernels.sizes.rows) * model.dispersion
    if last_resort:
        (step, gain), chance = _by_differences(kernels, model, old.point), chance * _SHOWN
        directions = model.blurs.any(axis=1).sum().astype(x.dtype)
        passes = (_SOFTENING_STEPS + 1 + len(_MULTIPLES)) * directions
        old, foretold = old._replace(passes=old.passes + passes), gain > model.margin + chance
    wary = model._replace(margin=model.margin + chance)
    found = probed(kernels, wary, old, lambda _: x + step, np.int32(1))
    return found._replace(changed=old.changed, concave=old.concave), foretold
