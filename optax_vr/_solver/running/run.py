"""Takes one job from its start, or from where it was left, to its result."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np

from optax_vr._solver.compiling.programs import Program, stages
from optax_vr._solver.curvature.sizes import CALLING, LOOP_PASSES
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.sources import Source
from optax_vr._solver.job.job import Job
from optax_vr._solver.results.finish import finish
from optax_vr._solver.results.result import Result
from optax_vr._solver.running.diagnosis import causes, means, second_run
from optax_vr._solver.running.rule import on_a_plateau, runner_on
from optax_vr._solver.running.runners import host_backend, traced_runner
from optax_vr._solver.running.watching import Callback, calling, progress_bar
from optax_vr._solver.storage.checkpoints import Checkpoints
from optax_vr._solver.storage.names import Saved, saved_run
from optax_vr._solver.storage.reevaluation import reevaluated
from optax_vr._solver.storage.resume import restored
from optax_vr._solver.utils import threads
from optax_vr._src.parts import axes
from optax_vr._src.runner import drivers, metrics
from optax_vr._src.runner.carry import UNBOUNDED, Carry, Plan, Run
from optax_vr._src.runner.drivers import Watcher
from optax_vr._src.runner.outer import Runner
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks, devices, random
from optax_vr._src.utils.types import Array, Count, Key, Params, PathLike, Point, Scalar, Tree

_SHORT_LOOP = 30 * CALLING  # The host's work would add a tenth or more to a shorter loop.


@functools.cache
def _as_program(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function(runner, *args)` as a function of a job with its plan."""

    def on_device(job: Job, plan: Plan, *args: Tree) -> Tree:
        return function(traced_runner(job, plan), *args)

    return lambda owner, *args: owner[0].per_device(on_device, owner[1], *args)


def _look_again(runner: Runner, carry: Carry) -> Run:
    return runner.first_look(carry, resumed=True)


def _advance_to_a_check(runner: Runner, run: Run, until: Count) -> Run:
    return runner.advance(run, until, checks=False)


def _runs_in_slices(job: Job) -> bool:
    """Whether the loops run back to back in one program. On a CPU, only short ones gain by it."""
    if type(job.objective) is not Objective or not stages():
        return False
    sizes = job.flat_objective.sizes
    short = LOOP_PASSES * sizes.rows * sizes.row_time < _SHORT_LOOP
    return not devices.on_cpu() or (short and job.objective.shards is None and job.offer.in_slices)


def _on_host(run: Run) -> Run:
    """But for the method's state, which may be large, and which the host does not read."""
    state, run = run.carry.state, run._replace(carry=run.carry._replace(state=None))
    run = devices.fetched(run)
    return run._replace(carry=run.carry._replace(state=state, history=np.array(run.carry.history)))


class _Driver:
    """Calls the parts of a job's runner: on the host, or else each as one program.

    Processes that share a mesh must all take the same branches, so they decide on their devices.
    """

    def __init__(self, job: Job, plan: Plan, source: Source | None) -> None:
        self.job, self.plan = job, plan
        on_host = checks.at_top_level() and not job.spans_processes
        self.runner = runner_on(host_backend(job, source), plan) if on_host else None

    @functools.cached_property
    def _program(self) -> Program:
        return Program((self.job, self.plan))

    def call(self, function: Callable[..., Tree], *args: Tree) -> Tree:
        if self.runner is None:
            return self._program(_as_program(function), *args)
        return function(self.runner, *args)

    def to_the_end(self, run: Run, watchers: Sequence[Watcher], every_loop: bool) -> Run:
        """`every_loop` says that a watcher must not miss any."""
        one_loop = drivers.Pace(most=1)
        if self.runner is None:
            advance = functools.partial(self.call, Runner.advance)
            return _on_host(drivers.in_slices(advance, run, watchers=watchers, pace=one_loop))
        if not _runs_in_slices(self.job):
            return drivers.on_host(self.runner, run, watchers)
        if self.plan.metric is not None:
            watchers = [_entering_metric(self.plan, run), *watchers]
        plan = dataclasses.replace(self.plan, entries=0, metric=None, patience=None)
        advance = functools.partial(Program((self.job, plan)), _as_program(_advance_to_a_check))
        pace = one_loop if every_loop or self.plan.metric is not None else None
        last = drivers.in_slices(advance, run, check=self._checked, watchers=watchers, pace=pace)
        return _on_host(last)

    def _checked(self, run: Run) -> Run:
        assert self.runner is not None
        return self.runner.rule.check(_on_host(run))


def _entering_metric(plan: Plan, first: Run) -> Watcher:
    """Outside `jit` the metric may be any Python, so the host takes it after each loop."""
    entered = int(first.carry.outer)

    def watch(run: Run) -> Run:
        nonlocal entered
        if int(run.carry.outer) == entered:
            return run
        entered, run = int(run.carry.outer), _on_host(run)
        return run._replace(carry=metrics.entered(plan, run.carry))

    return watch


def _saving(job: Job, folder: Checkpoints, every: int) -> Watcher:
    def watch(run: Run) -> None:
        if int(run.carry.loops_opened) % every == 0 or not (run.running or run.due):
            folder.save(job.stored(run.carry))

    return watch


def _name_nan_gradients(job: Job, point: Point) -> None:
    leaves = jax.tree.leaves_with_path(job.layout.unravel(np.asarray(point.grad), wide=True))
    names = [
        f"params{jax.tree_util.keystr(path)}" for path, x in leaves if not np.isfinite(x).all()
    ]
    if names and np.isfinite(np.asarray(point.value)):
        warnings.warn(
            f"the loss is finite, but its gradient in {', '.join(names[:5])} is not. A norm or a "
            "root at zero does that, and so does a NaN on the unused side of jnp.where",
            stacklevel=6,
        )


def _result(job: Job, plan: Plan, carry: Carry, plateau: Array) -> Result:
    result = finish(job, plan, carry)
    return dataclasses.replace(result, _causes=result._causes._replace(plateau=plateau))


@np.errstate(all="ignore")
@threads.one_blas_thread()
def run(
    job: Job,
    plan: Plan,
    params: Params,
    key: Key | None,
    tol: Scalar | None,
    *,
    progress: bool | str = False,
    source: Source | None = None,
    resume: Result | None = None,
    checkpoint: PathLike | None = None,
    every: int = 1,
    callback: Callback | None = None,
    repeats: bool = True,
) -> Result:
    traced, key = not checks.at_top_level(), random.key_data(0 if key is None else key)
    if traced and not (source is None and checkpoint is None and callback is None):
        raise TypeError(
            "streamed data, checkpoints and callbacks need the host; "
            "call solve outside jit, vmap and grad"
        )
    x, driver = job.layout.ravel(axes.retyped(params)), _Driver(job, plan, source)
    carry = fresh = driver.call(Runner.start, x, key if traced else np.asarray(key), tol)

    def resumed(saved: Saved, what: str) -> Carry:
        carry = job.working(restored(job.stored(fresh), saved, what, plan), fresh)
        return driver.call(reevaluated, carry, fresh)

    if resume is not None:
        carry = resumed(saved_run(resume._carry), "this result")
    with contextlib.ExitStack() as stack:
        watchers: list[Watcher] = []
        if source is not None and plan.default_tol and job.about.name != "optax":
            watchers.append(functools.partial(causes.ended_if_rows_vary, source))
        if checkpoint is not None:
            folder = stack.enter_context(contextlib.closing(Checkpoints(checkpoint)))
            saved = folder.load()
            if saved is not None and resume is not None:
                raise ValueError(
                    f"give resume or a folder with a checkpoint ({checkpoint}), not both"
                )
            carry = carry if saved is None else resumed(saved, str(folder.folder))
            watchers.append(_saving(job, folder, every))
        first = driver.call(Runner.first_look if carry is fresh else _look_again, carry)
        if traced:
            last = driver.call(Runner.advance, first, UNBOUNDED)
            return _result(job, plan, last.carry, on_a_plateau(last))
        so_far = functools.partial(finish, job, dataclasses.replace(plan, patience=None))
        told = [] if callback is None else [calling(callback, so_far, first)]
        if told:  # A checkpoint is saved before the callback can raise, and after it has said stop.
            watchers += told + watchers
        every_loop = bool(watchers)
        if progress:
            watchers.append(stack.enter_context(progress_bar(int(plan.max_outer), progress)))
        last = driver.to_the_end(first, watchers, every_loop)

    carry = shown = last.carry
    plateau = on_a_plateau(last)
    if int(carry.status) == Status.NONFINITE:
        _name_nan_gradients(job, last.point)
    if repeats and not (source and source.varies) and second_run.may_repeat(plan, carry):
        again = functools.partial(
            run, key=carry.key, tol=None, progress=progress, source=source, repeats=False
        )
        if not plateau:
            bare = second_run.plan_of_repeats(plan, carry)
            shown = second_run.in_double(job, bare, carry, functools.partial(again, params=params))
        lost = plateau or second_run.has_run_off(x, carry.answer)
        if lost and second_run.may_repeat(plan, shown):
            bare = second_run.plan_of_repeats(plan, shown, second_run.RESTARTS)
            shown = second_run.disturbed(job, x, shown, functools.partial(again, job, bare))
        shown = shown if shown is carry else metrics.entered(plan, shown)
        for watch in told:
            watch(last._replace(carry=shown))
    result = _result(job, plan, shown, plateau)
    if repeats:
        means.warn_of_a_sum(job, x, result)
    return result if shown is carry else dataclasses.replace(result, _carry=job.stored(carry))
