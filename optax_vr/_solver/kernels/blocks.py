"""The losses and gradients of a `Partition`'s blocks and groups, as JAX code on one device."""

import contextlib
import functools

import jax
import jax.numpy as jnp

from optax_vr._solver.curvature.partition import Partition
from optax_vr._solver.data import rows
from optax_vr._solver.data.objective import Objective
from optax_vr._src.utils import control, derivatives
from optax_vr._src.utils.types import Array, Count, Data


def on_rows(objective: Objective, x: Array, batch: Data) -> jax.Array:
    """The gradient, and after it the loss."""
    value, grad = jax.value_and_grad(derivatives.unfolded(lambda x: objective.mean_loss(x, batch)))(
        x
    )
    return jnp.append(grad, value.astype(x.dtype))


def _on_indices(objective: Objective, x: Array, indices: Array) -> jax.Array:
    data = rows.for_batches_of(objective.data, len(indices))

    def on(data: Data) -> jax.Array:
        return on_rows(objective, x, rows.take(data, indices))

    long = rows.overflows(data, indices)
    if long is None:
        return on(data)
    roomy, tight = (functools.partial(on, x) for x in (data, rows.tightened(data)))
    return jax.lax.cond(control.highest(long), roomy, tight)


def of_groups(objective: Objective, x: Array, groups: Array) -> jax.Array:
    """Each row of `groups` holds the indices of one, and gives a row of the result."""
    if len(groups) == 1:
        return _on_indices(objective, x, groups[0])[None]
    of_group = functools.partial(_on_indices, objective, x)
    if groups.shape[1] < objective.sizes.at_once:  # So few rows are not worth a call of their own.
        with contextlib.suppress(NotImplementedError):  # A callback may not allow `vmap`.
            return jax.vmap(of_group)(groups)
    return jax.lax.map(of_group, groups)


def of_block(
    objective: Objective, partition: Partition, x: Array, block: Count, held: Count, by_group: bool
) -> jax.Array:
    """The mean of that over the block's pieces. Indices wrap around after `held` rows."""

    def indices(piece: Array) -> Array:
        found = partition.indices(jnp.asarray(block), piece, held)
        dealing = by_group and partition.groups > 1
        return found[partition.dealt(block, piece)] if dealing else found[None]

    def add(total: jax.Array, own: jax.Array) -> tuple[jax.Array, None]:
        return total + of_groups(objective, x, own), None

    # The indices are worked out beforehand, or XLA would do so again for each entry of a row.
    every = jax.vmap(indices)(jnp.arange(partition.pieces, dtype=jnp.uint32))
    blank = jnp.zeros((partition.groups if by_group else 1, len(x) + 1), x.dtype)
    return jax.lax.scan(add, blank, jax.lax.optimization_barrier(every))[0] / partition.pieces


def surplus(objective: Objective, partition: Partition, x: Array) -> jax.Array:
    """What the rows that only fill the table up, or pad a shard, add to a mean over n rows."""
    held, found = rows.count(objective.data), jnp.zeros(len(x) + 1, x.dtype)
    extra = partition.rows - held
    if extra:
        found = _on_indices(objective, x, jnp.arange(extra, dtype=jnp.uint32) % held) * (
            extra / held
        )
    found = -objective.own_share(-found, lambda batch: on_rows(objective, x, batch))
    return found if objective.shards is None else objective.shards.total(found)
