"""Random groups of rows and normal numbers, in NumPy on the host and in JAX under a trace."""

import jax
import numpy as np
import scipy.special

from optax_vr._src.utils import random
from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.types import Array, Count


def _rest(x: Array, divisor: int) -> Array:
    """Of unsigned numbers, in one operation where `%` traces ten."""
    return x % divisor if namespace(x) is np else jax.lax.rem(x, np.uint32(divisor))


def group(key: Array, number: Count, size: int, groups: int) -> Array:
    """One of `groups` random groups of `size` indices, which together hold each index once.

    The indices fill a table. Each of its rows and columns is turned by a random amount, as in two
    rounds of a Feistel network, and a group is then a column.
    """
    row = namespace(key, number).arange(size, dtype=np.uint32)
    row, number = (
        row.reshape((1,) * (np.ndim(number) - 1) + (-1,)),
        namespace(number).asarray(number, np.uint32),
    )
    column = _rest((random.bits(key, row) >> 1) + number, groups)
    return _rest((random.bits(~key, column) >> 1) + row, size) * groups + column


def normal(key: Array, size: int, dtype: np.dtype) -> Array:
    if namespace(key) is not np:
        return random.normal(key, size, dtype)
    centred = 2 * random.uniform(key, np.arange(size, dtype=np.uint32)) - 1
    return (2**0.5 * scipy.special.erfinv(centred)).astype(dtype)
