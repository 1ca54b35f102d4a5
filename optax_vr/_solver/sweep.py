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

from optax_vr._compiling import skeletons
from optax_vr._compiling.programs import Program
from optax_vr._core import checks, random, trees
from optax_vr._core.trees import Tree
from optax_vr._data import chunks, sharding, sources
from optax_vr._job.job import Carry, Job, start
from optax_vr._job.result import SweepResult
from optax_vr._loops import outer
from optax_vr._loops.judging import finish
from optax_vr._loops.outer import Held
from optax_vr._solver import arguments, tiling
from optax_vr._solver.host_loop import UNBOUNDED, answering, drive
from optax_vr._solver.progress import progress_bar
from optax_vr._stopping.rule import Answer, Question, answer_on_host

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
    traced = checks.is_traced((params, data, steps, keys, tol, l1, jnp.zeros(())))
    devices, mesh = _placement(devices, len(steps) * len(keys), traced)
    if mesh is not None or devices != jax.local_devices()[:1]:
        everywhere = devices[0] if mesh is None else NamedSharding(mesh, P())
        params, data, l1 = jax.device_put((params, objective.data, l1), everywhere)
        objective = dataclasses.replace(objective, data=data)
    job = arguments.make_job(objective, params, method, max_outer, output, l1, swept=True)
    job = dataclasses.replace(job, default_tol=tol is None)
    program = Program((job, mesh))
    if max_lanes is None:
        kilobytes = program(_InLane(_lane_size), None, steps[0], keys[0], params).shape[1]
        max_lanes = max(1, tiling.memory_budget(devices[0], len(devices)) // (1024 * kilobytes))
    tiles = tiling.tile(len(steps), len(keys), len(devices), checks.count("max_lanes", max_lanes))

    def run_round(step_index: np.ndarray, seed_index: np.ndarray) -> Carry:
        grid = (steps[step_index], keys[seed_index])
        carry, pause = program(_start, None, grid, params, tol)
        if program.traced or checks.is_traced(carry):
            return program(_advance, (carry, None), grid, UNBOUNDED, None)[0]

        def answer(lane: tuple[int, ...], asked: Question) -> Answer:
            call = lambda probe, *args: program(_InLane(probe), None, grid[0][lane], *args)
            return answer_on_host(job, asked, call)

        advance = lambda held, until, found: program(_advance, held, grid, until, found)
        with progress_bar(job.max_outer, progress) if progress else contextlib.nullcontext() as bar:
            return jax.device_get(
                drive(answering(advance, pause, answer), carry, [bar] if bar else [])
            )

    rounds = map(run_round, tiles.step_index, tiles.seed_index)
    result = finish(jax.tree.map(tiles.gather, *rounds))
    return SweepResult(**vars(dataclasses.replace(result, _carry=None)), step_sizes=steps)


def _placement(wanted: Sequence[Any] | None, lanes: int, traced: bool) -> tuple[list[Any], Any]:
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
    devices = list(wanted or jax.local_devices()[: 1 if traced else None])[:lanes]
    return devices, Mesh(np.array(devices), ("lanes",)) if len(devices) > 1 else None


def _step_sizes(step_sizes: Any, params: Tree) -> Any:
    xp: Any = jnp if checks.is_traced(step_sizes) else np
    steps = xp.asarray(step_sizes, trees.scalar_dtype(params))
    if steps.ndim != 1 or steps.size == 0:
        raise ValueError(f"step_sizes must be a list of one or more numbers, got {step_sizes!r}")
    if xp is np:
        for step in steps:
            checks.non_negative("step_sizes", step)
    return steps


def _keys(seeds: Any) -> Any:
    if isinstance(seeds, int | np.integer):
        seeds = range(checks.count("seeds", seeds))
    if not hasattr(seeds, "__len__") or len(seeds) == 0:
        raise ValueError(f"seeds must be a count, or a list of seeds or keys, got {seeds!r}")
    keys = [random.key_data(seed) for seed in seeds]
    return jnp.stack(keys) if checks.is_traced(keys) else np.stack(keys)


def _lane(job: Job, step: jax.Array) -> Job:
    return dataclasses.replace(job, optimizer=job.optimizer.at(step))


def _lane_size(job: Job, _: None, key: Any, params: Tree) -> jax.Array:
    """A lane's memory in kilobytes, as the length of an empty array: known once traced."""
    carry = jax.eval_shape(functools.partial(start, job, None), params, key, 0.0)
    held = sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(carry))
    made = chunks.activation_bytes(job.objective.mean_loss, params, job.objective.data)
    return jnp.zeros((0, 1 + (_CARRY_COPIES * held + min(made, chunks.ACTIVATION_BYTES)) // 1024))


def _over_grid(setup: tuple[Job, Any], run: Any, grid: Tree, carry: Any, *shared: Any) -> Held:
    """Maps `run(job, key, carry, *shared)` over groups and lanes, and the groups over devices."""
    job, mesh = setup

    parts = skeletons.split(job)

    def local(grid: Tree, carry: Any, numbers: Tree, shared: Tree) -> Held:
        seen = parts.skeleton.join(numbers)
        one: Any = lambda step, key, carry: run(_lane(seen, step), key, carry, *shared)
        return jax.vmap(jax.vmap(one, (0, None, 0)))(*grid, carry)

    args = (grid, carry, parts.numbers, shared)
    if mesh is None:
        return local(*args)
    lanes = P(mesh.axis_names)
    return sharding.mapped(local, mesh, (lanes, lanes, P(), P()), lanes, *args)


def _start(setup: tuple[Job, Any], _: None, grid: Tree, params: Tree, tol: Any) -> Held:
    begin = lambda job, key, _, params, tol: outer.begin(job, None, params, key, tol)
    return _over_grid(setup, begin, grid, None, params, tol)


def _advance(setup: tuple[Job, Any], held: Held, grid: Tree, until: Any, found: Any) -> Held:
    run = lambda job, key, own, until: outer.advance_or_pause(job, own[0], until, key, own[1])
    return _over_grid(setup, run, grid, (held, found), until)


@dataclasses.dataclass(frozen=True)
class _InLane:
    """Runs `function(job, None, *args)` for one step size."""

    function: Callable[..., Any]

    def __call__(self, setup: tuple[Job, Any], _: None, step: jax.Array, *args: Any) -> Any:
        parts, mesh = skeletons.split(setup[0]), setup[1]

        def run(numbers: Tree, step: jax.Array, args: Tree) -> Any:
            return self.function(_lane(parts.skeleton.join(numbers), step), None, *args)

        inputs = (parts.numbers, step, args)
        return (
            run(*inputs) if mesh is None else sharding.mapped(run, mesh, (P(),) * 3, P(), *inputs)
        )
