"""Random numbers by hashing a counter with raw key data.

Every use of `jax.random` adds a Threefry loop of a dozen kernels to a program, and the handful
that a solve needs would be a fifth of its compile time. These are one fused kernel each.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core.types import Array, Count, Key


def two_words(data: Array) -> Array:
    """The words of raw key data that `bits` reads. Keys of some implementations have four."""
    return data if len(data) == 2 else data[np.array([0, -1])]


def key_data(key: Key) -> Any:
    """A seed or either kind of JAX key, of any implementation, as two words."""
    if isinstance(key, int | np.integer):  # as `jax.random.key` would, without a call to the device
        return np.array([int(key) >> 32 & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if np.ndim(key) > 1 or np.dtype(getattr(key, "dtype", type(key))).kind not in "iu":
        raise TypeError(f"key must be a JAX random key or an integer seed, got {key!r}")
    return two_words(jax.random.key_data(jax.random.key(key)) if jnp.ndim(key) == 0 else key)


def mix(x: jax.Array) -> jax.Array:
    """MurmurHash3's finaliser: each input bit flips each output bit half of the time."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def bits(key: jax.Array, counter: jax.Array) -> jax.Array:
    """32 random bits for each value of the counter."""
    first = mix(counter.astype(jnp.uint32) + np.uint32(0x9E3779B9))
    return mix(mix(first + key[-1]) ^ key[0])


def fold(key: jax.Array, number: Count) -> jax.Array:
    """A new key from an old one and a number."""
    return bits(key, 2 * jnp.asarray(number).astype(jnp.uint32) + jnp.arange(2, dtype=jnp.uint32))


def uniform(key: jax.Array, counter: jax.Array) -> jax.Array:
    """float32 numbers strictly between 0 and 1."""
    return ((bits(key, counter) >> 9).astype(jnp.float32) + 0.5) * 2.0**-23


def normal(key: jax.Array, size: int, dtype: np.dtype) -> jax.Array:
    centred = 2 * uniform(key, jnp.arange(size, dtype=jnp.uint32)) - 1
    return (2**0.5 * jax.lax.erf_inv(centred)).astype(dtype)
