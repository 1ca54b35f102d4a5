"""Algebra on vectors that runs in NumPy on the host, and in JAX under a trace.

On the host an operation costs a microsecond. In a compiled program it is a kernel, and costs
milliseconds to compile. So what needs no rows is written once, against the module that `namespace`
gives, with `control.when` and `control.repeat` for its branches and loops.
"""

import contextlib
import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import sequential_vmap

from optax_vr._src.utils.types import Array, Count, Flag, Scalar

T = TypeVar("T")

_ON_HOST = frozenset({np.ndarray, bool, int, float, *np.sctypeDict.values()})


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any of them is a JAX array, and otherwise NumPy."""
    for array in arrays:
        if type(array) not in _ON_HOST and isinstance(array, jax.Array):  # the second test is slow
            return jnp
    return np


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Keeps all 24 bits in what is traced inside, unless the user has chosen a precision.

    By default recent GPUs keep 10 and TPUs 7, at which every method stalls.
    """
    if jax.config.jax_default_matmul_precision is None:  # type: ignore[attr-defined]
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()


def where(condition: Flag, a: Scalar, b: Scalar) -> Array:
    if type(condition) is np.bool_:  # as below, in a tenth of the time
        typed, other = (b, a) if type(a) in (int, float) else (a, b)
        if isinstance(typed, np.floating) and type(other) in (type(typed), float, int):
            return type(typed)(a if condition else b)
    return namespace(condition, a, b).where(condition, a, b)[()]


def dot(a: Array, b: Array) -> Array:
    """`a @ b` with all bits, whatever precision the user has chosen."""
    if type(a) is type(b) is np.ndarray:
        return a @ b
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def norm(vector: Array) -> Array:
    return namespace(vector).sqrt(dot(vector, vector))


def divide(numerator: Scalar, denominator: Array, otherwise: Scalar = 0.0) -> Array:
    """The quotient where the denominator is positive. No NaN is formed on the way."""
    positive = denominator > 0
    if positive is np.True_ and type(otherwise) is float:
        return numerator / denominator
    return where(positive, numerator / where(positive, denominator, 1), otherwise)


def finite(x: Array) -> Array:
    """With zeros for NaN and infinities."""
    return where(namespace(x).isfinite(x), x, 0)


def put(array: Array, index: Count | tuple[Count | slice, ...], value: Scalar) -> Array:
    """The array with `value` at `index`. A NumPy array is changed in place, as if donated."""
    if namespace(array, value) is jnp:
        return jnp.asarray(array).at[index].set(value)
    array[index] = value  # type: ignore[index]
    return array


def factored(routine: Callable[..., T], *matrices: Array, **options: object) -> T:
    """Calls a routine of `linalg`. Under `vmap` on a CPU, it takes the lanes one after another.

    A batched LAPACK call hands its matrices to XLA's threads, and waits for them while it holds one
    itself. When programs run side by side, they can hold all the threads and wait for ever.
    """

    def batched(*matrices: Array) -> T:
        return routine(*matrices, **options)

    if namespace(*matrices) is np:
        return batched(*matrices)
    in_turn = jax.custom_jvp(sequential_vmap(batched))
    in_turn.defjvp(functools.partial(jax.jvp, batched))  # sequential_vmap has no reverse mode
    return jax.lax.platform_dependent(*matrices, cpu=in_turn, default=batched)
