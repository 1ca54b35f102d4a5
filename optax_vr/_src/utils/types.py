"""The names of the types that recur."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import chex
import jax
import optax

Tree: TypeAlias = chex.ArrayTree  # a pytree of arrays
Params: TypeAlias = optax.Params
Updates: TypeAlias = optax.Updates  # a gradient or a move, shaped like the parameters
State: TypeAlias = optax.OptState
Data: TypeAlias = chex.ArrayTree  # arrays with one leading length: all rows, or a batch

# JAX's, or on the host NumPy's array or scalar. Code is checked against what JAX's allows.
Array: TypeAlias = jax.Array | Any
Scalar: TypeAlias = float | Array  # a number that may be traced
Count: TypeAlias = int | Array
Flag: TypeAlias = bool | Array
Key: TypeAlias = int | Array  # a seed, a JAX key, or its raw data
ValueFn: TypeAlias = Callable[[Params], jax.Array]
Loss: TypeAlias = Callable[..., jax.Array]  # of the parameters, a batch and any other arguments
Linear: TypeAlias = Callable[[Array], Array]
PathLike: TypeAlias = str | os.PathLike[str]


class Point(NamedTuple):
    """Parameters with the loss and the gradient over all rows."""

    params: Params
    value: Tree  # a scalar; or None by hand, if the user has only the gradient
    grad: Updates
