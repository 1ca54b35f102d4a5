"""A pytree of parameters as one vector, so that no later work grows with the number of leaves."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import DTypeLike

from optax_vr._src.utils import arrays, checks, trees
from optax_vr._src.utils.types import Array, Params


class Layout:
    """Where each leaf lies in the vector, whose dtype is the widest of theirs and float32."""

    def __init__(self, like: Params, dtype: DTypeLike | None = None) -> None:
        leaves, self.structure = jax.tree.flatten(like)
        self.shapes = tuple(map(np.shape, leaves))
        self.dtypes = tuple(np.dtype(dtype or jnp.result_type(leaf)) for leaf in leaves)
        self.sizes = list(map(math.prod, self.shapes))
        self.size = sum(self.sizes)
        self.dtype = np.dtype(np.float64 if np.float64 in self.dtypes else np.float32)

    def __hash__(self) -> int:
        return hash((self.structure, self.shapes, self.dtypes))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and vars(self) == vars(other)

    @property
    def uniform(self) -> bool:
        """Whether every number has the vector's dtype."""
        return all(dtype == self.dtype for dtype, size in zip(self.dtypes, self.sizes) if size)

    @property
    def abstract(self) -> Params:
        return jax.tree.unflatten(
            self.structure, map(jax.ShapeDtypeStruct, self.shapes, self.dtypes)
        )

    def ravel(self, tree: Params) -> Array:
        """A NumPy vector, unless a transformation is under way."""
        leaves = jax.tree.leaves(tree)
        if checks.at_top_level():
            return np.concatenate([np.asarray(x, self.dtype).ravel() for x in leaves])
        return trees.ravel([jnp.asarray(x, self.dtype) for x in leaves])[0]

    def unravel(self, vector: Array, *, wide: bool = False) -> Params:
        """With each leaf in its own dtype, or if `wide` in at least float32.

        Any leading axes are kept.
        """
        parts = [vector]
        if len(self.sizes) > 1:
            parts = arrays.namespace(vector).split(vector, np.cumsum(self.sizes[:-1]), axis=-1)
        dtypes = (np.result_type(np.float32, x) if wide else x for x in self.dtypes)
        leaves = (
            x.reshape((*x.shape[:-1], *shape)).astype(dtype)
            for x, shape, dtype in zip(parts, self.shapes, dtypes)
        )
        return jax.tree.unflatten(self.structure, leaves)
