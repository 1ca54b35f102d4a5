"""Arithmetic on pytrees with explicit casts, so that it holds under strict dtype promotion.

Sums are kept in a leaf's *wide* dtype: its own, or float32 where that is narrower.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec as P
from numpy.typing import DTypeLike

from optax_vr._src.utils.types import Flag, Scalar, Tree

T = TypeVar("T")


def scalar_dtype(tree: Tree) -> np.dtype:
    """The dtype of norms and step sizes: the widest among the leaves and float32."""
    double = any(jnp.result_type(leaf) == jnp.float64 for leaf in jax.tree.leaves(tree))
    return np.dtype(np.float64 if double else np.float32)


def widen(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, scalar_dtype(x)), tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    return jax.tree.map(lambda x, y: jnp.asarray(x, jnp.result_type(y)), tree, like)


def zeros(tree: Tree) -> Tree:
    """Zeros of the wide dtypes."""
    return jax.tree.map(lambda x: jnp.zeros_like(x, scalar_dtype(x)), tree)


def add(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.add, widen(a), cast_like(b, widen(a)))


def sub(a: Tree, b: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, widen(a), cast_like(b, widen(a)))


def scale(factor: Scalar, tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(factor, x.dtype) * x, widen(tree))


def _split(x: jax.Array) -> bool:
    """Whether its type says that it is split over devices, as under an explicit mesh."""
    return any(axis is not None for axis in jax.typeof(x).sharding.spec)


def whole(x: jax.Array) -> jax.Array:
    return jax.reshard(x, jax.typeof(x).sharding.update(spec=P())) if _split(x) else x


def _split_like(x: jax.Array, like: jax.Array) -> jax.Array:
    return jax.reshard(x, jax.typeof(like).sharding) if _split(like) else x


def vdot(a: Tree, b: Tree) -> jax.Array:
    dtype = scalar_dtype(a)

    def dot(x: jax.Array, y: jax.Array) -> jax.Array:
        if _split(x) or _split(y):  # A product would need to be told where to put its result.
            return jnp.sum(x * y).astype(dtype)
        return jnp.vdot(x, y, precision="highest").astype(dtype)

    terms = jax.tree.map(dot, widen(a), widen(b))
    return jax.tree.reduce(jnp.add, terms) if jax.tree.leaves(terms) else jnp.zeros((), dtype)


def norm(tree: Tree) -> jax.Array:
    return jnp.sqrt(vdot(tree, tree))


def size(tree: Tree) -> int:
    return sum(int(np.size(leaf)) for leaf in jax.tree.leaves(tree))


def where(condition: Flag, a: Tree, b: Tree) -> Tree:
    return jax.tree.map(lambda x, y: x if x is y else jnp.where(condition, x, y), a, b)


def numbered(function: Callable[[int, Tree], Tree], tree: Tree) -> Tree:
    """`function(i, leaf)` for each leaf, counted in JAX's order."""
    leaves, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, [function(*x) for x in enumerate(leaves)])


def running_mean(mean: Tree, new: Tree, count: jax.Array) -> Tree:
    """The mean of `count` trees, from the mean of the earlier ones and the last."""
    return add(mean, scale(1 / count.astype(scalar_dtype(mean)), sub(new, mean)))


def ravel(tree: Tree) -> tuple[jax.Array, Callable[[jax.Array], Tree]]:
    """One vector of the scalar dtype, and the way back to a tree of the wide dtypes."""
    dtype = scalar_dtype(tree)
    vector, unravel = ravel_pytree(jax.tree.map(lambda x: whole(jnp.asarray(x, dtype)), tree))

    def restore(x: jax.Array, like: jax.Array) -> jax.Array:
        return _split_like(jnp.asarray(x, scalar_dtype(like)), like)

    return vector, lambda v: jax.tree.map(restore, unravel(v), tree)


def broadcast(prefix: Tree, like: Tree) -> Tree:
    """Spreads numbers given for whole subtrees over every entry of `like`."""
    spread = jax.tree.broadcast(prefix, like)
    return jax.tree.map(
        lambda x, y: _split_like(jnp.broadcast_to(jnp.asarray(x, y.dtype), y.shape), y),
        spread,
        widen(like),
    )


def on_host(tree: Tree, dtype: DTypeLike) -> Tree:
    """As NumPy arrays, with the floating-point ones in `dtype`."""

    def cast(x: np.ndarray) -> np.ndarray:
        return x.astype(dtype, copy=False) if jnp.issubdtype(x.dtype, jnp.floating) else x

    return jax.tree.map(lambda x: cast(np.asarray(x)), tree)


def nodes(tree: Tree, kind: type[T] | tuple[type[T], ...]) -> list[T]:
    """The outermost nodes of that type, in JAX's order."""
    found = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, kind))
    return [x for x in found if isinstance(x, kind)]
