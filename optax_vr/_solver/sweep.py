"""Runs step sizes by seeds in one program."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from optax_vr import _checks, _random, _trees
from optax_vr._solver import arguments, chunks, loops, skeletons, sources, tiling
from optax_vr._solver.driver import drive
from optax_vr._solver.job import Carry, Job, start
from optax_vr._solver.programs import Program
from optax_vr._solver.progress import progress_bar
from optax_vr._solver.result import SweepResult
from optax_vr._solver.verdicts import finish
from optax_vr._trees import Tree

GRID = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)
_CARRY_COPIES = 4  # that a lane holds at its peak, with masking and temporaries


def sweep(
    loss: Callable[[Tree, Tree], jax.Array],
    params: Tree,
    data: Tree,
    method: Callable[[Any], optax.GradientTransformation],
    step_sizes: Any = GRID,
    *,
    seeds: int | Sequence[Any] = 5,
    batch_size: int | None = None,
    max_outer: int = 50,
    tol: Any = None,
    sampling: str = "shuffle",
    output: str = "last",
    l1: Tree = None,
    progress: bool | str = False,
    devices: Sequence[Any] | None = None,
    max_lanes: int | None = None,
) -> SweepResult:
    """Runs `solve` for every step size and seed, as the lanes of one vmapped program.

    Lane (i, j) is `solve(..., method(step_sizes[i]), key=seeds[j])`. A lane that fails or stops
    leaves the others alone. Arguments not listed are those of `solve`; the data must be in memory.

    Args:
      method: a function from a step size, which is traced, to a transformation: `vr.svrg`,
        `optax.adam`, or a lambda.
      step_sizes: the values to try. By default the paper's grid, 1e-3 to 100.
      seeds: a list of seeds or keys, or a count for the seeds 0, 1, ...
      devices: those to spread the lanes over. None is all of this process's, or one under `jit`.
      max_lanes: the most lanes to run at once on a device. None goes by its memory.

    Returns:
      A `SweepResult` of NumPy arrays (JAX arrays under `jit`) with leading axes (step size, seed).

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> runs = vr.sweep(loss, 0.0, jnp.arange(8.0), vr.svrg, [0.001, 0.3, 10.0], seeds=2)
      >>> runs.best(), runs.status.shape, vr.Status(runs.status[2, 0]).name
      (0.3, (3, 2), 'DIVERGED')
    """
    arguments.check_problem(loss, params, sampling)
    if not callable(method):
        raise TypeError(
            "method must be a function from a step size to a transformation, "
            "such as vr.svrg, not the transformation itself"
        )
    if sources.is_source(data):
        raise TypeError("sweep needs data in memory; for a source of batches, call solve")
    steps, keys, tol = _step_sizes(step_sizes, params), _keys(seeds), arguments.check_tolerance(tol)
    objective = arguments.in_memory(loss, data, batch_size, sampling)
    traced = _checks.is_traced((params, data, steps, keys, tol, l1, jnp.zeros(())))
    devices = list(devices or jax.local_devices()[: 1 if traced else None])[
        : len(steps) * len(keys)
    ]
    mesh = Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None
    if mesh is not None or devices != jax.local_devices()[:1]:
        everywhere = devices[0] if mesh is None else NamedSharding(mesh, P())
        params, data = jax.device_put((params, objective.data), everywhere)
        objective = dataclasses.replace(objective, data=data)
    job = arguments.make_job(objective, params, method, max_outer, output, l1, swept=True)
    program = Program((job, mesh))
    if max_lanes is None:
        kilobytes = program(_lane_size, None, steps[0], keys[0], params).shape[1]
        max_lanes = max(1, tiling.memory_budget(devices[0], len(devices)) // (1024 * kilobytes))
    tiles = tiling.tile(len(steps), len(keys), len(devices), _checks.count("max_lanes", max_lanes))

    def run_round(step_index: np.ndarray, seed_index: np.ndarray) -> Carry:
        grid = (steps[step_index], keys[seed_index])
        carry = program(_start, None, grid, params, tol)
        shown = progress and not _checks.is_traced(carry)
        with progress_bar(job.max_outer, progress) if shown else contextlib.nullcontext() as bar:
            advance = lambda carry, count: program(_advance, carry, grid, count)
            carry = drive(advance, carry, [bar] if bar else [])
        return carry if _checks.is_traced(carry) else jax.device_get(carry)

    rounds = map(run_round, tiles.step_index, tiles.seed_index)
    result = finish(jax.tree.map(tiles.gather, *rounds))
    return SweepResult(**vars(dataclasses.replace(result, _carry=None)), step_sizes=steps)


def _step_sizes(step_sizes: Any, params: Tree) -> Any:
    xp: Any = jnp if _checks.is_traced(step_sizes) else np
    steps = xp.asarray(step_sizes, _trees.scalar_dtype(params))
    if steps.ndim != 1 or steps.size == 0:
        raise ValueError(f"step_sizes must be a list of one or more numbers, got {step_sizes!r}")
    if xp is np:
        for step in steps:
            _checks.non_negative("step_sizes", step)
    return steps


def _keys(seeds: Any) -> Any:
    if isinstance(seeds, int | np.integer):
        seeds = range(_checks.count("seeds", seeds))
    if not hasattr(seeds, "__len__") or len(seeds) == 0:
        raise ValueError(f"seeds must be a count, or a list of seeds or keys, got {seeds!r}")
    keys = [_random.key_data(seed) for seed in seeds]
    return jnp.stack(keys) if _checks.is_traced(keys) else np.stack(keys)


def _lane(job: Job, step: jax.Array) -> Job:
    return dataclasses.replace(job, optimizer=job.optimizer.at(step))


def _lane_size(setup: tuple[Job, Any], _: None, step: Any, key: Any, params: Tree) -> jax.Array:
    """A lane's memory in kilobytes, as the length of an empty array: known once traced."""
    job = _lane(setup[0], step)
    carry = jax.eval_shape(functools.partial(start, job, None), params, key, 0.0)
    held = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(carry))
    made = chunks.activation_bytes(job.objective.mean_loss, params, job.objective.data)
    return jnp.zeros((0, 1 + (_CARRY_COPIES * held + min(made, chunks.ACTIVATION_BYTES)) // 1024))


def _over_grid(setup: tuple[Job, Any], run: Any, grid: Tree, carry: Any, *shared: Any) -> Carry:
    """Maps `run(job, key, carry, *shared)` over groups and lanes, and the groups over devices."""
    job, mesh = setup

    parts = skeletons.split(job)

    def local(grid: Tree, carry: Any, numbers: Tree, shared: Tree) -> Carry:
        seen = parts.skeleton.join(numbers)
        one: Any = lambda step, key, carry: run(_lane(seen, step), key, carry, *shared)
        return jax.vmap(jax.vmap(one, (0, None, 0)))(*grid, carry)

    mapped: Any = local
    if mesh is not None:
        lanes = P(mesh.axis_names)
        specs = (lanes, lanes, P(), P())
        mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=lanes, check_vma=False)
    return mapped(grid, carry, parts.numbers, shared)


def _start(setup: tuple[Job, Any], _: None, grid: Tree, params: Tree, tol: Any) -> Carry:
    run = lambda job, key, _, params, tol: start(job, None, params, key, tol)
    return _over_grid(setup, run, grid, None, params, tol)


def _advance(setup: tuple[Job, Any], carry: Carry, grid: Tree, count: Any) -> Carry:
    run = lambda job, key, carry, count: loops.advance(job, carry, count, key)
    return _over_grid(setup, run, grid, carry, count)
