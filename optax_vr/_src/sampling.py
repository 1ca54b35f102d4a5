"""Draws the rows of minibatches, many steps ahead of the steps that use them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._src.utils import random
from optax_vr._src.utils.types import Count, Tree

SAMPLINGS = ("shuffle", "replacement", "blocks")
_INDICES_PER_DRAW = 2**16
_ROUNDS = 12  # This is even, since each round reverses the entries.


class Drawn(NamedTuple):
    """One minibatch, or several along a first axis."""

    rows: Tree  # their indices, or for a stream the rows themselves
    block: jax.Array | None = None  # its number, if the rows are one of a fixed set of blocks
    padding: jax.Array | None = None  # how many of the last rows are only copies of the first


def steps_per_draw(epoch: int, batch_size: int) -> int:
    """An epoch, which is cut into equal parts if it has too many indices."""
    draws = -(-epoch // max(1, _INDICES_PER_DRAW // batch_size))
    return -(-epoch // draws)


def permuted(key: jax.Array, positions: jax.Array, rows: Count) -> jax.Array:
    """Entries of a random permutation of range(rows), without forming or sorting all of it.

    This is the swap-or-not shuffle (Hoang, Morris and Rogaway, 2012). Each round pairs x with
    pivot - x and swaps the pair on a coin that both see, so each round is a permutation.
    """
    rows = jnp.asarray(rows).astype(jnp.uint32)
    pivots, coins = random.bits(key, jnp.arange(2 * _ROUNDS, dtype=jnp.uint32)).reshape(2, -1)

    def swap(x: jax.Array, drawn: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        pivot, coin = drawn
        # Without this the round is done in place, which XLA's older emitters run 8 times slower.
        x = x[::-1]
        partner = jnp.where(x <= pivot, pivot - x, pivot + rows - x)
        return jnp.where(random.mix(jnp.maximum(x, partner) ^ coin) >> 31 == 1, partner, x), None

    start = jax.lax.rem(positions.astype(jnp.uint32), rows)
    return jax.lax.scan(swap, start, (jax.lax.rem(pivots, rows), coins))[0]


def minibatches(
    key: jax.Array, first: Count, steps: int, batch_size: int, rows: Count, sampling: str
) -> jax.Array:
    """The rows of minibatches `first` to `first + steps - 1` of the epoch that `key` stands for."""
    if sampling == "replacement":
        key = jax.random.wrap_key_data(random.fold(key, first), impl="threefry2x32")
        bound = jnp.asarray(rows).astype(jnp.uint32)
        return jax.random.randint(key, (steps, batch_size), 0, bound, jnp.uint32)
    positions = first * batch_size + jnp.arange(steps * batch_size, dtype=jnp.int32)
    return permuted(key, positions, rows).reshape(steps, batch_size)


def of_blocks(numbers: jax.Array, blocks: int, size: int, rows: Count) -> Drawn:
    """The rows of the blocks with those numbers, each padded to `size` with copies of its first.

    The rows are put in a fixed random order, so that neither sorting nor a period in the data
    shows in the blocks. Block j takes the places j, j + blocks, j + 2 blocks, ... of that order, so
    their sizes differ by at most one.
    """
    places = numbers[:, None] + blocks * jnp.arange(size, dtype=jnp.uint32)[None]
    copies = places >= jnp.asarray(rows).astype(jnp.uint32)
    places = jnp.where(copies, places[:, :1], places)
    indices = permuted(jnp.zeros(2, jnp.uint32), places.ravel(), rows).reshape(places.shape)
    return Drawn(indices, numbers.astype(jnp.int32), copies.sum(axis=1, dtype=jnp.int32))
