"""Checks of arguments. Traced values pass: their numbers are not known yet."""

import importlib
import operator
from collections.abc import Collection
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, get_opaque_trace_state, jaxprs_in_params

from optax_vr._src.utils.types import Scalar, Tree


def is_traced(tree: Tree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether the caller is outside `jit`, `grad`, `vmap` and their like."""
    return get_opaque_trace_state() == _TOP_LEVEL


def jaxpr_of(closed: ClosedJaxpr | Jaxpr) -> Jaxpr:
    """Later versions of JAX have one class for both, and mark the accessor for removal."""
    return next(jaxprs_in_params({"jaxpr": closed}))


def array_module(tree: Tree) -> ModuleType:
    """`jax.numpy` if anything is traced; else NumPy, which has nothing to compile."""
    return jnp if is_traced(tree) else np


def option(name: str, value: object, valid: Collection[str]) -> None:
    if not isinstance(value, str) or value not in valid:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, valid))}")


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Returns `value` as a Python integer of at least `minimum`."""
    try:
        whole = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a fixed whole number, got {value!r}") from None
    if isinstance(value, bool) or whole < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return whole


def non_negative(name: str, value: Any) -> Scalar:
    """Returns `value` as a Python float, or as it is when traced."""
    if not is_traced(value) and np.asarray(value).dtype.kind not in "iufV":
        raise TypeError(f"{name} must be a number, got {value!r}")
    if np.ndim(value) != 0:
        raise ValueError(f"{name} must be one number, got an array of shape {np.shape(value)}")
    if is_traced(value):
        return value
    if not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}")
    return float(value)


def real_params(params: Tree) -> None:
    for path, leaf in jax.tree.leaves_with_path(params):
        where = f"params{jax.tree_util.keystr(path)}"
        if not hasattr(leaf, "dtype") and not isinstance(leaf, int | float | complex):
            raise TypeError(
                f"{where} is a {type(leaf).__name__}, not an array; pass only the arrays to fit"
            )
        dtype = jnp.result_type(leaf)
        if jnp.issubdtype(dtype, jnp.complexfloating):
            raise TypeError(
                f"{where} is complex, which is not supported; "
                "keep the real and imaginary parts as two real arrays"
            )
        if not jnp.issubdtype(dtype, jnp.floating):
            raise TypeError(
                f"{where} has dtype {dtype}; parameters must be floating point, "
                "so convert it with .astype(float)"
            )


def extra(module: str, name: str) -> ModuleType:
    """Imports an optional dependency, or names the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, from the '{name}' extra of optax_vr: "
            f'run pip install ".[{name}]" in a clone of the project ({error})'
        ) from error
