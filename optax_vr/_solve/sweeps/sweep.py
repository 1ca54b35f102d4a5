"""Runs step sizes by seeds in one program."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.typing import ArrayLike

from optax_vr._compiling import splitting
from optax_vr._compiling.programs import Program, stages
from optax_vr._core import checks, random, trees
from optax_vr._core.types import Array, Data, Key, Loss, Params, Scalar, Tree
from optax_vr._implicit import solution
from optax_vr._job.carry import Carry
from optax_vr._job.finish import finish
from optax_vr._job.job import Job, Plan
from optax_vr._job.recipes import Recipe
from optax_vr._job.result import Result, SweepResult
from optax_vr._job.trainable import frozen_leaves, whole
from optax_vr._kernels import extras, sources
from optax_vr._kernels.compiled import CompiledKernels
from optax_vr._methods.default.auto import Auto
from optax_vr._proximal.operators import Proximal
from optax_vr._proximal.penalties import as_penalty
from optax_vr._solve import arguments, loop, stopping
from optax_vr._solve.progress import progress_bar
from optax_vr._solve.sweeps import cores, lanes, slices, tiling

GRID = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)


def sweep(
    loss: Loss,
    params: Params,
    data: Data,
    method: Callable[[Scalar], optax.GradientTransformation],
    step_sizes: ArrayLike = GRID,
    *,
    args: tuple[Tree, ...] = (),
    has_aux: bool = False,
    trainable: Tree = None,
    seeds: int | Sequence[Key] = 5,
    batch_size: int | None = None,
    max_outer: int = 50,
    tol: Scalar | None = None,
    sampling: str = "shuffle",
    output: str = "last",
    l1: Tree = None,
    penalty: Proximal | None = None,
    progress: bool | str = False,
    devices: Sequence[jax.Device] | None = None,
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
    arguments.check_problem(loss, sampling)
    frozen = frozen_leaves(trainable, params)
    if not callable(method):
        raise TypeError(
            "method must be a function from a step size to a transformation, "
            "such as vr.svrg, not the transformation itself"
        )
    if sources.is_source(data):
        raise TypeError("sweep needs data in memory; for a source of batches, call solve")
    objective = arguments.in_memory(loss, data, batch_size, sampling)
    job, params, held, objective, with_aux = arguments.make_problem(
        objective, params, method, as_penalty(l1, penalty), args, has_aux, frozen, swept=True
    )
    job.optimizer.order.check(stacklevel=2)
    steps, keys, tol = _step_sizes(step_sizes, params), _keys(seeds), arguments.check_tolerance(tol)
    plan = arguments.make_plan(job, max_outer, tol, output, Recipe())
    runs = functools.partial(
        _run, plan=plan, progress=progress, wanted=devices, max_lanes=max_lanes
    )
    result = solution.underived(runs, job, params=params, steps=steps, keys=keys, tol=tol)
    result = solution.in_lanes(dataclasses.replace(job, objective=objective), steps, result)
    if has_aux:
        aux = lambda params: extras.aux_of(with_aux, params, objective.args)(objective.data)
        found = extras.over_lanes(aux, result.params, np.shape(result.status))
        result = dataclasses.replace(result, aux=found)
    return SweepResult(**vars(whole(result, held)), step_sizes=steps)


def _run(
    job: Job,
    params: Params,
    steps: Array,
    keys: Array,
    tol: Scalar | None,
    *,
    plan: Plan,
    progress: bool | str,
    wanted: Sequence[jax.Device] | None,
    max_lanes: int | None,
) -> Result:
    traced, x = not checks.at_top_level(), job.layout.ravel(params)
    placed = job = arguments.with_mean_checked(job, x)
    devices, mesh = _placement(wanted, len(steps) * len(keys), traced)
    if mesh is not None or devices != jax.local_devices()[:1]:
        everywhere = devices[0] if mesh is None else NamedSharding(mesh, P())
        given = splitting.split((job.objective.data, job.objective.args, job.penalty))
        data, args, penalty = jax.device_put(given, everywhere).join()
        objective = dataclasses.replace(job.objective, data=data, args=args)
        placed = dataclasses.replace(job, objective=objective, penalty=penalty)
    roomy = plan if traced else dataclasses.replace(plan, entries=slices.FIRST_ROOM)
    quickly = isinstance(job.optimizer.outline, Auto)
    program = Program(lanes.Sweep(placed, roomy, mesh, checks=traced), quickly)
    if max_lanes is None:
        kilobytes = program.shapes(lanes.lane_size, steps[0], keys[0], x).shape[1]
        max_lanes = max(1, tiling.memory_budget(devices[0], len(devices)) // (1024 * kilobytes))
    max_lanes, threads = checks.count("max_lanes", max_lanes), 1
    if mesh is None and devices[0].platform == "cpu" and stages():
        threads = cores.threads_for(len(steps), len(keys), max_lanes)
    tiles = tiling.tile(len(steps), len(keys), len(devices) * threads, max_lanes // threads)
    at_once = functools.partial(program, lanes.advance)
    compiled = cores.Threads(program, threads) if threads > 1 else at_once
    kernels_at = functools.cache(lambda step: CompiledKernels(placed.at(np.asarray(step))))

    def run_round(step_index: np.ndarray, seed_index: np.ndarray) -> Carry:
        grid = (steps[step_index], keys[seed_index])
        runs = program(lanes.begin, grid, x, tol)
        if traced:
            return at_once(runs, grid, loop.UNBOUNDED).carry
        advance = lambda runs, until: compiled(runs, grid, until)
        check = lambda lane, run: stopping.check(plan, kernels_at(grid[0][lane]), run)
        bar = progress_bar(int(plan.max_outer), progress) if progress else contextlib.nullcontext()
        with bar as watch:
            return slices.drive(advance, check, runs, plan.max_outer, watch)

    rounds = map(run_round, tiles.step_index, tiles.seed_index)
    result = finish(job, jax.tree.map(tiles.gather, *rounds))
    if not traced:
        arguments.warn_of_a_sum(placed, x, result)
    return dataclasses.replace(result, _carry=None)


def _placement(
    wanted: Sequence[jax.Device] | None, count: int, traced: bool
) -> tuple[list[jax.Device], Mesh | None]:
    """The devices to use, and their mesh if they are several."""
    if not jax.sharding.get_abstract_mesh().empty:
        if traced:
            return jax.local_devices()[:1], None
        mesh = jax.sharding.get_mesh()
        if mesh.is_multi_process or (wanted and set(wanted) != set(mesh.devices.flat)):
            raise ValueError(
                "under jax.set_mesh, sweep runs on the devices of that mesh, which must be this "
                "process's; to use others, call it inside `with jax.set_mesh(None):`"
            )
        return list(mesh.devices.flat), mesh
    devices = list(wanted or jax.local_devices()[: 1 if traced else None])[:count]
    return devices, Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None


def _step_sizes(step_sizes: ArrayLike, params: Params) -> Array:
    xp = checks.array_module(step_sizes)
    steps = xp.asarray(step_sizes, trees.scalar_dtype(params))
    if steps.ndim != 1 or steps.size == 0:
        raise ValueError(f"step_sizes must be a list of one or more numbers, got {step_sizes!r}")
    if xp is np:
        for step in steps:
            checks.non_negative("step_sizes", step)
    return steps


def _keys(seeds: int | Sequence[Key]) -> Array:
    if isinstance(seeds, int | np.integer):
        seeds = range(checks.count("seeds", seeds))
    if not hasattr(seeds, "__len__") or len(seeds) == 0:
        raise ValueError(f"seeds must be a count, or a list of seeds or keys, got {seeds!r}")
    keys = [random.key_data(seed) for seed in seeds]
    return jnp.stack(keys) if checks.is_traced(keys) else np.stack(keys)
