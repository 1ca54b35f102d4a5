"""Exact minimisers of |x - y|_A^2 over a ball and over a box."""

import jax
import jax.numpy as jnp

from optax_vr._src.utils.arrays import divide, dot, factored
from optax_vr._src.utils.types import Scalar, Tree


def ball_shrinkage(metric: jax.Array, y: jax.Array, radius: Scalar) -> jax.Array:
    """For A = diag(metric): x = A y / (A + shift), with the least shift that brings x inside.

    1 / |x(shift)| is concave and increasing, so Newton's method on it climbs from zero to the root
    without overshooting.
    """
    radius = jnp.asarray(radius, y.dtype)

    def point(shift: jax.Array) -> jax.Array:
        return y * (metric / (metric + shift))

    def newton(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        shift = carry[1]
        x = point(shift)
        excess = divide(jnp.linalg.norm(x), radius, 1.0) - 1
        return shift, shift + excess * divide(dot(x, x), dot(x, x / (metric + shift)))

    zero = jnp.zeros((), y.dtype)
    shift, _ = jax.lax.while_loop(lambda c: c[1] > c[0], newton, newton((zero, zero)))
    return point(shift) * jnp.minimum(divide(radius, jnp.linalg.norm(point(shift))), 1)


def box_minimiser(metric: jax.Array, y: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """For a positive definite A, by the primal active-set method, which stays feasible.

    Each round minimises over the free coordinates. If a bound is in the way it is fixed; if none
    is, the fixed coordinate that pulls inwards most is freed; if none pulls, x is the answer.
    """
    size = y.shape[0]
    index = jnp.arange(size)

    def improve(carry: Tree) -> Tree:
        x, fixed, _, rounds = carry
        system = jnp.where(fixed[:, None] | fixed[None, :], jnp.eye(size, dtype=y.dtype), metric)
        move = -factored(jnp.linalg.solve, system, jnp.where(fixed, 0, metric @ (x - y)))
        move = jnp.where(fixed, 0, move)
        wall = jnp.where(move > 0, upper, lower)
        room = divide(jnp.abs(wall - x), jnp.abs(move), jnp.inf)
        blocked = room.min() < 1
        hit = blocked & (index == room.argmin())
        x = jnp.where(hit, wall, jnp.clip(x + jnp.minimum(room.min(), 1) * move, lower, upper))
        slope = metric @ (x - y)
        rounding = 4 * jnp.finfo(y.dtype).eps * (jnp.abs(metric) @ jnp.abs(x - y))
        pull = jnp.where(x <= lower, -slope, slope) - rounding
        pull = jnp.where(fixed & (lower < upper), pull, 0)
        freed = ~blocked & (pull > 0) & (index == pull.argmax())
        return x, (fixed | hit) & ~freed, blocked | freed.any(), rounds + 1

    start = jnp.clip(y, lower, upper)
    carry = (start, start != y, jnp.any(start != y), 0)
    # Exact arithmetic cannot cycle; the cap on rounds is for rounding and for NaN.
    return jax.lax.while_loop(lambda c: c[2] & (c[3] < 10 * size + 10), improve, carry)[0]
