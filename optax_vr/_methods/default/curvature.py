"""Curvature from differences of minibatch gradients: a diagonal scaling and a smoothness."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_vr._core import trees
from optax_vr._methods.default.constants import DEAD_ZONE, MAX_RISE, POWER_STEPS
from optax_vr._methods.metric import Metric


def seen_curvature(change: jax.Array, work: jax.Array) -> jax.Array:
    """A lower bound on a minibatch Hessian's diagonal, from change = H d and work = d.H d.

    By Cauchy-Schwarz in the inner product of H, (H d)_j^2 <= H_jj d.H d.
    """
    return change * change * trees.divide(1, work)


def track_scales(levels: jax.Array, seen: jax.Array) -> jax.Array:
    """Updates the logarithms of the coordinates' curvatures from the largest seen in a loop.

    A level rises at once and falls by halves: a coordinate that a loop happened not to excite
    must not get a long step for it. One that shows no curvature at all stays where it is.
    """
    known = (seen > 0) & jnp.isfinite(seen)
    new = jnp.log(jnp.where(known, seen, 1))
    first = known.any() & ~levels.any()
    levels = jnp.where(first, jnp.max(jnp.where(known, new, -jnp.inf)), levels)
    return jnp.where(known, jnp.maximum(new, (levels + new) / 2), levels)


def scaling(levels: jax.Array) -> jax.Array:
    """The diagonal preconditioner for these levels.

    Indicator features differ in curvature by their frequency alone, and scaling them only stirs up
    directions in which the loss is flat. So levels within e^4 of the mean are left alone. That
    zone closes as the top level leaves it, which is the mark of columns in different units.
    """
    excess = levels - levels.mean()
    zone = jnp.clip(2 * DEAD_ZONE - excess.max(), 0, DEAD_ZONE)
    return jnp.exp(jnp.clip(excess, -zone, zone) - excess)


def smoothness(
    change: Callable[[jax.Array], jax.Array],
    metric: Metric,
    params: jax.Array,
    grad: jax.Array,
    guess: jax.Array,
    direction: jax.Array,
    noise: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The top eigenvalue of P H on one minibatch, by power iteration on finite differences.

    Each difference spans a tenth of the gradient step that the current estimate would give, so it
    needs no unit of length, but never so little that rounding would swamp it.

    Args:
      change: maps a displacement to the change in the minibatch gradient.
      metric: P.
      params: where the differences start.
      grad: the full gradient there.
      guess: a first estimate.
      direction: where the iteration starts, as a gradient.
      noise: a random direction, probed first, to show every coordinate's curvature.

    Returns:
      The estimate, the last direction, and `seen_curvature` along the random one.
    """
    span, least = 0.1 * metric.norm(grad), jnp.finfo(grad.dtype).eps ** 0.5 * trees.norm(params)

    def iterate(i: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        estimate, direction, seen = carry
        along = jnp.where(i == 0, noise, direction)
        move = metric(along)
        length = jnp.sqrt(jnp.abs(trees.vdot(along, move)))
        factor = jnp.maximum(
            trees.divide(span, estimate * length), trees.divide(least, trees.norm(move))
        )
        response = change(factor * move)
        size = metric.norm(response)
        sound = jnp.isfinite(size) & (size > 0)
        measured = jnp.where(size == 0, estimate / 2, trees.divide(size, factor * length, estimate))
        # A far larger value, or an overflow, says that the difference went too far out to be local.
        measured = jnp.where(measured < MAX_RISE * estimate, measured, MAX_RISE * estimate)
        direction = jnp.where(sound & (i > 0), response * trees.divide(1, size), direction)
        work = factor * trees.vdot(response, move)
        return (
            measured,
            direction,
            jnp.where(sound & (i == 0), seen_curvature(response, work), seen),
        )

    return jax.lax.fori_loop(0, 1 + POWER_STEPS, iterate, (guess, direction, jnp.zeros_like(grad)))
