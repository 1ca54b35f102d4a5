"""How far to go along a step, by the sign of the slope."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, trees
from optax_vr._core.types import Scalar
from optax_vr._methods.default.constants import (
    LEVEL_ENOUGH,
    LEVEL_FAR_OUT,
    MOST_TRIALS,
    NARROW,
    REACH,
)
from optax_vr._methods.default.surveys.products import Site
from optax_vr._methods.sample import Sample


class _Trial(NamedTuple):
    multiple: jax.Array
    slope: jax.Array  # in units of the first, which is -1; infinite after an overflow


class _Bracket(NamedTuple):
    following: jax.Array  # the multiple to try next, or in the end the answer
    low: _Trial
    high: _Trial  # infinite until a trial has gone too far
    trials: jax.Array
    done: jax.Array


def _root(a: _Trial, b: _Trial) -> jax.Array:
    """Where the slope would be zero if it rose in a straight line from `a` to `b`; else `a`."""
    sound = jnp.isfinite(a.slope + b.slope)
    a_slope, b_slope, span = (
        jnp.where(sound, x, 0) for x in (a.slope, b.slope, b.multiple - a.multiple)
    )
    return a.multiple - span * trees.divide(a_slope, b_slope - a_slope)


def _narrowed(i: jax.Array, old: _Bracket, new: _Trial) -> _Bracket:
    short = new.slope < 0
    low, high = trees.where(short, (new, old.high), (old.low, new))
    bounded, started = jnp.isfinite(high.multiple), low.multiple > 0
    span = jnp.where(bounded, high.multiple - low.multiple, 0)
    at = lambda share: low.multiple + share * span
    # A slope that levels off, as a robust loss's does, hides by how much a trial was too long.
    least, most = jnp.where(started, 0.1, 0.03), jnp.where(started | (i == 0), 0.9, 1 / REACH)
    inside = jnp.clip(_root(low, high), at(least), at(most))
    # Past a hinge it is straight, and the step must end just there for that row to count.
    from_above = _root(high, old.high)
    straight = ~short & (from_above > low.multiple) & (from_above < at(1 - NARROW**2))
    inside = jnp.where(straight & (2 * new.slope < old.high.slope), from_above, inside)

    parabola = trees.divide(1, 1 + new.slope, REACH)
    further = new.multiple * jnp.clip(parabola, 2, REACH)
    following = jnp.where(bounded, inside, further)
    ended = (bounded & (span <= NARROW * low.multiple)) | (i == MOST_TRIALS - 1)
    following = jnp.where(ended & started, low.multiple, following)
    level = jnp.abs(new.slope) <= jnp.where(bounded | (i == 0), LEVEL_ENOUGH, LEVEL_FAR_OUT)
    following = jnp.where(level, jnp.where(i == 0, parabola, new.multiple), following)
    return _Bracket(following, low, high, i + 1, level | ended)


def search(
    site: Site, sample: Sample, step: jax.Array, rise: Scalar | None = None
) -> tuple[jax.Array, jax.Array]:
    """The multiple of `step` at which the loss is about least, and the evaluations that it took.

    A proximal step comes with its penalty's `rise`, a chord that bounds the penalty on the way.
    It is never lengthened, which would carry it past the bounds and kinks that it has found.
    """
    added = lambda slope: slope if rise is None else slope + rise
    evaluate, position = site.flat(sample.evaluate), site.position
    descent = -added(trees.vdot(site.grad, step))

    def attempt(i: jax.Array, old: _Bracket) -> _Bracket:
        value, grad = evaluate(position + old.following * step)
        slope = trees.divide(added(trees.vdot(grad, step)), descent)
        slope = jnp.where(jnp.isfinite(value + slope), slope, jnp.inf)
        new = _narrowed(i, old, _Trial(old.following, slope))
        if rise is None:
            return new
        whole = (i == 0) & (slope <= LEVEL_ENOUGH)
        return new._replace(following=jnp.where(whole, 1, new.following), done=new.done | whole)

    one, far = jnp.ones((), step.dtype), jnp.array(jnp.inf, step.dtype)
    start = _Bracket(one, _Trial(0 * one, -one), _Trial(far, far), jnp.int32(0), ~(descent > 0))
    found = control.repeat(lambda x: ~x.done, attempt, start)
    return found.following, found.trials * sample.batches(sample.count)
