"""Bounds the loss that is left to gain at a point, and compares it with what may be left.

The gain is half the squared Newton decrement. Conjugate gradients on the true Hessian give a lower
bound, and the local model an upper bound on what they have yet to find. Mostly that takes no step.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.check import local_model, probes, saddles, unseen
from optax_vr._solver.curvature.check.local_model import Model
from optax_vr._solver.curvature.check.probes import Finding
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.newton import Iterate, conjugate_gradients
from optax_vr._solver.curvature.tolerances import CHECKED_IN_DOUBLE, Tolerances, beyond_chance
from optax_vr._solver.utils.algebra import in_double
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import divide, finite, namespace, where
from optax_vr._src.utils.types import Array, Flag, Point, Scalar

_MOST_STEPS = 20
_FEW_LOOPS = 1e4  # They lower the gain left by about this factor.
_EXACT_FIT = 1e-2  # with more rounding than this, in dispersions, the residuals are a few ulps
_CLOSE = 100.0  # a final check that fails by less may have failed for its own rounding


class Estimate(NamedTuple):
    excess: Array  # the gain over what may be left; at most 1 at an answer
    passes: Array
    unsure: Array  # more precision could change that
    blurred: Array  # directions taken for flat, as between columns that differ in their last bits
    last_bits: Array  # as in `Model`
    point: Point  # a lower one if the point is no local minimum, and else itself
    lower: Array
    degenerate: Array  # no gain is in sight, but on a plateau or the like that proves nothing


def _allowed(model: Model, search: Iterate, limits: Tolerances, final: Flag) -> Array:
    xp = namespace(model.slope)
    # Sizes count only once a step has checked the model's curvature against the true one.
    checked = where(search.steps > 0, search.least_curvature, 0)
    size, net_size, signal = (
        checked * finite(x) for x in (model.size, model.net_size, model.signal)
    )
    # Parameters that cancel make rounding costly, and a better answer would not have them.
    fair, explained = xp.minimum(size, 100 * net_size), limits.share * signal
    rounding = 64 * limits.eps**2 * fair
    digits = where(final, limits.final_digits**2 * fair, limits.digits**2 * fair)
    exact_fit = xp.minimum(xp.maximum(rounding, digits), explained)
    exact_fit = where(final, xp.maximum(exact_fit, rounding), exact_fit)
    floor = xp.minimum(xp.maximum(limits.most, 4 * limits.eps**2 * size), explained)
    early = xp.minimum(limits.early, limits.share * finite(model.signal))
    usual = xp.maximum(where(final, limits.final_gain + floor, limits.gain), early)
    return xp.maximum(usual, exact_fit - model.noise)


def estimate(
    kernels: Kernels, point: Point, key: Array, limits: Tolerances, final: Flag, spent: Scalar = 0
) -> Estimate:
    """In the precision of the kernels.

    `final` says that the run will get no further, and `spent` is the passes that it has taken.
    """
    xp, point = namespace(point.params), Point(*map(in_double, point))
    model = local_model.build(kernels, point, key, limits)
    precise = limits.measured_eps < np.finfo(np.float32).eps
    settled = model.settled + model.drift if precise else model.settled
    allowed = lambda search: _allowed(model, search, limits, final)

    def upper(search: Iterate) -> Array:
        left = where(search.left == 0, 0, divide(search.left / 2, search.least_curvature, np.inf))
        return settled + search.gain + left

    def undecided(search: Iterate) -> Array:
        hopeful = (settled + search.gain <= allowed(search)) & (search.least_curvature > 0)
        more = (search.steps == 0) | (hopeful & (search.steps < _MOST_STEPS))
        # In a wide model's rough M these steps gain less than the method's own.
        return more & (upper(search) > allowed(search)) & (final | (not kernels.sizes.wide))

    search = conjugate_gradients(model.hessian, model.preconditioner, model.slope, undecided)
    # Large terms that cancel, as with an offset column, bias the gradient by a few of their ulps.
    harmless = xp.maximum(limits.gain, limits.share * finite(model.signal) / 8)
    # In float32 its own sum also rounds by eps / sqrt(n), which a small curvature magnifies.
    softness = (model.preconditioner.basis**2).sum() / kernels.sizes.rows  # type: ignore[operator]
    bias = limits.measured_eps**2 * (model.size + (0 if precise else softness))
    doubtful = (bias > harmless) & (bias < _EXACT_FIT)
    excess = upper(search) / allowed(search)
    if not precise:
        doubtful |= model.faint + model.drift > 8 * harmless
    faint = model.faint > 0
    found = Estimate(
        excess=where(doubtful, xp.maximum(excess, 2), excess),
        passes=model.passes + search.steps.astype(excess.dtype),
        unsure=where(excess <= 1, doubtful | faint, final & (doubtful | (excess < _CLOSE))),
        blurred=where(excess <= 1, model.blurred, 0),
        last_bits=model.last_bits,
        point=point,
        lower=doubtful & False,
        degenerate=doubtful & False,
    )

    def along_rounded_directions(old: tuple[Finding, Flag]) -> tuple[Finding, Flag]:
        return unseen.along_rounded_directions(
            kernels, model, old[0], not (precise or kernels.in_double())
        )

    def outside_the_block(old: tuple[Finding, Array]) -> tuple[Finding, Array]:
        bound = unseen.hidden(kernels, model, point.params, key, limits)
        hidden = bound.excess(search)
        # A few more of the method's own loops remove a slope sooner than conjugate gradients do.
        waits = model.from_snapshot and not final and 1 < hidden < _FEW_LOOPS
        if waits:
            return old[0], hidden
        return unseen.outside_the_block(kernels, model, old[0], search, bound, spent), old[1]

    def for_saddles(old: tuple[Finding, Flag]) -> tuple[Finding, Flag]:
        return saddles.examine(kernels, model, old[0], key)

    finding = probes.nothing_yet(model, point)
    flat = foretold = finding.lower
    if not kernels.convex:
        finding, foretold = control.when(
            found.blurred > 0, along_rounded_directions, (finding, foretold)
        )
        suspect = model.indefinite | model.unproved | model.dead.any()
        suspect &= ((excess <= 1) | final) & ~finding.lower
        finding, flat = control.when(suspect, for_saddles, (finding, flat))
    if model.preconditioner.places is not None:
        passes = (found.excess <= 1) & ~finding.lower & ~flat
        finding, left = control.when(passes, outside_the_block, (finding, found.excess))
        found = found._replace(excess=left)
    return found._replace(
        excess=where(finding.lower | flat | foretold, np.inf, found.excess),
        passes=found.passes + finding.passes,
        point=finding.point,
        lower=finding.lower,
        degenerate=flat & ~finding.lower,
    )


def check(
    kernels: Kernels, point: Point, key: Array, limits: Tolerances, final: Flag, spent: Scalar = 0
) -> Estimate:
    """Where float32 leaves doubt, float64 decides if it can."""
    found = estimate(kernels, point, key, limits, final, spent)
    in_doubt = namespace(found.excess) is np and not found.lower and (found.unsure or found.blurred)
    wide = kernels.in_double() if in_doubt else None
    if wide is None:
        return found
    point, passes = wide.evaluate(point.params), found.passes + 1
    if not found.unsure:
        lenient = beyond_chance(int(found.blurred), kernels.sizes.rows)
        again = estimate(wide, point, key, lenient, final, spent)
        if again.excess > 1 or again.last_bits >= found.last_bits:
            return again._replace(passes=passes + again.passes)
        passes += again.passes
    again = estimate(wide, point, key, CHECKED_IN_DOUBLE, final, spent)
    return again._replace(passes=passes + again.passes)
