"""How much memory a function needs, and host memory that a device can take over."""

import math
from collections.abc import Callable

import jax
import jax.extend.core
import numpy as np
from numpy.typing import DTypeLike

from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Tree


def bytes_made(jaxpr: jax.extend.core.Jaxpr) -> int:
    total = 0
    for equation in jaxpr.eqns:
        inner = list(jax.extend.core.jaxprs_in_params(equation.params))
        made = [v.aval for v in equation.outvars if isinstance(v.aval, jax.core.ShapedArray)]
        total += sum(map(bytes_made, inner))
        if not inner and equation.primitive.name not in ("transpose", "reshape", "squeeze"):
            total += sum(math.prod(aval.shape) * aval.dtype.itemsize for aval in made)
    return total


def intermediate_bytes(function: Callable[..., Tree], *args: Tree) -> int:
    """The size of all values made on the way: a bound, as the compiler fuses many."""
    return bytes_made(checks.jaxpr_of(jax.make_jaxpr(function)(*args)))


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array that starts on a cache line, which a CPU device takes over without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
