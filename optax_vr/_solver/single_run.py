"""Takes one job from its start, or from where it was left, to its result."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import PartitionSpec as P

from optax_vr._compiling.programs import Program
from optax_vr._core import checks, random
from optax_vr._core.trees import Tree
from optax_vr._data import sharding
from optax_vr._job.job import Carry, Job
from optax_vr._job.result import Result
from optax_vr._loops import outer
from optax_vr._loops.judging import finish
from optax_vr._loops.outer import Held
from optax_vr._solver.host_loop import UNBOUNDED, answering, drive
from optax_vr._solver.progress import progress_bar
from optax_vr._solver.streaming import Stream
from optax_vr._stopping.rule import Answer, answer_on_host
from optax_vr._storage.checkpoints import Checkpoints
from optax_vr._storage.resume import entries, restored


def _partition(memo: Any) -> Any:
    shared: Any = P()
    return Carry(*[shared] * len(Carry._fields))._replace(memo=memo), shared


def _start(job: Job, _: None, params: Tree, key: jax.Array, tol: Any) -> Held:
    return sharding.per_device(outer.begin, job, None, (params, key, tol), _partition)


def _advance(job: Job, held: Held, until: Any, found: Answer | None) -> Held:
    def advance(job: Job, held: Held, until: Any, found: Answer) -> Held:
        return outer.advance_or_pause(job, held, until, held[0].key, found)

    return sharding.per_device(advance, job, held, (until, found), _partition)


@dataclasses.dataclass(frozen=True)
class _OnDevices:
    probe: Callable[..., Any]

    def __call__(self, job: Job, _: None, *args: Any) -> Any:
        return sharding.per_device(self.probe, job, None, args, lambda _: P())


def run(
    job: Job,
    params: Tree,
    key: Any,
    tol: Any,
    *,
    progress: bool | str = False,
    source: Any = None,
    resume: Result | None = None,
    checkpoint: Any = None,
    every: int | None = None,
) -> Result:
    job = dataclasses.replace(job, default_tol=tol is None)
    program = Program(job)
    carry, pause = program(_start, None, params, random.key_data(0 if key is None else key), tol)
    traced = program.traced or checks.is_traced((carry, resume))
    if traced and not (source is None and checkpoint is None):
        raise TypeError(
            "streamed data and checkpoints need the host; call solve outside jit and vmap"
        )
    if resume is not None:
        carry = restored(
            carry, entries(resume._carry), resume._carry.recipe, "this result", tol is not None
        )
    if traced:
        return finish(program(_advance, (carry, None), UNBOUNDED, None)[0])
    call = lambda probe, *args: program(_OnDevices(probe), None, *args)
    answer = lambda _, asked: answer_on_host(job, asked, call)
    advance = answering(functools.partial(program, _advance), pause, answer)
    if source is not None:
        advance = Stream(program, job, source).advance
    with contextlib.ExitStack() as stack:
        watchers: list[Any] = []
        if checkpoint is not None:
            folder = stack.enter_context(contextlib.closing(Checkpoints(checkpoint)))
            if (saved := folder.load()) is not None:
                if resume is not None:
                    raise ValueError(
                        f"give resume or a folder with a checkpoint ({checkpoint}), not both"
                    )
                carry = restored(carry, *saved, str(folder.folder), tol is not None)
            watchers.append(folder.save)
        if progress:
            watchers.append(stack.enter_context(progress_bar(job.max_outer, progress)))
        return finish(drive(advance, carry, watchers, every))
