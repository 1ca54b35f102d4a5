"""Runs a function of a job on each device that holds some of its rows."""

from collections.abc import Callable

from jax.sharding import PartitionSpec as P

from optax_vr._compiling import skeletons
from optax_vr._core.types import Tree
from optax_vr._job.job import Job
from optax_vr._kernels import sharding


def per_device(
    function: Callable[..., Tree], job: Job, specs: Tree, out: Tree, *args: Tree
) -> Tree:
    """`function(job, *args)` with each device seeing its own rows, if they are sharded."""
    if (shards := job.objective.shards) is None:
        return function(job, *args)
    # Every array is passed, none closed over: `shard_map` cannot close over those of its mesh.
    rest = skeletons.split(job.with_data(None))

    def local(data: Tree, numbers: Tree, args: Tree) -> Tree:
        return function(rest.skeleton.join(numbers).with_data(data), *args)

    specs = (P(shards.mesh.axis_names), P(), specs)
    return sharding.mapped(local, shards.mesh, specs, out, job.objective.data, rest.numbers, args)
