"""Runs settings by seeds in one program."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from optax_vr._solver import arguments
from optax_vr._solver import trainable as freezing
from optax_vr._solver.arguments import Prepared
from optax_vr._solver.data import extras, rows, sources
from optax_vr._solver.implicit import solution
from optax_vr._solver.job.job import Setting
from optax_vr._solver.results.result import Result
from optax_vr._solver.running.diagnosis import causes, means
from optax_vr._solver.sweeps import grids, rounds
from optax_vr._solver.sweeps.grids import Grid
from optax_vr._solver.sweeps.result import SweepResult
from optax_vr._src.parts import axes
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import as_penalty
from optax_vr._src.runner.carry import Plan
from optax_vr._src.runner.status import History
from optax_vr._src.utils import checks, memory, random, trees
from optax_vr._src.utils.devices import working_on
from optax_vr._src.utils.types import Data, Key, Loss, Params, Scalar, Tree, ValueFn

GRID = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0)


def sweep(
    loss: Loss,
    params: Params,
    data: Data,
    method: Callable[..., optax.GradientTransformation] | optax.GradientTransformation,
    step_sizes: ArrayLike | Mapping[str, Sequence[Tree]] = GRID,
    *,
    loss_grid: Mapping[str, Sequence[Tree]] | None = None,
    init: Callable[[jax.Array], Params] | None = None,
    metric: ValueFn | None = None,
    patience: int | None = None,
    args: tuple[Tree, ...] = (),
    has_aux: bool = False,
    trainable: Tree = None,
    seeds: int | Sequence[Key] = 5,
    batch_size: int | None = None,
    max_outer: int | None = None,
    max_passes: float | None = None,
    tol: Scalar | None = None,
    sampling: str = "shuffle",
    output: str = "last",
    l1: Tree = None,
    penalty: Proximal | None = None,
    progress: bool | str = False,
    devices: Sequence[jax.Device] | None = None,
    max_lanes: int | None = None,
) -> SweepResult:
    """Runs `solve` for every setting and seed, as the lanes of one vmapped program.

    Run (i, j) takes the steps of `solve(..., method(step_sizes[i]), key=seeds[j])` but for
    rounding, and likewise for more axes. A run that stalls is not repeated as `solve` would. A
    run that fails or stops leaves the others alone. Axes of floats are mapped. All other values,
    and floats that cannot be traced, are looped over, with a program for each. Arguments
    not listed are those of `solve`; the data must be in memory, and `metric` must be traceable.
    A sweep has at most a million runs.

    Args:
      method: a function that makes a transformation: `vr.svrg`, `optax.adam`, or a lambda. With
        `loss_grid` or `init` it may be a transformation, which then has no axis.
      step_sizes: values for its first argument, by default the paper's grid, 1e-3 to 100. Or a dict
        from its keywords to their values, each of which is an axis.
      loss_grid: the same for keywords of the loss.
      init: `init(key)` draws a start for each seed, from `jax.random.key(seed)`. `params` is None.
      seeds: a list of seeds or keys, or a count for the seeds 0, 1, ...
      max_outer: None is 50, unless `max_passes` is given.
      devices: those to spread the lanes over. None is the one that the arguments are committed
        to, or a default device that you have set; else all of this process's, or one under `jit`.
      max_lanes: the most lanes to run at once on a device. None goes by its memory.

    Returns:
      A `SweepResult` of NumPy arrays (JAX arrays under `jit`), with the seeds as the last axis.

    Examples:
      >>> loss = lambda p, batch, l2=0.0: jnp.mean((p - batch) ** 2) + l2 * p**2
      >>> runs = vr.sweep(loss, 0.0, jnp.arange(8.0), vr.svrg, [0.001, 0.3, 10.0], seeds=2)
      >>> runs.best(), runs.status.shape, runs[2, 0].status.name
      (0.3, (3, 2), 'DIVERGED')
      >>> axes = {"loss_grid": {"l2": [0.0, 1.0]}, "metric": lambda p: abs(p - 2)}
      >>> vr.sweep(loss, 0.0, jnp.arange(8.0), vr.svrg, {"learning_rate": [0.2]}, **axes).best()
      {'l2': 1.0, 'learning_rate': 0.2}
    """
    arguments.check_problem(loss, sampling)
    extras.check_args(args)
    if not callable(method):
        if step_sizes is not GRID or (loss_grid is None and init is None):
            raise TypeError(
                "method must be a function from a step size to a transformation, "
                "such as vr.svrg, not the transformation itself"
            )
        method, step_sizes = functools.partial(lambda same: same, method), {}
    if sources.is_source(data):
        raise TypeError("sweep needs data in memory; for a source of batches, call solve")
    data = axes.retyped(data)
    seeds, tol = grids.keys_of(seeds), arguments.check_tolerance(tol)
    count = grids.count_runs(step_sizes, loss_grid, seeds)
    grid = grids.read(loss, method, step_sizes, {} if loss_grid is None else loss_grid, args)
    keys, starts = grids.key_data(seeds), _starts(params, init, seeds)
    frozen = freezing.frozen_leaves(trainable, starts[0])
    dtype = trees.scalar_dtype(freezing.split(starts[0], frozen)[0])
    penalty = as_penalty(l1, penalty)
    budget = arguments.Budget(max_outer, max_passes, usual_loops=50)

    def problem(grid: Grid, fixed: dict[str, Tree]) -> Prepared:
        first, own, given = jax.tree.map(lambda x: x[0], grid.settings(dtype)), objective, args
        if grid.of_loss:
            own, given = dataclasses.replace(own, loss=grid.loss(loss, fixed)), (*args, first.loss)
        make, swept = grid.method(method, fixed), len(first.method)
        return arguments.make_problem(own, starts[0], make, penalty, given, has_aux, frozen, swept)

    wanted = rounds.devices_for(devices, (data, params, args))
    with working_on(rounds.place_of(wanted)):
        objective = arguments.in_memory(loss, data, batch_size, sampling)
        with rows.explaining_frames(data):
            grid, problems = _traced(grid, problem)
        settings, parts = grid.settings(dtype), []
        runs = functools.partial(rounds.run, progress=progress, wanted=wanted, max_lanes=max_lanes)
        for one in problems:
            one.job.optimizer.order.check(stacklevel=2)
        for one in problems:
            fitted, held = zip(*(freezing.split(x, one.held.keys()) for x in starts))
            if not all(jax.tree.all(jax.tree.map(_same, x, held[0])) for x in held[1:]):
                raise ValueError(
                    "init must give all seeds the same values in the leaves that are frozen"
                )
            plan = arguments.make_plan(one, budget, tol, output, metric, patience, True)
            _check_room(count, plan)
            given = {"starts": fitted, "settings": settings, "keys": keys, "tol": tol}
            run_job = functools.partial(solution.underived, runs, plan=plan, **given)
            examined = functools.partial(_examined, run_job, one, fitted, settings)
            result = solution.one_for_each_device(examined, (one.job, plan, given))
            parts.append(_completed(one, settings, result, has_aux))
    return grid.joined(parts, seeds, dtype)


def _examined(
    run_job: Callable[..., Result], problem: Prepared, starts: Sequence[Params], settings: Setting
) -> Result:
    result = means.run_as_written(run_job, problem.job, starts[0], settings=settings)
    return causes.with_faults_of_input(result, problem.objective, starts)


def _check_room(runs: int, plan: Plan) -> None:
    """The lanes run in rounds that fit, but the results of all of them are held at once."""
    numbers = plan.layout.size + (1 if plan.grows else plan.entries) * len(History._fields)
    needed, room = runs * numbers * plan.layout.dtype.itemsize, memory.host_budget()
    if needed > room:
        raise ValueError(
            f"the parameters and histories of these {runs:,} runs would take {needed / 1e9:.1f} "
            f"GB, and the limit is a quarter of the memory, {room / 1e9:.1f} GB; "
            "lower max_outer, or split the sweep"
        )


def _same(a: Tree, b: Tree) -> bool:
    return a is b or (not checks.is_traced((a, b)) and np.array_equal(a, b))


def _starts(
    params: Params, init: Callable[[jax.Array], Params] | None, seeds: Sequence[Key]
) -> list[Params]:
    if init is None:
        return [params]
    if params is not None or not callable(init):
        raise TypeError("init must be a function from a key to a start, and params then None")
    return [init(random.typed(seed)) for seed in seeds]


def _traced(
    grid: Grid, problem: Callable[[Grid, dict[str, Tree]], Prepared]
) -> tuple[Grid, list[Prepared]]:
    """An axis of floats that its function needs to know, as for an `if`, is looped over too."""
    every = lambda grid: [problem(grid, fixed) for fixed in grid.looped()]
    try:
        return grid, every(grid)
    except TypeError:
        known = {name for name in grid.mapped if not checks.is_traced(grid.axes[name])}
        if not known:
            raise
    mapped = grid.mapped - known
    for name in sorted(known):
        with contextlib.suppress(TypeError):
            trial = grid._replace(mapped=mapped | {name})
            problem(trial, next(trial.looped()))
            mapped = trial.mapped
    grid = grid._replace(mapped=mapped)
    return grid, every(grid)


def _completed(problem: Prepared, settings: Setting, result: Result, has_aux: bool) -> Result:
    """With derivatives, the loss's `aux` and the frozen leaves."""
    job = dataclasses.replace(problem.job, objective=problem.objective)
    result = solution.in_lanes(job, settings, result)
    if has_aux:

        def aux(lane: tuple[Params, Setting]) -> Tree:
            own = job.at(lane[1]).objective
            return extras.aux_of(problem.with_aux, lane[0], own.args)(own.data)

        shape = np.shape(result.status)
        each = lambda x: checks.array_module(x).broadcast_to(x[:, None], shape)
        found = extras.over_lanes(aux, (result.params, jax.tree.map(each, settings)), shape)
        result = dataclasses.replace(result, aux=found)
    return freezing.whole(result, problem.held)
