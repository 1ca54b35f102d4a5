"""The full gradient, a chunk of rows at a time."""

from collections.abc import Callable

import jax

from optax_vr._solver.data import rows
from optax_vr._src.utils import derivatives, memory, trees
from optax_vr._src.utils.types import Count, Data, Loss, Params, Tree, Updates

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


def size(loss: Loss, params: Params, data: Data, chunk_size: int | None) -> int:
    """The rows in a chunk. Sparse rows are never chunked here."""
    n = rows.count(data)
    return n if rows.has_sparse(data) else chunk_size or -(-n // count(loss, params, data))


def mean(function: Callable[[Data], Tree], data: Data, size: int) -> Tree:
    """A function that is a mean over its rows, put together from chunks of that size."""
    n = rows.count(data)
    if size >= n:
        return function(data)

    def add(total: Tree, first: Count, length: int) -> Tree:
        return trees.add(total, trees.scale(length / n, function(rows.window(data, first, length))))

    total = trees.zeros(jax.eval_shape(function, data))
    total = jax.lax.fori_loop(0, n // size, lambda i, total: add(total, i * size, size), total)
    return add(total, n - n % size, n % size) if n % size else total


def value_and_grad(
    loss: Loss, params: Params, data: Data, chunk_size: int | None
) -> tuple[jax.Array, Updates]:
    def evaluate(batch: Data) -> tuple[jax.Array, Updates]:
        if rows.count(batch) < _SLOW_TO_FOLD:
            return jax.value_and_grad(loss)(params, batch)
        value, back = jax.vjp(lambda x: loss(x, batch), params)
        return value, back(derivatives.hidden_one(value))[0]

    return mean(evaluate, data, size(loss, params, data, chunk_size))
