"""Minibatch indices, drawn a block at a time ahead of the steps that use them."""

import jax
import jax.numpy as jnp

from optax_vr._src.utils import random
from optax_vr._src.utils.types import Count

SAMPLINGS = ("shuffle", "replacement")
_BLOCK_INDICES = 2**16
_ROUNDS = 12  # even, since each reverses the entries


def block_steps(epoch: int, batch_size: int) -> int:
    """Steps per block: an epoch, cut into equal parts if it has too many indices."""
    blocks = -(-epoch // max(1, _BLOCK_INDICES // batch_size))
    return -(-epoch // blocks)


def permuted(key: jax.Array, positions: jax.Array, rows: Count) -> jax.Array:
    """Entries of a random permutation of range(rows), without forming or sorting all of it.

    This is the swap-or-not shuffle (Hoang, Morris and Rogaway, 2012). Each round pairs x with
    pivot - x and swaps the pair on a coin that both see, so each round is a permutation.
    """
    rows = jnp.asarray(rows).astype(jnp.uint32)
    pivots, coins = random.bits(key, jnp.arange(2 * _ROUNDS, dtype=jnp.uint32)).reshape(2, -1)

    def swap(x: jax.Array, drawn: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        pivot, coin = drawn
        # Else the round is done in place, which XLA's older emitters run eight times slower.
        x = x[::-1]
        partner = jnp.where(x <= pivot, pivot - x, pivot + rows - x)
        return jnp.where(random.mix(jnp.maximum(x, partner) ^ coin) >> 31 == 1, partner, x), None

    start = jax.lax.rem(positions.astype(jnp.uint32), rows)
    return jax.lax.scan(swap, start, (jax.lax.rem(pivots, rows), coins))[0]


def draw(
    key: jax.Array, first: Count, steps: int, batch_size: int, rows: Count, sampling: str
) -> jax.Array:
    """The minibatches `first` to `first + steps - 1` of the epoch that `key` stands for."""
    if sampling == "replacement":
        key = jax.random.wrap_key_data(random.fold(key, first), impl="threefry2x32")
        bound = jnp.asarray(rows).astype(jnp.uint32)
        return jax.random.randint(key, (steps, batch_size), 0, bound, jnp.uint32)
    positions = first * batch_size + jnp.arange(steps * batch_size, dtype=jnp.int32)
    return permuted(key, positions, rows).reshape(steps, batch_size)
