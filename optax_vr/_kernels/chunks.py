"""The full gradient a chunk of rows at a time, and whether a loss may be split so."""

import jax
import jax.numpy as jnp

from optax_vr._core import derivatives, memory, trees
from optax_vr._core.types import Array, Count, Data, Loss, Params, Updates
from optax_vr._kernels import rows

ACTIVATION_BYTES = 2**29
NEVER_CHUNKED = 1024  # rows
_SLOW_TO_FOLD = 2**14  # rows, over which folding a constant takes a tenth of a second


def activation_bytes(loss: Loss, params: Params, data: Data) -> int:
    return memory.intermediate_bytes(jax.grad(loss), params, data)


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
    if chunk_size is None and n > NEVER_CHUNKED:
        pieces = -(-activation_bytes(loss, params, data) // ACTIVATION_BYTES)
        chunk_size = -(-n // max(pieces, 1))
    if chunk_size is None or chunk_size >= n or rows.has_sparse(data):
        return evaluate(params, data)

    def add(total: Updates, first: Count, size: int) -> Updates:
        part = evaluate(params, rows.window(data, first, size))
        return trees.add(total, trees.scale(size / n, part))

    size, whole = chunk_size, n // chunk_size
    total = trees.zeros(jax.eval_shape(evaluate, params, data))
    total = jax.lax.fori_loop(0, whole, lambda i, total: add(total, i * size, size), total)
    value, grad = add(total, whole * size, n % size) if n % size else total
    return jnp.asarray(value), grad


def is_mean(loss: Loss, x: Array, data: Data, halves: Array) -> jax.Array:
    """Whether the loss and its gradient on some rows are the means of those on their two halves."""
    on = jax.jit(lambda indices: jax.value_and_grad(loss)(x, rows.take(data, indices)))
    whole, parts = on(halves.ravel()), tuple(map(jnp.stack, zip(on(halves[0]), on(halves[1]))))
    rounding = max(float(jnp.finfo(y.dtype).eps) for y in whole if y.dtype.kind in "fV") ** 0.5

    def differs(whole: jax.Array, parts: jax.Array, least: Array) -> jax.Array:
        room = 4 * rounding * (jnp.abs(parts).max() + least)
        return jnp.isfinite(whole).all() & ~(jnp.abs(whole - parts.mean(axis=0)).max() <= room)

    # Beside the loss over the size of the parameters, a gradient may be all rounding.
    least = jnp.abs(whole[0]).astype(x.dtype) * rounding / (1 + jnp.abs(x).max())
    return ~differs(whole[0], parts[0], 0) & ~differs(whole[1], parts[1], least)


def grows_with_rows(loss: Loss, x: Array, data: Data, indices: Array) -> jax.Array:
    """Whether giving each of some rows twice changes the loss markedly, as it does a sum."""
    once, twice = (loss(x, rows.take(data, jnp.tile(indices, k))) for k in (1, 2))
    return jnp.abs(twice - once) > jnp.abs(once) / 4
