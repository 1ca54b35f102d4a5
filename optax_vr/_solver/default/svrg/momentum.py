"""An inner loop of accelerated steps whose size follows the noise that it measures."""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils.arrays import divide, dot, namespace, where
from optax_vr._src.utils.types import Array, Count, Linear

# With an effective step of c times the measured inverse curvature, minibatch noise keeps about
# c / 2 of the energy of the distance travelled. It must stay under 1; averaging removes most of it.
NOISE_SHARE = 1.5


class Descent(NamedTuple):
    """Positions are displacements u from the snapshot, so small steps are not rounded away."""

    ahead: Array  # where the next gradient is taken
    position: Array
    mean: Array  # of the iterates, but for the first ones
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


class Composite(NamedTuple):
    """What a proximal step needs."""

    prox: Proximal
    snapshot: Array
    diagonal: Array  # of the preconditioner, which has no other entries then


def new_descent(like: Array) -> Descent:
    xp = namespace(like)
    vectors = (xp.zeros_like(like) for _ in range(3))
    return Descent(*vectors, *(xp.zeros((), like.dtype)[()] for _ in range(3)))


def descend(
    descent: Descent,
    target: Array,
    change: Array,
    work: Array,
    gain: Array,
    precondition: Linear | Preconditioner,
    limits: Limits,
    step: Array,
    skipped: Count,
    composite: Composite | None = None,
) -> tuple[Descent, Array, tuple[Array, Array] | None]:
    """One step of Nesterov's method along `target + P change`.

    Noise bounds the effective step eta / (1 - beta), and curvature bounds eta. So eta is as large
    as curvature allows, and momentum makes up the rest. The mean leaves out the first `skipped`
    iterates. With the descent come the effective step, and what a proximal step took away, with
    its size for each entry.
    """
    xp = namespace(change)
    scaled, limit = precondition(change), divide(limits.trust, limits.smoothness)
    work, noise, gain = (
        descent.work + work,
        descent.noise + dot(change, scaled),
        descent.gain + gain,
    )
    allowed = limits.trust * NOISE_SHARE * xp.minimum(work, gain)
    effective = where(allowed > 0, divide(allowed, noise, limit), limit)
    effective = xp.minimum(effective, divide(limits.trust, limits.floor, np.inf))
    eta, t = xp.minimum(limit, effective), step.astype(limit.dtype)
    beta = xp.minimum(1 - divide(eta, effective, 1.0), (t - 1) / (t + 2))
    position, pulled = descent.ahead - eta * (target + scaled), None
    if composite is not None:
        prox, snapshot, steps = composite.prox, composite.snapshot, eta * composite.diagonal
        pulled = prox.pull(snapshot + position, steps), steps
        position = prox.land(snapshot, position, steps)
    ahead = position + beta * (position - descent.position)
    if composite is not None:  # The loss may be undefined outside.
        inside = prox.inside(snapshot + ahead)
        ahead = where(inside == snapshot + ahead, ahead, inside - snapshot)
    averaged = xp.maximum(step - skipped, 1).astype(limit.dtype)
    mean = descent.mean + (ahead - descent.mean) / averaged
    return Descent(ahead, position, mean, work, gain, noise), eta / (1 - beta), pulled
