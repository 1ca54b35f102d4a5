"""A line search for the strong Wolfe conditions (Nocedal and Wright, 2006, section 3.5).

Along a step p, with phi(t) = f(x + t p), it looks for a multiple t with

    phi(t) <= phi(0) + c1 t phi'(0) + rounding  and  |phi'(t)| <= c2 |phi'(0)|.

It interpolates slopes and not values, which rounding blurs much sooner.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import divide, dot, namespace, where
from optax_vr._src.utils.types import Array, Count, Flag, Point, Scalar

DECREASE = 1e-4  # c1
# c2: for a quasi-Newton step; for one whose length is a guess; and while the search goes further
# out, since on separable data the slope fades long before the minimum.
LOOSE, TIGHT, FAR_OUT = 0.9, 0.25, 0.05
# It goes at most so many times further at a trial. The trials span 27 orders of magnitude.
REACH, MOST_TRIALS = 8.0, 30
# It also ends once the multiple is known to this share, as at a kink.
NARROW = 1e-2


class _Trial(NamedTuple):
    multiple: Array
    slope: Array  # in units of the first, which is -1; infinite if the loss has risen


class Search(NamedTuple):
    point: Point  # the answer so far: the last trial, unless that went too far and another did not
    multiple: Array  # of that point
    following: Array  # the multiple to try next
    low: _Trial
    high: _Trial  # infinite until a trial has gone too far
    trials: Array
    fell: Array  # whether that point meets the first condition
    done: Array


def _root(a: _Trial, b: _Trial) -> Array:
    """Where the slope would be zero if it rose in a straight line from `a` to `b`; else `a`."""
    sound = namespace(a.slope).isfinite(a.slope + b.slope)
    a_slope, b_slope, span = (
        where(sound, x, 0) for x in (a.slope, b.slope, b.multiple - a.multiple)
    )
    return a.multiple - span * divide(a_slope, b_slope - a_slope)


def _narrowed(old: Search, new: _Trial) -> Search:
    xp, short = namespace(new.slope), new.slope < 0
    low, high = control.select(short, (new, old.high), (old.low, new))
    bounded, started = xp.isfinite(high.multiple), low.multiple > 0
    span = where(bounded, high.multiple - low.multiple, 0)
    at = lambda share: low.multiple + share * span
    # A slope that levels off, as a robust loss's does, hides by how much a trial was too long.
    least = where(started, at(0.1), at(0.03))
    inside = xp.clip(
        _root(low, high), least, where(started | (old.trials == 1), at(0.9), at(1 / REACH))
    )
    # Past a hinge the slope is a straight line, which the last two trials that were too long give.
    # The step must end just where that line is zero, or the next Hessian misses the hinge's row.
    from_above = _root(high, old.high)
    straight = ~short & (from_above > low.multiple) & (from_above < at(1 - NARROW**2))
    inside = where(straight & (2 * new.slope < old.high.slope), from_above, inside)
    further = new.multiple * xp.clip(divide(1, 1 + new.slope, REACH), 2, REACH)
    narrow = bounded & (span <= NARROW * low.multiple)
    return old._replace(following=where(bounded, inside, further), low=low, high=high, done=narrow)


def search(
    evaluate: Callable[[Array], Point],
    start: Point,
    step: Array,
    scaled: Flag,
    rounding: Array,
    rise: Scalar | None = None,
) -> Search:
    """`evaluate(t)` gives the point at the multiple t. `scaled` says that t = 1 is no mere guess.

    A proximal step comes with its penalty's `rise`, a chord that bounds the penalty on the way.
    It is never lengthened, which would carry it past the bounds and kinks that it has found.
    """
    xp, chord = namespace(step), 0.0 if rise is None else rise
    descent, one = -(dot(start.grad, step) + chord), xp.ones((), step.dtype)[()]
    level = where(scaled, LOOSE * one, TIGHT)

    def attempt(i: Count, old: Search) -> Search:
        t, point = old.following, evaluate(old.following)
        slope = divide(dot(point.grad, step) + chord, descent)
        fell = point.value + t * chord <= start.value - DECREASE * t * descent + rounding
        fell &= abs(slope) < np.inf
        good = fell & (abs(slope) <= where((old.high.multiple < np.inf) | (i == 0), level, FAR_OUT))
        if rise is not None:
            good |= fell & (i == 0) & (slope < 0)

        def go_on(new: Search) -> Search:
            trial = _Trial(t, where(fell | (slope > 0), slope, np.inf))
            keep, kept = (
                (trial.slope < 0) | (old.low.multiple == 0),
                old._replace(trials=new.trials),
            )
            new = _narrowed(control.select(keep, new, kept), trial)
            # Where all that is left to gain is rounding, more trials would only chase that.
            return new._replace(
                done=new.done | (i >= 2) & (new.high.multiple * descent <= rounding)
            )

        new = Search(point, t, t, old.low, old.high, old.trials + 1, fell, good | ~(descent > 0))
        return control.when(~new.done, go_on, new)

    ends = _Trial(0 * one, -one), _Trial(np.inf * one, np.inf * one)
    first = Search(start, 0 * one, one, *ends, 0 * one, one < 0, one < 0)
    return control.repeat(lambda x: ~x.done, attempt, first, stop=MOST_TRIALS)
