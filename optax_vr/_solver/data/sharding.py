"""Rows spread over the devices of a mesh."""

import dataclasses
import io
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.typing import ArrayLike

from optax_vr._solver.data import rows
from optax_vr._solver.utils.tables import TableLike
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Array, Tree


@dataclasses.dataclass(frozen=True)
class Shards:
    """Every device holds as many rows; those after its count are copies of its first."""

    mesh: Mesh
    counts: Array  # of each device's real rows

    @property
    def index(self) -> jax.Array:
        return jax.lax.axis_index(self.mesh.axis_names)

    @property
    def count(self) -> jax.Array:
        return jnp.asarray(self.counts)[self.index]

    def real_rows(self, data: Tree) -> Tree:
        """From outside the devices: the global arrays without the copies."""
        real = np.arange(rows.count(data) // self.mesh.size)[None] < self.counts[:, None]
        if real.all():
            return data
        return jax.tree.map(lambda x: trees.whole(x)[np.flatnonzero(real)], data)

    def total(self, tree: Tree) -> Tree:
        return jax.lax.psum(tree, self.mesh.axis_names)

    def summed(self, local: Callable[[Tree], jax.Array]) -> Callable[[Tree], jax.Array]:
        """The sum over devices of a function of the shared parameters, with its gradient."""
        # The rules close over no tracer, so they can be applied from inside another `jit`.
        shared = jax.custom_vjp(lambda params: params)
        shared.defvjp(lambda params: (params, None), lambda _, grad: (self.total(grad),))
        added = jax.custom_vjp(lambda value: self.total(value))
        added.defvjp(lambda value: (self.total(value), None), lambda _, slope: (slope,))
        return lambda params: added(local(shared(params)))


def find_mesh(data: Tree, mesh: Mesh | None) -> Mesh | None:
    """The mesh given, or the one that the data's rows are already spread over."""
    if mesh is not None:
        if not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be a jax.sharding.Mesh, got {mesh!r}")
        return mesh
    for leaf in jax.tree.leaves(data):
        sharding = None if checks.is_traced(leaf) else getattr(leaf, "sharding", None)
        if isinstance(sharding, NamedSharding) and not sharding.is_fully_replicated:
            return cast(Mesh, sharding.mesh)
    return None


def own_rows(leaf: TableLike) -> np.ndarray:
    """This process's rows, on the host."""
    if getattr(leaf, "is_fully_addressable", True):
        return np.asarray(leaf)
    pieces = {shard.index[0].start or 0: shard.data for shard in leaf.addressable_shards}
    return np.concatenate([pieces[start] for start in sorted(pieces)])


def from_all_processes(array: ArrayLike, mesh: Mesh | None) -> list[np.ndarray]:
    """Each process's small array, of any shape.

    They cross as bytes: as JAX arrays they would be rounded to 32 bits unless x64 is on.
    """
    if mesh is None or not mesh.is_multi_process:
        return [np.asarray(array)]
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    mine = np.frombuffer(buffer.getvalue(), np.uint8)
    with jax.set_mesh(None):
        longest = multihost_utils.process_allgather(np.int32(len(mine))).max()
        everyone = multihost_utils.process_allgather(np.pad(mine, (0, longest - len(mine))))
    return [np.load(io.BytesIO(row.tobytes())) for row in everyone]


def sum_over_processes(array: ArrayLike, mesh: Mesh | None) -> np.ndarray:
    return np.asarray(array) if mesh is None else np.sum(from_all_processes(array, mesh), axis=0)


def distribute(data: Tree, mesh: Mesh) -> tuple[Tree, Shards, int]:
    """Global arrays, their counts and their number of rows.

    `data` is global arrays, or this process's own rows, which are dealt evenly to its devices.
    """
    if rows.has_sparse(data):
        raise ValueError("sparse data cannot be sharded; leave out mesh, or pass dense arrays")
    sharding, n = NamedSharding(mesh, P(mesh.axis_names)), rows.count(data)
    leaves = jax.tree.leaves(data)
    spanning = not all(
        checks.is_traced(x) or getattr(x, "is_fully_addressable", True) for x in leaves
    )
    if n % mesh.size == 0 and (spanning or not mesh.is_multi_process):
        return jax.device_put(data, sharding), Shards(mesh, np.full(mesh.size, n // mesh.size)), n

    mine = np.array([device.process_index == jax.process_index() for device in mesh.devices.flat])
    shares = np.zeros(mesh.size, np.int32)
    shares[mine] = [len(part) for part in np.array_split(np.empty((n, 0)), mine.sum())]
    everyone = np.stack(from_all_processes(shares, mesh))
    if not everyone.any(axis=1).all():
        raise ValueError("data has no rows on some process; give each process at least one")
    counts, firsts = everyone.sum(axis=0), np.minimum(np.cumsum(shares) - shares, n - 1)
    slots = np.arange(counts.max())

    def places(device: int) -> np.ndarray:
        return firsts[device] + np.where(slots < counts[device], slots, 0)

    def spread(leaf: TableLike) -> jax.Array:
        if checks.is_traced(leaf):
            return jax.device_put(leaf[np.concatenate([*map(places, range(mesh.size))])], sharding)
        host, shape = np.asarray(leaf), (len(slots) * mesh.size, *leaf.shape[1:])
        piece = lambda index: host[places((index[0].start or 0) // len(slots))]
        return jax.make_array_from_callback(shape, sharding, piece)

    return jax.tree.map(spread, data), Shards(mesh, counts), int(counts.sum())


def mapped(function: Callable[..., Tree], mesh: Mesh, specs: Tree, out: Tree, *args: Tree) -> Tree:
    """`jax.shard_map`, which on an explicit mesh leaves it to its caller to place the arguments."""

    def place(spec: P, tree: Tree) -> Tree:
        return jax.reshard(tree, NamedSharding(mesh, P(mesh.explicit_axes) if len(spec) else P()))

    if mesh.explicit_axes:
        args = jax.tree.map(place, specs, args)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=out, check_vma=False)(*args)
