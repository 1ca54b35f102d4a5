"""Takes one job from its start, or from where it was left, to its result."""

import contextlib
from typing import Any

import jax
from jax.sharding import PartitionSpec as P

from optax_vr import _checks, _random
from optax_vr._solver import loops, sharding
from optax_vr._solver.checkpoints import Checkpoints
from optax_vr._solver.driver import drive
from optax_vr._solver.job import Carry, Job, start
from optax_vr._solver.programs import Program
from optax_vr._solver.progress import progress_bar
from optax_vr._solver.result import Result
from optax_vr._solver.resume import entries, restored
from optax_vr._solver.stream import Stream
from optax_vr._solver.verdicts import finish
from optax_vr._trees import Tree


def _partition(memo: Any) -> Carry:
    shared: Any = P()
    return Carry(*[shared] * len(Carry._fields))._replace(memo=memo)


def _start(job: Job, _: None, params: Tree, key: jax.Array, tol: Any) -> Carry:
    return sharding.per_device(start, job, None, (params, key, tol), _partition)


def _advance(job: Job, carry: Carry, count: Any) -> Carry:
    advance = lambda job, carry, count: loops.advance(job, carry, count, carry.key)
    return sharding.per_device(advance, job, carry, (count,), _partition)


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
    program = Program(job)
    carry = program(_start, None, params, _random.key_data(0 if key is None else key), tol)
    if _checks.is_traced(carry) and not (source is None and checkpoint is None):
        raise TypeError(
            "streamed data and checkpoints need the host; call solve outside jit and vmap"
        )
    if resume is not None:
        carry = restored(
            carry, entries(resume._carry), resume._carry.recipe, "this result", tol is not None
        )
    advance = lambda carry, count: program(_advance, carry, count)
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
        if progress and not _checks.is_traced(carry):
            watchers.append(stack.enter_context(progress_bar(job.max_outer, progress)))
        return finish(drive(advance, carry, watchers, every))
