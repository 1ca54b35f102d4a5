"""An inner loop of accelerated steps whose size follows the noise that it measures."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import trees
from optax_vr._default.curvature import Metric

# With an effective step of c times the measured inverse curvature, minibatch noise keeps about
# c / 2 of the energy of the distance travelled. It must stay under 1; averaging removes most of it.
_NOISE_SHARE = 1.5


class Descent(NamedTuple):
    """Positions are displacements from the snapshot, so small steps are not rounded away."""

    ahead: jax.Array  # where the next gradient is taken
    position: jax.Array
    mean: jax.Array  # over the second half of the loop
    work: jax.Array  # the sum of (change in gradient) . (displacement)
    gain: jax.Array  # the sum of first-order decreases of the loss
    noise: jax.Array  # the sum of |change in gradient|^2 in the metric


def new_descent(like: jax.Array) -> Descent:
    vector, number = lambda: jnp.zeros_like(like), lambda: jnp.zeros((), like.dtype)
    return Descent(vector(), vector(), vector(), number(), number(), number())


def noise_curvature(descent: Descent) -> jax.Array:
    """The inverse of the effective step that the noise of a whole loop would have allowed."""
    return trees.divide(descent.noise, _NOISE_SHARE * descent.work)


def descend(
    descent: Descent,
    grad: jax.Array,
    change: jax.Array,
    work: jax.Array,
    gain: jax.Array,
    *,
    metric: Metric,
    limit: jax.Array,
    floor: jax.Array,
    trust: jax.Array,
    step: jax.Array,
    length: jax.Array,
    shrink: tuple[jax.Array, jax.Array] | None,
    momentum: bool = True,
) -> tuple[Descent, jax.Array]:
    """One step of Nesterov's method along `grad + P change`, and its effective size.

    Noise bounds the effective step eta / (1 - beta), and curvature bounds eta. So eta is as large
    as `limit` allows, and momentum makes up the rest. 1 / `floor` bounds the effective step
    whatever the noise. With `shrink`, the snapshot and the L1 weights, it is a proximal step.
    """
    scaled = metric(change)
    work, noise = descent.work + work, descent.noise + trees.vdot(change, scaled)
    gain = descent.gain + gain
    allowed = trust * _NOISE_SHARE * jnp.minimum(work, gain)
    effective = jnp.where(allowed > 0, trees.divide(allowed, noise, limit), limit)
    effective = jnp.minimum(effective, trees.divide(trust, floor, jnp.inf))
    eta, t = jnp.minimum(limit, effective), step.astype(limit.dtype)
    beta: Any = (
        jnp.minimum(1 - trees.divide(eta, effective, 1.0), (t - 1) / (t + 2)) if momentum else 0
    )
    position = descent.ahead - eta * (grad + scaled)
    if shrink is not None:
        snapshot, weights = shrink
        amount = eta * metric.scale(weights)
        pull = jnp.clip(snapshot + position, -amount, amount)
        zero = (jnp.abs(snapshot + position) <= amount) & (weights > 0)
        position = jnp.where(zero, -snapshot, position - metric.uncentre(pull))
    ahead = position + beta * (position - descent.position)
    averaged = jnp.maximum(step - (length >> 1), 1)
    mean = trees.running_mean(descent.mean, ahead, averaged)
    return Descent(ahead, position, mean, work, gain, noise), eta / (1 - beta)
