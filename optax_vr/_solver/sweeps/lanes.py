"""The programs of a sweep: its lanes, spread over the devices."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from optax_vr._solver.compiling import splitting
from optax_vr._solver.data import chunks, sharding
from optax_vr._solver.job.job import Job, Setting
from optax_vr._solver.running.runners import traced_runner
from optax_vr._src.runner import sweep as vmapped
from optax_vr._src.runner.carry import Plan, Run
from optax_vr._src.runner.sweep import Lanes
from optax_vr._src.utils.types import Array, Count, Scalar, Tree

_CARRY_COPIES = 4  # A lane holds at most so many, with masking and temporaries.


class Sweep(NamedTuple):
    job: Job
    plan: Plan
    mesh: Mesh | None
    checks: bool  # whether answers are checked in the program, as there is no host to do it


def lane_size(sweep: Sweep, setting: Setting, key: Array, x: Array) -> jax.Array:
    """A lane's memory in kilobytes. It is the length of an empty array, so tracing shows it."""
    runner = traced_runner(sweep.job.at(setting), sweep.plan)
    carry = jax.eval_shape(lambda: runner.start(x, key, 0.0))
    held = sum(math.prod(y.shape) * y.dtype.itemsize for y in jax.tree.leaves(carry))
    objective = sweep.job.flat_objective
    made = chunks.activation_bytes(objective.mean_loss, x, objective.data)
    return jnp.zeros((0, 1 + (_CARRY_COPIES * held + min(made, chunks.ACTIVATION_BYTES)) // 1024))


def _on_devices(
    sweep: Sweep, function: Callable[..., Run], lanes: Lanes, each: Tree, shared: Tree
) -> Run:
    """`function(runner_at, lanes, each, shared)`, with each device taking some of the groups."""
    parts = splitting.split((sweep.job, sweep.plan))

    def local(lanes: Lanes, each: Tree, numbers: Tree, shared: Tree) -> Run:
        job, plan = parts.structure.join(numbers)
        return function(lambda setting: traced_runner(job.at(setting), plan), lanes, each, shared)

    args = (lanes, each, parts.numbers, shared)
    if sweep.mesh is None:
        return local(*args)
    split = P(sweep.mesh.axis_names)
    return sharding.mapped(local, sweep.mesh, (split, split, P(), P()), split, *args)


def begin(sweep: Sweep, lanes: Lanes, starts: Array, tol: Scalar | None) -> Run:
    return _on_devices(sweep, vmapped.begin, lanes, starts, tol)


def advance(sweep: Sweep, lanes: Lanes, runs: Run, until: Count) -> Run:
    function = functools.partial(vmapped.advance, checks=sweep.checks)
    return _on_devices(sweep, function, lanes, runs, until)
