"""Random numbers by hashing a counter with raw key data.

Every use of `jax.random` adds a Threefry loop of a dozen kernels to a program, and the handful
that a solve needs would be a fifth of its compile time. These are one fused kernel each.
"""

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.types import Array, Count, Key


def two_words(data: Array) -> Array:
    """The words of raw key data that `bits` reads. Keys of some implementations have four."""
    return data if len(data) == 2 else data[np.array([0, -1])]


def key_data(key: Key) -> Array:
    """A seed or either kind of JAX key, of any implementation, as two words."""
    if isinstance(key, int | np.integer):  # as `jax.random.key` would, without a call to the device
        return np.array([int(key) >> 32 & 0xFFFFFFFF, int(key) & 0xFFFFFFFF], np.uint32)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    if np.ndim(key) > 1 or np.dtype(getattr(key, "dtype", type(key))).kind not in "iu":
        raise TypeError(f"key must be a JAX random key or an integer seed, got {key!r}")
    return two_words(jax.random.key_data(jax.random.key(key)) if jnp.ndim(key) == 0 else key)


def typed(key: Key) -> jax.Array:
    """A seed or raw key data as a JAX key."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(jnp.asarray(key)) if np.ndim(key) else jax.random.key(key)


def mix(x: Array) -> Array:
    """MurmurHash3's finaliser: each input bit flips each output bit half of the time."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def bits(key: Array, counter: Array) -> Array:
    """32 random bits for each value of the counter."""
    first = mix(counter.astype(jnp.uint32) + np.uint32(0x9E3779B9))
    return mix(mix(first + key[-1]) ^ key[0])


def fold(key: Array, number: Count) -> Array:
    """A new key from an old one and a number."""
    xp = namespace(key, number)
    return bits(key, 2 * xp.asarray(number).astype(np.uint32)[None] + xp.arange(2, dtype=np.uint32))


def uniform(key: Array, counter: Array) -> Array:
    """float32 numbers strictly between 0 and 1."""
    return ((bits(key, counter) >> 9).astype(np.float32) + 0.5) * 2.0**-23


def normal(key: Array, size: int, dtype: np.dtype) -> jax.Array:
    centred = 2 * uniform(key, jnp.arange(size, dtype=np.uint32)) - 1
    return (2**0.5 * jax.lax.erf_inv(centred)).astype(dtype)
