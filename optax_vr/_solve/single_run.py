"""Takes one job from its start, or from where it was left, to its result."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax
from jax.sharding import PartitionSpec as P

from optax_vr._compiling.programs import Function, Program
from optax_vr._core import checks, memory, random, trees
from optax_vr._core.types import Count, Key, Path, Scalar, Tree
from optax_vr._curvature.rule import Answer, answer_on_host, usual_probes
from optax_vr._job.carry import Carry
from optax_vr._job.devices import per_device
from optax_vr._job.job import Job
from optax_vr._job.result import Result
from optax_vr._kernels import rows
from optax_vr._kernels.objective import Objective
from optax_vr._kernels.streamed import Source
from optax_vr._loops import pausing
from optax_vr._loops.finish import finish
from optax_vr._loops.pausing import Held
from optax_vr._methods.method import method_state
from optax_vr._solve import second_run
from optax_vr._solve.host_loop import UNBOUNDED, answering, drive
from optax_vr._solve.progress import progress_bar
from optax_vr._solve.streaming import Stream
from optax_vr._storage.checkpoints import Checkpoints
from optax_vr._storage.names import saved_run
from optax_vr._storage.resume import restored

_MANY = 2**19  # parameters whose state is not to be in memory together with the compiler's


def _held_specs(job: Job) -> Tree:
    """All of a run is on every device, but for what the objective keeps by row."""
    shared: Tree = P()
    by_row = job.objective.shards and P(job.objective.shards.mesh.axis_names)
    cache = job.objective.cache_partition(by_row, shared)
    return Carry(*[shared] * len(Carry._fields))._replace(cache=cache), shared


def _start(job: Job, _: None, params: Tree, key: jax.Array, tol: Scalar | None) -> Held:
    return per_device(pausing.begin, job, P(), _held_specs(job), params, key, tol)


def _advance(
    job: Job, held: Held, until: Count, found: Answer | None, plainly: bool = False
) -> Held:
    def advance(job: Job, held: Held, until: Count, found: Answer) -> Held:
        return pausing.advance(job, held, until, held[0].key, found, plainly)

    specs = _held_specs(job)
    return per_device(advance, job, (specs, P(), P()), specs, held, until, found)


_advance_plainly = functools.partial(_advance, plainly=True)


def _starts_plainly(job: Job) -> bool:
    """A guess at whether plain steps will do. If they do not, a second program is compiled."""
    here = type(job.objective) is Objective and job.objective.shards is None
    return (
        here
        and job.gives_sample
        and not job.is_proximal
        and checks.at_top_level()
        and rows.look_standardised(job.objective.data)
    )


def _loop_for(job: Job, saved: Carry | None) -> Function:
    surveyed = saved and job.optimizer.outline.has_surveyed(
        jax.device_get(method_state(saved.state))
    )
    return _advance_plainly if job.starts_plainly and not surveyed else _advance


@dataclasses.dataclass(frozen=True)
class _OnDevices:
    probe: Callable[..., Tree]

    def __call__(self, job: Job, total: None, *args: Tree) -> Tree:
        return per_device(self.probe, job, P(), P(), total, *args)


def _prepare(program: Program, job: Job, *first: Tree) -> None:
    """Has the programs that every run needs compiled side by side."""
    carry, pause = held = program.prepare(_start, None, *first)
    program.prepare(_loop_for(job, None), held, UNBOUNDED, Answer(carry.passes, carry.passes))
    if job.default_tol and not job.objective.bounds_gain:
        for probe, args in usual_probes(job, pause.asked):
            program.prepare(_OnDevices(probe), None, *args)
    if trees.size(carry.params) > _MANY:
        program.wait()
        memory.release()


def run(
    job: Job,
    params: Tree,
    key: Key | None,
    tol: Scalar | None,
    *,
    progress: bool | str = False,
    source: Source | None = None,
    resume: Result | None = None,
    checkpoint: Path | None = None,
    every: int | None = None,
) -> Result:
    job = dataclasses.replace(job, default_tol=tol is None, starts_plainly=_starts_plainly(job))
    program = Program(job, quickly=job.optimizer.outline.slow_to_compile)
    first = (params, random.key_data(0 if key is None else key), tol)
    experience, afresh = program.experience(*first), resume is None and checkpoint is None
    if not experience.prepared and afresh and source is None and program.can_prepare(*first):
        experience.prepared = True
        _prepare(program, job, *first)
    carry, pause = program(_start, None, *first)
    traced = program.traced or checks.is_traced((carry, resume))
    if traced and not (source is None and checkpoint is None):
        raise TypeError(
            "streamed data and checkpoints need the host; call solve outside jit, vmap and grad"
        )
    if resume is not None:
        carry = restored(carry, saved_run(resume._carry), "this result", job)
    if traced:
        return finish(program(_advance, (carry, None), UNBOUNDED, None)[0])
    call = lambda probe, *args: program(_OnDevices(probe), None, *args)
    answer = lambda _, asked: answer_on_host(job, asked, call)
    with contextlib.ExitStack() as stack:
        stack.callback(program.wait)
        watchers: list[Callable[[Carry], None]] = []
        if checkpoint is not None:
            folder = stack.enter_context(contextlib.closing(Checkpoints(checkpoint)))
            if (saved := folder.load()) is not None:
                if resume is not None:
                    raise ValueError(
                        f"give resume or a folder with a checkpoint ({checkpoint}), not both"
                    )
                carry = restored(carry, saved, str(folder.folder), job)
            watchers.append(folder.save)
        if progress:
            watchers.append(stack.enter_context(progress_bar(int(job.max_outer), progress)))
        loop = _loop_for(job, None if afresh else carry)
        compiled = lambda function: functools.partial(program, function)
        advance = answering(compiled(loop), pause, answer, compiled(_advance))
        if source is not None:
            advance = Stream(program, job, source).advance
        carry = drive(advance, carry, job.max_outer, watchers, every, experience)
    again = lambda wide: run(wide, trees.on_host(params, float), carry.key, None, progress=progress)
    shown = second_run.in_double(job, carry, again)
    return dataclasses.replace(finish(shown), _carry=carry)
