"""The compiled side of a sweep: the loops mapped over step sizes, seeds and devices."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

from optax_vr._compiling import skeletons
from optax_vr._core.types import Count, Scalar, Tree
from optax_vr._curvature.rule import Answer
from optax_vr._job.job import Job
from optax_vr._kernels import chunks, sharding
from optax_vr._loops import pausing
from optax_vr._loops.pausing import Held
from optax_vr._loops.start import start

_CARRY_COPIES = 4  # that a lane holds at most, with masking and temporaries

Sweep = tuple[Job, Mesh | None]


def lane_size(job: Job, _: None, key: jax.Array, params: Tree) -> jax.Array:
    """A lane's memory in kilobytes, as the length of an empty array: known once traced."""
    carry = jax.eval_shape(functools.partial(start, job), params, key, 0.0)
    held = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(carry))
    made = chunks.activation_bytes(job.objective.mean_loss, params, job.objective.data)
    return jnp.zeros((0, 1 + (_CARRY_COPIES * held + min(made, chunks.ACTIVATION_BYTES)) // 1024))


def _over_grid(
    sweep: Sweep, run: Callable[..., Held], grid: Tree, carry: Tree, *shared: Tree
) -> Held:
    """Maps `run(job, key, carry, *shared)` over groups and lanes, and the groups over devices."""
    job, mesh = sweep
    parts = skeletons.split(job)

    def local(grid: Tree, carry: Tree, numbers: Tree, shared: Tree) -> Held:
        seen = parts.skeleton.join(numbers)
        one: Callable[..., Held] = lambda step, key, carry: run(seen.at(step), key, carry, *shared)
        return jax.vmap(jax.vmap(one, (0, None, 0)))(*grid, carry)

    args = (grid, carry, parts.numbers, shared)
    if mesh is None:
        return local(*args)
    split = P(mesh.axis_names)
    return sharding.mapped(local, mesh, (split, split, P(), P()), split, *args)


def begin(sweep: Sweep, _: None, grid: Tree, params: Tree, tol: Scalar | None) -> Held:
    one = lambda job, key, _, params, tol: pausing.begin(job, params, key, tol)
    return _over_grid(sweep, one, grid, None, params, tol)


def advance(sweep: Sweep, held: Held, grid: Tree, until: Count, found: Answer | None) -> Held:
    run = lambda job, key, own, until: pausing.advance(job, own[0], until, key, own[1])
    return _over_grid(sweep, run, grid, (held, found), until)


@dataclasses.dataclass(frozen=True)
class InLane:
    """Runs `function(job, None, *args)` for one step size."""

    function: Callable[..., Tree]

    def __call__(self, sweep: Sweep, _: None, step: jax.Array, *args: Tree) -> Tree:
        parts, mesh = skeletons.split(sweep[0]), sweep[1]

        def run(numbers: Tree, step: jax.Array, args: Tree) -> Tree:
            return self.function(parts.skeleton.join(numbers).at(step), None, *args)

        inputs = (parts.numbers, step, args)
        return (
            run(*inputs) if mesh is None else sharding.mapped(run, mesh, (P(),) * 3, P(), *inputs)
        )
