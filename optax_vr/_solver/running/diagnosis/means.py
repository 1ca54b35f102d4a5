"""Makes sure that a run has minimised the loss on all rows, also if it took them in parts."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr import losses
from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.programs import Program
from optax_vr._solver.data import chunks, rows, sources
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.sources import Source
from optax_vr._solver.job.job import Job, Setting
from optax_vr._solver.kernels import mean_test
from optax_vr._solver.kernels.compiled import CompiledKernels
from optax_vr._solver.results.result import Result
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks, derivatives
from optax_vr._src.utils.types import Array, Data, Flag, Loss, Params


def _is_no_mean_anywhere(job: Job, settings: Setting | None, params: Params) -> jax.Array:
    """The leading axis of `params` has an entry for each setting of a sweep, or one entry."""

    def fails(lane: tuple[Setting | None, Params]) -> jax.Array:
        setting, own = lane
        objective = (job if setting is None else job.at(setting)).flat_objective
        return objective.per_device(mean_test.is_no_mean, job.layout.ravel(own))

    return jax.lax.map(fails, (settings, params)).any()


def _chunk_count(objective: Objective) -> jax.Array:
    """The number is the length of an empty array, so that tracing is enough to know it."""
    x = jnp.zeros(objective.sizes.parameters, objective.dtype)
    return jnp.zeros((0, chunks.count(objective.mean_loss, x, objective.data)))


def _is_split(job: Job) -> bool:
    """Whether a full gradient would be put together from parts of the rows."""
    objective = job.flat_objective
    if objective.shards is not None or objective.n > objective.rows_at_once:
        return True
    if rows.has_sparse(objective.data):
        return False
    if objective.chunk_size is not None:
        return objective.chunk_size < objective.n
    return objective.may_need_chunks and Program(objective).shapes(_chunk_count).shape[1] > 1


def _unsplit(job: Job, is_mean: bool | None = None) -> Job:
    objective = dataclasses.replace(job.objective, chunk_size=job.objective.n, is_mean=is_mean)
    return dataclasses.replace(job, objective=objective)


def _refuse_if(is_no_mean: Flag) -> None:
    if is_no_mean:
        raise ValueError(
            "the loss on some rows is not the mean of the losses on their two halves, so it cannot "
            "be evaluated in parts; return a mean over rows, with no term that depends on their "
            "number, or else keep the rows in memory on one device and pass that as chunk_size"
        )


def _run_unsplit(run: Callable[[Job], Result], job: Job, alone: bool) -> Result:
    """The method may still take the rows in blocks, once it has tested the point where it is."""
    whole = _unsplit(job)
    result = run(whole)
    if not (alone and job.offer.took_blocks(result.state)):
        return result
    if CompiledKernels(whole).is_mean(np.asarray(job.layout.ravel(result.params))):
        return result
    return run(_unsplit(job, is_mean=False))


def run_as_written(
    run: Callable[[Job], Result],
    job: Job,
    start: Params,
    *,
    source: Source | None = None,
    settings: Setting | None = None,
) -> Result:
    """Calls `run(job)`, and makes sure that it has minimised the loss on all rows.

    A loss that is no mean is evaluated whole if the chunks were this package's idea, and if a run
    can still be made anew, which it cannot under a trace. Otherwise it is refused.
    """
    if isinstance(job.objective.loss, losses.Penalised):
        return run(job)
    tested = job if checks.at_top_level() else splitting.detached(job)
    if not _is_split(tested):
        return _run_unsplit(run, job, alone=settings is None and checks.at_top_level())
    if source is not None:
        sample = sources.sample(source, job.objective.rows_at_once, most=mean_test.MANY_ROWS)
        tested = tested.with_data(jax.tree.map(rows.to_device, sample))
    program, layout = Program(tested, job.offer.effort), job.layout
    lanes = 1 if settings is None else len(settings.number)

    def fails_near(params: Params) -> Flag:
        try:
            return program(_is_no_mean_anywhere, settings, derivatives.detached(params))
        except (TypeError, ValueError):  # The loss is not even defined on so few rows.
            return True

    def in_each_lane(x: Array, dtype: np.dtype) -> Array:
        xp = checks.array_module(x)
        return xp.broadcast_to(xp.asarray(x, dtype), (lanes, *np.shape(x)))

    def answers(result: Result) -> Params:
        """Of a sweep's answers, those of the first seed are tested."""
        if settings is None:
            return jax.tree.map(lambda x: in_each_lane(x, x.dtype), result.params)
        return jax.tree.map(lambda x: x[:, 0], result.params)

    if not checks.at_top_level():
        result = run(job)
        fails = fails_near(answers(result))
        jax.lax.cond(fails, lambda: jax.debug.callback(_refuse_if, fails), lambda: None)
        return result
    if not fails_near(
        jax.tree.map(in_each_lane, start, jax.tree.unflatten(layout.structure, layout.dtypes))
    ):
        result = run(job)
        if not fails_near(answers(result)):
            return result
    objective = job.objective
    _refuse_if(not (source is None and objective.shards is None and objective.chunk_size is None))
    return run(_unsplit(job, is_mean=False))


def grows_with_rows(loss: Loss, params: Params, data: Data, indices: Array) -> jax.Array:
    """Whether giving each of some rows twice changes the loss markedly, as it does a sum."""
    once, twice = (loss(params, rows.take(data, jnp.tile(indices, k))) for k in (1, 2))
    return abs(twice - once) > abs(once) / 4


def _is_a_sum(objective: Objective, x: Array) -> jax.Array:
    def on_device(own: Objective, x: Array) -> jax.Array:
        some = mean_test.spaced_rows(own, own.batch_size)
        return mean_test.on_any_device(own, grows_with_rows(own.mean_loss, x, own.data, some))

    return objective.per_device(on_device, x)


def warn_of_a_sum(job: Job, x: Array, result: Result) -> None:
    """That is tested only if minibatch steps have failed, or not converged in ten loops."""
    ours = result.method not in ("optax", "quasi_newton") and job.objective.epoch > 1
    lost = np.all(result.failed | (result.outer_loops >= 10) & (result.status != Status.CONVERGED))
    is_known_mean = isinstance(job.objective.loss, losses.Penalised)
    if not (ours and lost and np.any(result.tol)) or is_known_mean:
        return
    if Program(job.flat_objective)(_is_a_sum, x):
        warnings.warn(
            "the loss grows with the number of rows, as a sum does, but a method that steps on "
            "minibatches needs their mean: divide by the rows in the batch",
            stacklevel=9,
        )
