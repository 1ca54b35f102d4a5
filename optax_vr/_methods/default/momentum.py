"""An inner loop of accelerated steps whose size follows the noise that it measures."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import trees
from optax_vr._core.types import Scalar
from optax_vr._methods.default.constants import NOISE_SHARE
from optax_vr._methods.metric import Metric
from optax_vr._proximal.operators import Proximal


class Descent(NamedTuple):
    """Positions are displacements from the snapshot, so small steps are not rounded away."""

    ahead: jax.Array  # where the next gradient is taken
    position: jax.Array
    mean: jax.Array  # over the second half of the loop
    work: jax.Array  # the sum of (change in gradient) . (displacement)
    gain: jax.Array  # the sum of first-order decreases of the loss
    noise: jax.Array  # the sum of |change in gradient|^2 in the metric


class Pulled(NamedTuple):
    """What a proximal step took away, and its size for each entry."""

    pull: jax.Array
    steps: jax.Array


def new_descent(like: jax.Array) -> Descent:
    vector, number = lambda: jnp.zeros_like(like), lambda: jnp.zeros((), like.dtype)
    return Descent(vector(), vector(), vector(), number(), number(), number())


def noise_curvature(descent: Descent) -> jax.Array:
    """The inverse of the effective step that the noise of a whole loop would have allowed."""
    return trees.divide(descent.noise, NOISE_SHARE * descent.work)


Momentum = Callable[[jax.Array, jax.Array], Scalar]  # from eta over the effective step, and t


def nesterov(share: jax.Array, t: jax.Array) -> Scalar:
    return jnp.minimum(1 - share, (t - 1) / (t + 2))


def no_momentum(share: jax.Array, t: jax.Array) -> Scalar:
    return 0


def tail_average(descent: Descent) -> jax.Array:
    return descent.mean


def last_iterate(descent: Descent) -> jax.Array:
    return descent.ahead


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
    shrink: tuple[jax.Array, Proximal] | None,
    momentum: Momentum,
) -> tuple[Descent, jax.Array, Pulled | None]:
    """One step of Nesterov's method along `grad + P change`, and its effective size.

    Noise bounds the effective step eta / (1 - beta), and curvature bounds eta. So eta is as large
    as `limit` allows, and momentum makes up the rest. 1 / `floor` bounds the effective step
    whatever the noise. With `shrink`, the snapshot and the operator, it is a proximal step.
    """
    scaled = metric(change)
    work, noise = descent.work + work, descent.noise + trees.vdot(change, scaled)
    gain = descent.gain + gain
    allowed = trust * NOISE_SHARE * jnp.minimum(work, gain)
    effective = jnp.where(allowed > 0, trees.divide(allowed, noise, limit), limit)
    effective = jnp.minimum(effective, trees.divide(trust, floor, jnp.inf))
    eta, t = jnp.minimum(limit, effective), step.astype(limit.dtype)
    beta = momentum(trees.divide(eta, effective, 1.0), t)
    position = descent.ahead - eta * (grad + scaled)
    pulled = None
    if shrink is not None:
        (snapshot, prox), steps = shrink, eta * metric.scale(jnp.ones_like(position))
        pulled = Pulled(prox.pull(snapshot + position, steps), steps)
        position = prox.land(snapshot, position, steps)
        if metric.centre is not None:  # the intercept follows
            position += pulled.pull - metric.uncentre(pulled.pull)
    ahead = position + beta * (position - descent.position)
    if shrink is not None:  # the loss may be undefined outside
        inside = prox.inside(snapshot + ahead)
        ahead = jnp.where(inside == snapshot + ahead, ahead, inside - snapshot)
    averaged = jnp.maximum(step - (length >> 1), 1)
    mean = trees.running_mean(descent.mean, ahead, averaged)
    return Descent(ahead, position, mean, work, gain, noise), eta / (1 - beta), pulled
