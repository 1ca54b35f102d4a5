"""How much memory a function needs, and how much there is to spend."""

import math
import os
from collections.abc import Callable

import jax
import jax.extend.core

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


def budget(device: jax.Device, devices: int = 1) -> int:
    """Half of an accelerator's memory, or an equal share of a quarter of the host's."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit // 2 if limit else host_budget() // devices


def host_budget() -> int:
    """A quarter of the host's memory."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 4
    except (AttributeError, ValueError):  # The system is not POSIX.
        return 2**31
