"""Takes one job from its start, or from where it was left, to its result."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from optax_vr._compiling.programs import Program
from optax_vr._core import checks, random, threads
from optax_vr._core.types import Count, Key, Params, Path, Scalar, Tree
from optax_vr._job.carry import Carry
from optax_vr._job.finish import finish
from optax_vr._job.job import Job, Plan
from optax_vr._job.result import Result
from optax_vr._kernels.compiled import CompiledKernels, StreamedKernels
from optax_vr._kernels.sources import Source
from optax_vr._solve import loop, second_run
from optax_vr._solve.backends import Backend, backend_for, whole_steps
from optax_vr._solve.progress import progress_bar
from optax_vr._solve.stopping import Run
from optax_vr._solve.streaming import StreamedLoops
from optax_vr._storage.checkpoints import Checkpoints
from optax_vr._storage.names import Saved, saved_run
from optax_vr._storage.resume import restored

Watcher = Callable[[Carry], None]


def _traced(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """`function(backend, plan, *args)` as one program, given a job and its plan."""
    local = lambda job, plan, *args: function(backend_for(job), plan, *args)
    return lambda owner, *args: owner[0].per_device(local, owner[1], *args)


def _advance(backend: Backend, plan: Plan, run: Run, until: Count) -> Run:
    return loop.advance(backend, plan, run, until, run.carry.key)


def _look_again(backend: Backend, plan: Plan, carry: Carry) -> Run:
    return loop.first_look(backend, plan, carry, resumed=True)


_PROGRAMS = {f: _traced(f) for f in (loop.start, loop.first_look, _look_again, _advance)}


def drive(
    advance: Callable[[Run, Count], Run], run: Run, watchers: Sequence[Watcher], every: int
) -> Carry:
    """Advances to the end, and shows the watchers the run after every so many loops."""
    with np.errstate(all="ignore"):
        while run.running or run.due:
            until = min(int(run.carry.loops_opened) + every, int(loop.UNBOUNDED))
            run = advance(run, np.int32(until if watchers else loop.UNBOUNDED))
            for watch in watchers:
                watch(run.carry)
    return run.carry


def _caller(job: Job, plan: Plan, source: Source | None) -> Callable[..., Tree]:
    """Calls a function of the loop: on the host if it can, and otherwise as one program.

    Processes that share a mesh must all take the same branches, so they decide on the devices.
    """
    shards = job.objective.shards
    if not checks.at_top_level() or (shards is not None and shards.mesh.is_multi_process):
        program = Program((job, plan))
        return lambda function, *args: program(_PROGRAMS[function], *args)
    if source is None:
        backend = backend_for(job, CompiledKernels(job))
    else:
        kernels = StreamedKernels(job, source)
        backend = whole_steps(job, kernels) or StreamedLoops(job, kernels, source)
    return lambda function, *args: function(backend, plan, *args)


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
    checkpoint: Path | None = None,
    every: int = 1,
) -> Result:
    traced, key = not checks.at_top_level(), random.key_data(0 if key is None else key)
    if traced and not (source is None and checkpoint is None):
        raise TypeError(
            "streamed data and checkpoints need the host; call solve outside jit, vmap and grad"
        )
    call, x = _caller(job, plan, source), job.layout.ravel(params)
    carry = fresh = call(loop.start, x, key if traced else np.asarray(key), tol)

    def resumed(saved: Saved, what: str) -> Carry:
        return job.working(restored(job.stored(fresh), saved, what, plan), fresh)

    if resume is not None:
        carry = resumed(saved_run(resume._carry), "this result")
    with contextlib.ExitStack() as stack:
        watchers: list[Watcher] = []
        if checkpoint is not None:
            folder = stack.enter_context(contextlib.closing(Checkpoints(checkpoint)))
            if (saved := folder.load()) is not None:
                if resume is not None:
                    raise ValueError(
                        f"give resume or a folder with a checkpoint ({checkpoint}), not both"
                    )
                carry = resumed(saved, str(folder.folder))
            watchers.append(lambda carry: folder.save(job.stored(carry)))
        first = call(loop.first_look if carry is fresh else _look_again, carry)
        if traced:
            return finish(job, call(_advance, first, loop.UNBOUNDED).carry)
        if progress:
            watchers.append(stack.enter_context(progress_bar(int(plan.max_outer), progress)))
        carry = drive(lambda *args: call(_advance, *args), first, watchers, every)

    def again(wide: Job, plan: Plan) -> Result:
        return run(wide, plan, params, carry.key, None, progress=progress)

    result = finish(job, second_run.in_double(job, plan, carry, again))
    return dataclasses.replace(result, _carry=job.stored(carry))
