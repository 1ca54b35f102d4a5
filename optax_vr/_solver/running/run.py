"""Takes one job from its start, or from where it was left, to its result."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np

from optax_vr._solver.compiling.programs import Program, stages
from optax_vr._solver.curvature.sizes import CALLING
from optax_vr._solver.data.compiled import CompiledKernels, StreamedKernels
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.sources import Source
from optax_vr._solver.default.auto import Auto
from optax_vr._solver.diagnosis import causes, means, second_run
from optax_vr._solver.job.job import Job, Plan
from optax_vr._solver.job.plain import Plain
from optax_vr._solver.results.finish import finish
from optax_vr._solver.results.result import Result, Status
from optax_vr._solver.running import loop, slices
from optax_vr._solver.running.backends import Backend, backend_for, whole_steps
from optax_vr._solver.running.stopping import Run
from optax_vr._solver.running.streaming import StreamedLoops
from optax_vr._solver.running.watching import Callback, Watcher, calling, progress_bar
from optax_vr._solver.storage.checkpoints import Checkpoints
from optax_vr._solver.storage.names import Saved, saved_run
from optax_vr._solver.storage.resume import restored
from optax_vr._solver.utils import threads
from optax_vr._src.runner import metrics
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import checks, random
from optax_vr._src.utils.types import Array, Count, Key, Params, PathLike, Point, Scalar, Tree


def _traced(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function(backend, plan, *args)` as one program, given a job and its plan."""
    local = lambda job, plan, *args: function(backend_for(job), plan, *args)
    return lambda owner, *args: owner[0].per_device(local, owner[1], *args)


def _advance(backend: Backend, plan: Plan, run: Run, until: Count) -> Run:
    return loop.advance(backend, plan, run, until, run.carry.key)


def _look_again(backend: Backend, plan: Plan, carry: Carry) -> Run:
    return loop.first_look(backend, plan, carry, resumed=True)


_PROGRAMS = {
    f: _traced(f) for f in (loop.start, loop.first_look, loop.reevaluated, _look_again, _advance)
}
_SHORT_LOOP = 30 * CALLING  # the host's work would add a tenth or more to a shorter one


def _runs_in_slices(job: Job, carry: Carry, kernels: CompiledKernels) -> bool:
    """Whether short loops run back to back in one program. With a `tol` the host decides little."""
    on_one_device = type(job.objective) is Objective and job.objective.shards is None
    if not (on_one_device and stages()) or isinstance(job.optimizer.outline, Auto):
        return False
    time = slices.LOOP_PASSES * kernels.sizes.rows * kernels.sizes.row_time
    return bool(carry.rtol == 0 and time < _SHORT_LOOP)


def _in_slices(job: Job, plan: Plan, watched: bool) -> Callable[[Run, Count], Run]:
    bare = dataclasses.replace(plan, entries=0, default_tol=False, metric=None, patience=None)
    program, sliced = functools.partial(Program((job, bare)), _PROGRAMS[_advance]), slices.Slices()

    def advance(run: Run, until: Count) -> Run:
        until = until if watched or plan.metric is not None else loop.UNBOUNDED
        new = sliced(program, run, int(until))
        new = slices.with_room(new, plan.room(new.carry.outer))
        recorded = new.carry.outer > run.carry.outer
        return new._replace(carry=metrics.entered(plan, new.carry)) if recorded else new

    return advance


def drive(
    advance: Callable[[Run, Count], Run], plan: Plan, run: Run, watchers: Sequence[Watcher]
) -> Run:
    """Advances to the end, a loop at a time, and shows the watchers the run after each."""
    while run.running or run.due:
        if plan.grows:
            run = slices.with_room(run, plan.room(run.carry.outer))
        run = advance(run, np.int32(int(run.carry.loops_opened) + 1))
        for watch in watchers:
            run = watch(run) or run
    return run


def _host_kernels(job: Job, source: Source | None) -> CompiledKernels | None:
    """Processes that share a mesh must all take the same branches, so they decide on devices."""
    if not checks.at_top_level() or job.spans_processes:
        return None
    return CompiledKernels(job) if source is None else StreamedKernels(job, source)


def _caller(
    job: Job, plan: Plan, kernels: CompiledKernels | None, source: Source | None
) -> Callable[..., Tree]:
    """Calls a function of the loop: on the host if there are kernels, and else as one program."""
    if kernels is None:
        program = Program((job, plan))
        return lambda function, *args: program(_PROGRAMS[function], *args)
    if source is not None and isinstance(kernels, StreamedKernels):
        backend: Backend = whole_steps(job, kernels) or StreamedLoops(job, kernels, source)
    else:
        backend = backend_for(job, kernels)
    return lambda function, *args: function(backend, plan, *args)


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


def _on_a_plateau(result: Result, plateau: Array) -> Result:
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
    x = job.layout.ravel(params)
    call = _caller(job, plan, kernels := _host_kernels(job, source), source)
    carry = fresh = call(loop.start, x, key if traced else np.asarray(key), tol)

    def resumed(saved: Saved, what: str) -> Carry:
        carry = job.working(restored(job.stored(fresh), saved, what, plan), fresh)
        return call(loop.reevaluated, carry, fresh)

    if resume is not None:
        carry = resumed(saved_run(resume._carry), "this result")
    with contextlib.ExitStack() as stack:
        watchers: list[Watcher] = []
        if source is not None and plan.default_tol and not isinstance(job.optimizer.outline, Plain):
            watchers.append(functools.partial(causes.ended_if_rows_vary, source))
        if checkpoint is not None:
            folder = stack.enter_context(contextlib.closing(Checkpoints(checkpoint)))
            if (saved := folder.load()) is not None:
                if resume is not None:
                    raise ValueError(
                        f"give resume or a folder with a checkpoint ({checkpoint}), not both"
                    )
                carry = resumed(saved, str(folder.folder))
            due = lambda run: (
                int(run.carry.loops_opened) % every == 0 or not (run.running or run.due)
            )
            watchers.append(lambda run: folder.save(job.stored(run.carry)) if due(run) else None)
        first = call(loop.first_look if carry is fresh else _look_again, carry)
        if traced:
            last = call(_advance, first, loop.UNBOUNDED)
            return _on_a_plateau(finish(job, plan, last.carry), last.degenerate)
        so_far = functools.partial(finish, job, dataclasses.replace(plan, patience=None))
        told = [] if callback is None else [calling(callback, so_far, first)]
        if told:  # a checkpoint is saved before the callback can raise, and after it has said stop
            watchers += told + watchers
        if progress:
            watchers.append(stack.enter_context(progress_bar(int(plan.max_outer), progress)))
        if kernels is not None and _runs_in_slices(job, carry, kernels):
            last = drive(_in_slices(job, plan, bool(watchers)), plan, first, watchers)
        else:
            last = drive(functools.partial(call, _advance), plan, first, watchers)

    carry = shown = last.carry
    if int(carry.status) == Status.NONFINITE:
        _name_nan_gradients(job, last.point)
    if repeats and not (source and source.varies) and second_run.may_repeat(plan, carry):
        options: dict[str, Tree] = {
            "key": carry.key,
            "tol": None,
            "source": source,
            "repeats": False,
        }
        again = functools.partial(run, progress=progress, **options)
        bare = dataclasses.replace(plan, metric=None, patience=None)
        if not last.degenerate:
            shown = second_run.in_double(job, bare, carry, functools.partial(again, params=params))
        lost = last.degenerate or second_run.has_run_off(x, carry.answer)
        if lost and second_run.may_repeat(plan, shown):
            shown = second_run.disturbed(job, x, shown, functools.partial(again, job, bare))
        shown = shown if shown is carry else metrics.entered(plan, shown)
        for watch in told:
            watch(last._replace(carry=shown))
    result = _on_a_plateau(finish(job, plan, shown), last.degenerate)
    if repeats:
        means.warn_of_a_sum(job, x, result)
    return result if shown is carry else dataclasses.replace(result, _carry=job.stored(carry))
