"""The compiled side of a sweep: the outer loop mapped over settings, seeds and devices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from optax_vr._solver.compiling import splitting
from optax_vr._solver.data import chunks, sharding
from optax_vr._solver.job.job import Job, Plan, Setting
from optax_vr._solver.running import loop
from optax_vr._solver.running.backends import backend_for
from optax_vr._solver.running.stopping import Run
from optax_vr._src.utils.types import Array, Count, Scalar, Tree

_CARRY_COPIES = 4  # that a lane holds at most, with masking and temporaries


class Sweep(NamedTuple):
    job: Job
    plan: Plan
    mesh: Mesh | None
    checks: bool  # whether answers are checked in the program, as there is no host to do it


def lane_size(sweep: Sweep, setting: Setting, key: Array, x: Array) -> jax.Array:
    """A lane's memory in kilobytes, as the length of an empty array: known once traced."""
    start = lambda: loop.start(backend_for(sweep.job.at(setting)), sweep.plan, x, key, 0.0)
    held = sum(
        math.prod(y.shape) * y.dtype.itemsize for y in jax.tree.leaves(jax.eval_shape(start))
    )
    objective = sweep.job.flat_objective
    made = chunks.activation_bytes(objective.mean_loss, x, objective.data)
    return jnp.zeros((0, 1 + (_CARRY_COPIES * held + min(made, chunks.ACTIVATION_BYTES)) // 1024))


def _over_grid(
    sweep: Sweep, lane: Callable[..., Run], grid: Tree, runs: Tree, *shared: Tree
) -> Run:
    """Maps `lane(backend, plan, key, run, *shared)` over lanes, groups and devices."""
    parts = splitting.split((sweep.job, sweep.plan))

    def local(grid: Tree, runs: Tree, numbers: Tree, shared: Tree) -> Run:
        job, plan = parts.structure.join(numbers)
        one = lambda own, key, run: lane(backend_for(job.at(own)), plan, key, run, *shared)
        return jax.vmap(jax.vmap(one, (0, None, 0)))(grid[0], grid[1], runs)

    args = (grid, runs, parts.numbers, shared)
    if sweep.mesh is None:
        return local(*args)
    split = P(sweep.mesh.axis_names)
    return sharding.mapped(local, sweep.mesh, (split, split, P(), P()), split, *args)


def begin(sweep: Sweep, grid: Tree, starts: Array, tol: Scalar | None) -> Run:
    def lane(backend: Tree, plan: Plan, key: Array, x: Array, tol: Scalar | None) -> Run:
        return loop.first_look(backend, plan, loop.start(backend, plan, x, key, tol))

    return _over_grid(sweep, lane, grid, starts, tol)


def advance(sweep: Sweep, grid: Tree, runs: Run, until: Count) -> Run:
    def lane(backend: Tree, plan: Plan, key: Array, run: Run, until: Count) -> Run:
        return loop.advance(backend, plan, run, until, key, checks=sweep.checks)

    return _over_grid(sweep, lane, grid, runs, until)
