"""The metric of an inner loop, and the curvature that bounds its step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._methods.default import curvature
from optax_vr._methods.metric import Metric
from optax_vr._proximal.operators import Proximal


class Scales(NamedTuple):
    levels: jax.Array  # the logarithm of each coordinate's curvature
    seen: jax.Array  # the largest curvature seen on it in this loop
    diagonal: jax.Array  # the preconditioner
    smoothness: jax.Array  # the largest curvature in that metric
    floor: jax.Array  # its inverse bounds the effective step
    direction: jax.Array  # of the power iteration


@dataclasses.dataclass(frozen=True)
class Given:
    """The driver's metric if it has one, and else none."""

    def init(self, size: int, dtype: np.dtype) -> Scales:
        full = lambda value, *shape: jnp.full(shape, value, dtype)
        own = self._entries(size)
        return Scales(full(0, own), full(0, own), full(1, own), full(0), full(0), full(0, size))

    def _entries(self, size: int) -> int:
        return 1

    def metric(self, scales: Scales, given: Metric | None) -> Metric:
        return Metric(scales.diagonal) if given is None else given

    def renew(self, scales: Scales, accepted: jax.Array, prox: Proximal | None) -> Scales:
        """Between loops."""
        return scales

    def begin(self, scales: Scales, seen: jax.Array) -> Scales:
        """Is shown each coordinate's curvature along a random direction, as a loop opens."""
        return scales

    def observe(self, scales: Scales, change: jax.Array, work: jax.Array) -> Scales:
        """Is shown each step's change in the gradient, and its product with the displacement."""
        return scales


@dataclasses.dataclass(frozen=True)
class LearnedDiagonal(Given):
    """Undoes the differences between the coordinates' curvatures that the last loops have seen."""

    def _entries(self, size: int) -> int:
        return size

    def renew(self, scales: Scales, accepted: jax.Array, prox: Proximal | None) -> Scales:
        levels = curvature.track_scales(scales.levels, jnp.where(accepted, scales.seen, 0))
        diagonal = curvature.scaling(levels)
        diagonal = diagonal if prox is None else prox.tied(diagonal)
        floor = scales.floor * jnp.min(diagonal / scales.diagonal, initial=1)
        return scales._replace(levels=levels, diagonal=diagonal, floor=floor)

    def begin(self, scales: Scales, seen: jax.Array) -> Scales:
        return scales._replace(seen=seen)

    def observe(self, scales: Scales, change: jax.Array, work: jax.Array) -> Scales:
        seen = curvature.seen_curvature(change, work)
        return scales._replace(seen=jnp.maximum(scales.seen, seen))
