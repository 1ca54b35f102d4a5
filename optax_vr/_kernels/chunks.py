"""The full gradient, a chunk of rows at a time where one call would need too much memory."""

import jax
import jax.numpy as jnp

from optax_vr._core import memory, trees
from optax_vr._core.types import Count, Loss, Tree
from optax_vr._kernels import rows

ACTIVATION_BYTES = 2**29
_NEVER_CHUNKED = 1024  # rows


def activation_bytes(loss: Loss, params: Tree, data: Tree) -> int:
    return memory.intermediate_bytes(jax.grad(loss), params, data)


def mean_in_chunks(
    loss: Loss, params: Tree, data: Tree, chunk_size: int | None
) -> tuple[jax.Array, Tree]:
    """The loss and its gradient over all rows. Sparse rows are never chunked here."""
    evaluate, n = jax.value_and_grad(loss), rows.count(data)
    if chunk_size is None and n > _NEVER_CHUNKED:
        pieces = -(-activation_bytes(loss, params, data) // ACTIVATION_BYTES)
        chunk_size = -(-n // max(pieces, 1))
    if chunk_size is None or chunk_size >= n or rows.has_sparse(data):
        return evaluate(params, data)

    def add(total: Tree, first: Count, size: int) -> Tree:
        return trees.add(
            total, trees.scale(size / n, evaluate(params, rows.window(data, first, size)))
        )

    size, whole = chunk_size, n // chunk_size
    total = trees.zeros(jax.eval_shape(evaluate, params, data))
    total = jax.lax.fori_loop(0, whole, lambda i, total: add(total, i * size, size), total)
    value, grad = add(total, whole * size, n % size) if n % size else total
    return jnp.asarray(value), grad
