"""A pytree of arrays, seen as rows."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._solver.data import packing, sparse
from optax_vr._solver.utils import tables
from optax_vr._solver.utils.tables import Sparse, TableLike
from optax_vr._src.utils import devices
from optax_vr._src.utils.types import Array, Count, Tree


def _is_leaf(x: object) -> bool:
    return isinstance(x, sparse.SparseRows) or packing.is_sparse(x)


def as_array(leaf: TableLike, where: str) -> Array | Sparse:
    """A JAX, NumPy or SciPy CSR array of numbers with a leading axis, not copied."""
    if packing.is_sparse(leaf):
        return packing.as_csr(leaf)
    array = leaf if isinstance(leaf, jax.Array | np.ndarray) else np.asarray(leaf)
    if array.ndim == 0:
        raise ValueError(
            f"{where} is a single {type(leaf).__name__}, not an array with one entry per row; "
            "convert lists with np.asarray, and close over constants in the loss"
        )
    if isinstance(array, np.ndarray) and array.dtype.kind in "OSUMm":
        cure = ", or pass dict(frame) with the columns that you need" * hasattr(leaf, "columns")
        raise TypeError(f"{where} has dtype {array.dtype}; encode it as numbers{cure}")
    return array


def with_dicts(data: Tree) -> Tree:
    """`data` with a dict for each mapping that JAX takes for a leaf, such as an `.npz` archive."""
    if isinstance(data, Iterator):
        return data
    opened = lambda x: with_dicts(dict(x)) if isinstance(x, Mapping) and not _is_leaf(x) else x
    return jax.tree.map(opened, data, is_leaf=_is_leaf)


@contextlib.contextmanager
def explaining_frames(data: Tree) -> Iterator[None]:
    """Adds the cure to the error of a loss that takes an array for the data frame it came from."""
    try:
        yield
    except (TypeError, IndexError, AttributeError) as error:
        frames = [x for x in jax.tree.leaves(data) if hasattr(x, "columns")]
        if not frames:
            raise
        raise TypeError(
            f"{error}\nA data frame reaches the loss as one array. If the loss needs its columns "
            "by name, pass dict(frame), or with Polars frame.to_dict(), and index that."
        ) from error


def checked(data: Tree, name: str = "data") -> Tree:
    """`data` with arrays for leaves, all of one leading length."""
    pairs, structure = jax.tree.flatten_with_path(with_dicts(data), is_leaf=_is_leaf)
    places = [name + jax.tree_util.keystr(path) for path, _ in pairs]
    leaves = [as_array(leaf, place) for (_, leaf), place in zip(pairs, places)]
    if not leaves:
        raise ValueError(f"{name} holds no arrays; pass arrays with one entry per row")
    for leaf, place in zip(leaves, places):
        if leaf.shape[0] != leaves[0].shape[0]:
            raise ValueError(
                f"{place} has {leaf.shape[0]} rows but {places[0]} has {leaves[0].shape[0]}; "
                "every leaf needs the same leading length"
            )
    return jax.tree.unflatten(structure, leaves)


def count(data: Tree) -> int:
    return jax.tree.leaves(data, is_leaf=_is_leaf)[0].shape[0]


def mean_bytes(data: Tree) -> int:
    """The size of a row."""
    total = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(data))
    return max(1, total // count(data))


def has_sparse(data: Tree) -> bool:
    return any(map(_is_leaf, jax.tree.leaves(data, is_leaf=_is_leaf)))


def to_device(array: Tree) -> jax.Array:
    if not isinstance(array, np.ndarray):
        return devices.usable(array)
    movable = array.flags.c_contiguous and array.ctypes.data % 64 == 0
    if array.nbytes > 2**22 and not movable and devices.on_cpu():
        # NumPy asks for huge pages, so its copy is several times faster than JAX's own.
        copy = tables.aligned(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
        copy[...] = array
        array = copy
    return jax.device_put(array)


def on_device(data: Tree, batch_size: int, repeats: bool) -> Tree:
    put = lambda x: packing.from_csr(x, batch_size, repeats) if _is_leaf(x) else to_device(x)
    return jax.tree.map(put, data, is_leaf=_is_leaf)


def take(data: Tree, indices: jax.Array) -> Tree:
    pick = lambda x: x.take(indices) if _is_leaf(x) else sparse.gather(x, indices)
    return jax.tree.map(pick, data, is_leaf=_is_leaf)


def overflows(data: Tree, indices: jax.Array) -> jax.Array | None:
    """Whether those rows are too long for `tightened` data. None if that has as much room."""
    leaves = jax.tree.leaves(data, is_leaf=_is_leaf)
    found = [x.overflows(indices) for x in leaves if _is_leaf(x) and x.usual]
    return jnp.stack(found).any() if found else None


def tightened(data: Tree) -> Tree:
    """With room for the usual minibatch of uneven sparse rows, in place of the longest."""
    tight = lambda x: dataclasses.replace(x, reserve=x.usual) if _is_leaf(x) and x.usual else x
    return jax.tree.map(tight, data, is_leaf=_is_leaf)


def for_batches_of(data: Tree, size: int) -> Tree:
    """Uneven sparse rows then have room for so many, in which a row may occur twice."""
    return jax.tree.map(
        lambda x: x.for_batches_of(size) if _is_leaf(x) else x, data, is_leaf=_is_leaf
    )


def with_room_for_a_copy(data: Tree) -> Tree:
    """A minibatch of uneven sparse rows then has room to hold one of its rows twice."""

    def roomy(x: Tree) -> Tree:
        return dataclasses.replace(x, reserve=x.reserve + x.longest) if _is_leaf(x) else x

    return jax.tree.map(roomy, data, is_leaf=_is_leaf)


def window(data: Tree, first: Count, rows: int) -> Tree:
    """Consecutive rows of dense data."""
    return jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, rows), data)


def abstract(data: Tree, rows: int) -> Tree:
    """The shapes of a batch of so many rows."""

    def shapes(x: Tree) -> Tree:
        if not _is_leaf(x):
            return jax.ShapeDtypeStruct((rows, *x.shape[1:]), x.dtype)
        indices = jax.ShapeDtypeStruct((rows,), np.uint32)
        return x if rows == x.shape[0] else jax.eval_shape(sparse.SparseRows.take, x, indices)

    return jax.tree.map(shapes, data, is_leaf=_is_leaf)
