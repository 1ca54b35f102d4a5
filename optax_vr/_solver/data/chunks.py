"""The full gradient, a chunk of rows at a time."""

import jax
import jax.numpy as jnp

from optax_vr._solver.data import rows
from optax_vr._src.utils import derivatives, memory, trees
from optax_vr._src.utils.types import Count, Data, Loss, Params, Updates

ACTIVATION_BYTES = 2**29
NEVER_CHUNKED = 1024  # rows
_SLOW_TO_FOLD = 2**14  # rows, over which folding a constant takes a tenth of a second


def activation_bytes(loss: Loss, params: Params, data: Data) -> int:
    return memory.intermediate_bytes(jax.grad(loss), params, data)


def count(loss: Loss, params: Params, data: Data) -> int:
    """The number of chunks that keeps a gradient's intermediate values within their limit."""
    if rows.count(data) <= NEVER_CHUNKED:
        return 1
    return max(1, -(-activation_bytes(loss, params, data) // ACTIVATION_BYTES))


def mean_in_chunks(
    loss: Loss, params: Params, data: Data, chunk_size: int | None
) -> tuple[jax.Array, Updates]:
    """The loss and its gradient over all rows. Sparse rows are never chunked here."""

    def evaluate(params: Params, batch: Data) -> tuple[jax.Array, Updates]:
        if rows.count(batch) < _SLOW_TO_FOLD:
            return jax.value_and_grad(loss)(params, batch)
        value, back = jax.vjp(lambda x: loss(x, batch), params)
        return value, back(derivatives.hidden_one(value))[0]

    n = rows.count(data)
    chunk_size = chunk_size or -(-n // count(loss, params, data))
    if chunk_size >= n or rows.has_sparse(data):
        return evaluate(params, data)

    def add(total: Updates, first: Count, size: int) -> Updates:
        part = evaluate(params, rows.window(data, first, size))
        return trees.add(total, trees.scale(size / n, part))

    size, whole = chunk_size, n // chunk_size
    total = trees.zeros(jax.eval_shape(evaluate, params, data))
    total = jax.lax.fori_loop(0, whole, lambda i, total: add(total, i * size, size), total)
    value, grad = add(total, whole * size, n % size) if n % size else total
    return jnp.asarray(value), grad
