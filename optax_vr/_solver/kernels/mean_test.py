"""Tests whether a loss is a mean over rows, which it must be to be evaluated in parts.

For a mean, f(A + B) = (f(A) + f(B)) / 2 for any two batches A and B of one size, at every point.
A single point proves nothing: at zero, a penalty that is divided by the rows vanishes. So the
identity is tested near the start, at two fixed random points, and again near the answer.
"""

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._solver.data import rows
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.utils import draws
from optax_vr._src.utils.types import Array

MANY_ROWS = 1024
SMALL_BATCHES = 16


def spaced_rows(objective: Objective, most: int) -> jax.Array:
    """The indices of an even number of evenly spaced rows."""
    held = rows.count(objective.data)
    count = max(min(most, held) // 2, 1) * 2
    real = jnp.asarray(objective.real_rows).astype(jnp.uint32)
    return jnp.arange(count, dtype=jnp.uint32) * max(held // count, 1) % real


def on_any_device(objective: Objective, found: jax.Array) -> jax.Array:
    return found if objective.shards is None else objective.shards.total(1 * found) > 0


def _points_to_test(x: Array) -> jax.Array:
    """The first is near x but not on it, since at an exact fit every gradient is rounding.

    One of the others is positive and one is small, for losses that have a domain or overflow.
    """
    noise = draws.normal(jnp.ones(2, jnp.uint32), len(x), x.dtype)
    nearby = x * (1 + float(np.finfo(x.dtype).eps) ** 0.25 * noise)
    return jnp.stack([nearby, abs(noise), noise / 1000])


def _differs_from_halves(objective: Objective, x: Array, halves: Array) -> jax.Array:
    """Whether the identity fails, in the loss or its gradient, for each pair of half batches.

    `halves` holds row indices, with the axes (pair, half, row).
    """

    def evaluate(indices: Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(objective.mean_loss)(x, rows.take(objective.data, indices))

    pairs, _, size = halves.shape
    values, grads = jax.lax.map(evaluate, halves.reshape(pairs, -1))
    half_values, half_grads = jax.lax.map(evaluate, halves.reshape(-1, size))
    dtypes = [dtype for dtype in (values.dtype, *objective.layout.dtypes) if dtype.kind in "fV"]  # type: ignore[union-attr]
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

    def differs(whole: jax.Array, parts: jax.Array, floor: Array) -> jax.Array:
        whole, parts = whole.reshape(pairs, -1), parts.reshape(pairs, 2, -1)
        sizes = jnp.max(abs(parts), axis=(0, 1), where=jnp.isfinite(parts), initial=0)
        room = 4 * eps**0.5 * (sizes + eps**0.25 * sizes.max() + floor)
        return (abs(whole - parts.mean(axis=1)) > room[None]).any(axis=1) & (
            jnp.isfinite(whole).all(axis=1) & jnp.isfinite(parts).all(axis=(1, 2))
        )

    # A gradient that is far below the loss over the size of the parameters may be all rounding.
    level = jnp.max(abs(values), where=jnp.isfinite(values), initial=0).astype(x.dtype)
    floor = level * eps**0.5 / (1 + abs(x).max())
    return differs(values, half_values, 0) | differs(grads, half_grads, floor)


def is_no_mean(objective: Objective, x: Array) -> jax.Array:
    """Many rows show weights that are seldom set. A few rows show most else far more clearly.

    A term in 1 / rows is largest in a small batch. Each small batch also holds one row twice, which
    shows a likelihood that ties the rows of a group together.
    """
    many = spaced_rows(objective, min(objective.chunk_size or MANY_ROWS, MANY_ROWS))
    first, second, third = jnp.resize(spaced_rows(objective, 3 * SMALL_BATCHES), (3, SMALL_BATCHES))
    few = jnp.stack([first, second, first, third], axis=1).reshape(-1, 2, 2)

    def fails_at(point: jax.Array) -> jax.Array:
        on_many = _differs_from_halves(objective, point, many.reshape(1, 2, -1))[0]
        # Rounding can carry one row across a kink, so a single small batch is no evidence.
        return on_many | (4 * _differs_from_halves(objective, point, few).sum() >= SMALL_BATCHES)

    return on_any_device(objective, jax.lax.map(fails_at, _points_to_test(x)).any())
