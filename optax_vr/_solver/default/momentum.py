"""An inner loop of accelerated steps whose size follows the noise that it measures."""

from typing import NamedTuple

import jax.numpy as jnp

from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import trees
from optax_vr._src.utils.arrays import divide, dot
from optax_vr._src.utils.types import Array, Count

# With an effective step of c times the measured inverse curvature, minibatch noise keeps about
# c / 2 of the energy of the distance travelled. It must stay under 1; averaging removes most of it.
NOISE_SHARE = 1.5


class Descent(NamedTuple):
    """Positions are displacements u from the snapshot, so small steps are not rounded away."""

    ahead: Array  # where the next gradient is taken
    position: Array
    mean: Array  # over the second half of the loop
    work: Array  # the sum of delta . u, where delta is the change in the minibatch gradient
    gain: Array  # the sum of first-order decreases of the loss
    noise: Array  # the sum of delta . P delta

    @property
    def noise_curvature(self) -> Array:
        """The inverse of the effective step that the noise of the whole loop would have allowed."""
        return divide(self.noise, NOISE_SHARE * self.work)


class Limits(NamedTuple):
    trust: Array  # at most 1; multiplies every step
    smoothness: Array  # the largest eigenvalue of P H, whose inverse bounds the step
    floor: Array  # its inverse bounds the effective step, whatever the noise


def new_descent(like: Array) -> Descent:
    vector, number = lambda: jnp.zeros_like(like), lambda: jnp.zeros((), like.dtype)
    return Descent(vector(), vector(), vector(), number(), number(), number())


def descend(
    descent: Descent,
    target: Array,
    change: Array,
    work: Array,
    gain: Array,
    preconditioner: Preconditioner,
    limits: Limits,
    step: Array,
    length: Count,
    snapshot: Array,
    prox: Proximal | None,
) -> tuple[Descent, Array, tuple[Array, Array] | None]:
    """One step of Nesterov's method along `target + P change`.

    Noise bounds the effective step eta / (1 - beta), and curvature bounds eta. So eta is as large
    as curvature allows, and momentum makes up the rest. Also returns the effective step, and of a
    proximal step what it took away, with its size for each entry.
    """
    scaled, limit = preconditioner(change), divide(limits.trust, limits.smoothness)
    work, noise, gain = (
        descent.work + work,
        descent.noise + dot(change, scaled),
        descent.gain + gain,
    )
    allowed = limits.trust * NOISE_SHARE * jnp.minimum(work, gain)
    effective = jnp.where(allowed > 0, divide(allowed, noise, limit), limit)
    effective = jnp.minimum(effective, divide(limits.trust, limits.floor, jnp.inf))
    eta, t = jnp.minimum(limit, effective), step.astype(limit.dtype)
    beta = jnp.minimum(1 - divide(eta, effective, 1.0), (t - 1) / (t + 2))
    position, pulled = descent.ahead - eta * (target + scaled), None
    if prox is not None:
        steps = eta * preconditioner.diagonal
        pulled = prox.pull(snapshot + position, steps), steps
        position = prox.land(snapshot, position, steps)
    ahead = position + beta * (position - descent.position)
    if prox is not None:  # the loss may be undefined outside
        inside = prox.inside(snapshot + ahead)
        ahead = jnp.where(inside == snapshot + ahead, ahead, inside - snapshot)
    mean = trees.running_mean(descent.mean, ahead, jnp.maximum(step - (length >> 1), 1))
    return Descent(ahead, position, mean, work, gain, noise), eta / (1 - beta), pulled
