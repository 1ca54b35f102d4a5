"""Runs one job's settings by seeds, in as many rounds as the devices need."""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from optax_vr._solver.compiling import overlap, splitting
from optax_vr._solver.compiling.programs import Program, stages
from optax_vr._solver.curvature.sizes import COMPILING, LOOP_PASSES
from optax_vr._solver.job.job import Job, Setting
from optax_vr._solver.kernels.compiled import CompiledKernels
from optax_vr._solver.results.finish import finish
from optax_vr._solver.results.result import Result
from optax_vr._solver.running.diagnosis import means
from optax_vr._solver.running.rule import GainRule
from optax_vr._solver.running.watching import progress_bar
from optax_vr._solver.sweeps import cores, lanes, tiling
from optax_vr._solver.utils.threads import one_blas_thread
from optax_vr._src.runner import drivers
from optax_vr._src.runner.carry import UNBOUNDED, Carry, Plan, Run
from optax_vr._src.runner.drivers import FIRST_ROOM
from optax_vr._src.runner.sweep import Lanes, Narrowing
from optax_vr._src.utils import checks, devices, memory
from optax_vr._src.utils.types import Array, Params, Scalar, Tree

_KERNELS = 5  # A narrower program takes about as long to compile as so many kernels.


def devices_for(given: Sequence[jax.Device] | None, inputs: Tree) -> list[jax.Device] | None:
    """Those that the lanes may use. None leaves that to the caller's program or mesh."""
    if given or not checks.at_top_level() or not jax.sharding.get_abstract_mesh().empty:
        return list(given) if given else None
    committed = devices.committed_to(inputs)
    return devices.available() if committed is None else [committed]


def place_of(used: Sequence[jax.Device] | None) -> jax.Device | Mesh | None:
    if used is None:
        return None
    return used[0] if len(used) == 1 else Mesh(np.array(used), ("lanes",))


def run(
    job: Job,
    plan: Plan,
    starts: Sequence[Params],
    settings: Setting,
    keys: Array,
    tol: Scalar | None,
    *,
    progress: bool | str,
    wanted: Sequence[jax.Device] | None,
    max_lanes: int | None,
) -> Result:
    """There is a start for each key, or one for all. The result's axes are (setting, seed)."""
    traced, count = not checks.at_top_level(), len(settings.number)
    vectors = list(map(job.layout.ravel, starts))
    xs = checks.array_module(vectors).stack(vectors)
    placed = job
    alone = _must_run_alone(job, plan, devices.current())
    used, mesh = _placement(wanted, 1 if alone else count * len(keys), traced)
    if mesh is not None or (traced and wanted):
        everywhere = used[0] if mesh is None else NamedSharding(mesh, P())
        given = splitting.split((job.objective.data, job.objective.args, job.penalty, plan))
        data, args, penalty, there = jax.device_put(given, everywhere).join()
        objective = dataclasses.replace(job.objective, data=data, args=args)
        placed = dataclasses.replace(job, objective=objective, penalty=penalty)
        plan = dataclasses.replace(plan, metric=there.metric)
    roomy = plan if traced else dataclasses.replace(plan, entries=FIRST_ROOM)
    program = Program(lanes.Sweep(placed, roomy, mesh, checks=traced), job.offer.effort)
    setting = lambda index: jax.tree.map(operator.itemgetter(index), settings)
    if max_lanes is None:
        kilobytes = program.shapes(lanes.lane_size, setting(0), keys[0], xs[0]).shape[1]
        max_lanes = max(1, memory.budget(used[0], len(used)) // (1024 * kilobytes))
    max_lanes, threads = checks.count("max_lanes", max_lanes), 1
    if mesh is None and devices.on_cpu() and stages() and not alone:
        threads = cores.threads_for(count, len(keys), max_lanes)
    shares = len(used) * threads
    tiles = tiling.tile(count, len(keys), shares, max_lanes // threads)
    at_once = functools.partial(program, lanes.advance)
    advance = cores.Threads(program, threads) if threads > 1 else at_once

    @functools.cache
    def rule_at(number: int) -> GainRule:
        return GainRule(CompiledKernels(placed.at(setting(number))), plan)

    def check(own: Setting, run: Run) -> Run:
        return rule_at(int(own.number)).check(run)

    def run_round(setting_index: np.ndarray, seed_index: np.ndarray) -> Carry:
        grid = Lanes(setting(setting_index), keys[seed_index])
        own = np.broadcast_to(seed_index[:, None] % len(xs), setting_index.shape)
        runs = program(lanes.begin, grid, xs[own], tol)
        if traced:
            return at_once(grid, runs, UNBOUNDED).carry
        bar = progress_bar(int(plan.max_outer), progress) if progress else contextlib.nullcontext()
        with bar as watch, np.errstate(all="ignore"), one_blas_thread():
            repays = functools.partial(_repays_compiling, job, plan)
            narrowing = Narrowing(advance, check, repays, [watch] if watch else [], shares)
            runs = narrowing.finished(grid, drivers.with_flags_fetched(runs))
        carry = devices.fetched(runs.carry)
        return carry.with_room(plan.entries_shown(carry.outer))

    rounds = list(map(run_round, tiles.step_index, tiles.seed_index))
    longest = max(carry.history.shape[-2] for carry in rounds)
    rounds = [carry.with_room(longest) for carry in rounds]
    result = finish(job, plan, jax.tree.map(tiles.gather, *rounds))
    if not traced:
        means.warn_of_a_sum(placed, xs[0], result)
    return dataclasses.replace(result, _carry=None)


def _repays_compiling(job: Job, plan: Plan, dropped: int, loops: int) -> bool:
    """Whether it pays to leave out so many lanes, if the others go on to the end of the budget."""
    sizes, passes = job.flat_objective.sizes, dropped * LOOP_PASSES * (int(plan.max_outer) - loops)
    return passes * sizes.rows * sizes.row_time > _KERNELS * COMPILING


def _must_run_alone(job: Job, plan: Plan, device: jax.Device) -> bool:
    jaxprs = splitting.split((job, plan)).structure.jaxprs
    return device.platform == "cpu" and any(map(overlap.calls_lapack, jaxprs))


def _placement(
    wanted: Sequence[jax.Device] | None, count: int, traced: bool
) -> tuple[list[jax.Device], Mesh | None]:
    """The devices to use, and their mesh if they are several."""
    if not jax.sharding.get_abstract_mesh().empty:
        if traced:
            return [devices.current()], None
        mesh = jax.sharding.get_mesh()
        if mesh.is_multi_process or (wanted and set(wanted) != set(mesh.devices.flat)):
            raise ValueError(
                "under jax.set_mesh, sweep runs on the devices of that mesh, which must be this "
                "process's; to use others, call it inside `with jax.set_mesh(None):`"
            )
        return list(mesh.devices.flat), mesh
    used = list(wanted or [devices.current()])[:count]
    return used, Mesh(np.array(used), ("lanes",)) if len(used) > 1 else None
