"""Tests whether a loss is a mean over rows, which it must be to be evaluated in parts.

For a mean, f(A + B) = (f(A) + f(B)) / 2 for any two batches A and B of one size, at every point.
A single point proves nothing: at zero, a penalty that is divided by the rows vanishes. So the
identity is tested near the start, at two fixed random points, and again near the answer.
"""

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
from optax_vr._solver.results.result import Result
from optax_vr._solver.utils import draws
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks, derivatives
from optax_vr._src.utils.types import Array, Data, Flag, Loss, Params

_MANY_ROWS = 1024
_SMALL_BATCHES = 16


def _spaced_rows(objective: Objective, most: int) -> jax.Array:
    """The indices of an even number of evenly spaced rows."""
    held = rows.count(objective.data)
    count = max(min(most, held) // 2, 1) * 2
    real = jnp.asarray(objective.real_rows).astype(jnp.uint32)
    return jnp.arange(count, dtype=jnp.uint32) * max(held // count, 1) % real


def _on_any_device(objective: Objective, found: jax.Array) -> jax.Array:
    return found if objective.shards is None else objective.shards.total(1 * found) > 0


def _points_to_test(x: Array) -> jax.Array:
    """The first is near x but not on it, since at an exact fit every gradient is rounding.

    One of the others is positive and one is small, for losses that have a domain or overflow.
    """
    noise = draws.normal(jnp.ones(2, jnp.uint32), len(x), x.dtype)
    nearby = x * (1 + float(np.finfo(x.dtype).eps) ** 0.25 * noise)
    return jnp.stack([nearby, abs(noise), noise / 1000])


def _differs_from_halves(objective: Objective, x: Array, halves: Array) -> jax.Array:
    """Whether the identity fails, in the loss or its gradient, for each pair of half batches.

    `halves` holds row indices, with the axes (pair, half, row).
    """

    def evaluate(indices: Array) -> tuple[jax.Array, jax.Array]:
        return jax.value_and_grad(objective.mean_loss)(x, rows.take(objective.data, indices))

    pairs, _, size = halves.shape
    values, grads = jax.lax.map(evaluate, halves.reshape(pairs, -1))
    half_values, half_grads = jax.lax.map(evaluate, halves.reshape(-1, size))
    dtypes = [dtype for dtype in (values.dtype, *objective.layout.dtypes) if dtype.kind in "fV"]  # type: ignore[union-attr]
    eps = max(float(jnp.finfo(dtype).eps) for dtype in dtypes)

    def differs(whole: jax.Array, parts: jax.Array, floor: Array) -> jax.Array:
        whole, parts = whole.reshape(pairs, -1), parts.reshape(pairs, 2, -1)
        sizes = jnp.max(abs(parts), axis=(0, 1), where=jnp.isfinite(parts), initial=0)
        room = 4 * eps**0.5 * (sizes + eps**0.25 * sizes.max() + floor)
        return (abs(whole - parts.mean(axis=1)) > room[None]).any(axis=1) & (
            jnp.isfinite(whole).all(axis=1) & jnp.isfinite(parts).all(axis=(1, 2))
        )

    # A gradient that is far below the loss over the size of the parameters may be all rounding.
    level = jnp.max(abs(values), where=jnp.isfinite(values), initial=0).astype(x.dtype)
    floor = level * eps**0.5 / (1 + abs(x).max())
    return differs(values, half_values, 0) | differs(grads, half_grads, floor)


def _is_no_mean(objective: Objective, x: Array) -> jax.Array:
    """Many rows show weights that are seldom set. A few rows show most else far more clearly.

    A term in 1 / rows is largest in a small batch. Each small batch also holds one row twice, which
    shows a likelihood that ties the rows of a group together.
    """
    many = _spaced_rows(objective, min(objective.chunk_size or _MANY_ROWS, _MANY_ROWS))
    first, second, third = jnp.resize(
        _spaced_rows(objective, 3 * _SMALL_BATCHES), (3, _SMALL_BATCHES)
    )
    few = jnp.stack([first, second, first, third], axis=1).reshape(-1, 2, 2)

    def fails_at(point: jax.Array) -> jax.Array:
        on_many = _differs_from_halves(objective, point, many.reshape(1, 2, -1))[0]
        # Rounding can carry one row across a kink, so a single small batch is no evidence.
        return on_many | (4 * _differs_from_halves(objective, point, few).sum() >= _SMALL_BATCHES)

    return _on_any_device(objective, jax.lax.map(fails_at, _points_to_test(x)).any())


def _is_no_mean_anywhere(job: Job, settings: Setting | None, params: Params) -> jax.Array:
    """The leading axis of `params` has an entry for each setting of a sweep, or one entry."""

    def fails(lane: tuple[Setting | None, Params]) -> jax.Array:
        setting, own = lane
        objective = (job if setting is None else job.at(setting)).flat_objective
        return objective.per_device(_is_no_mean, job.layout.ravel(own))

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


def _unsplit(job: Job) -> Job:
    objective = dataclasses.replace(job.objective, chunk_size=job.objective.n)
    return dataclasses.replace(job, objective=objective)


def _refuse_if(is_no_mean: Flag) -> None:
    if is_no_mean:
        raise ValueError(
            "the loss on some rows is not the mean of the losses on their two halves, so it cannot "
            "be evaluated in parts; return a mean over rows, with no term that depends on their "
            "number, or else keep the rows in memory on one device and pass that as chunk_size"
        )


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
    tested = splitting.detached(job)
    if not _is_split(tested):
        return run(_unsplit(job))
    if source is not None:
        sample = sources.sample(source, job.objective.rows_at_once, most=_MANY_ROWS)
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
    return run(_unsplit(job))


def grows_with_rows(loss: Loss, params: Params, data: Data, indices: Array) -> jax.Array:
    """Whether giving each of some rows twice changes the loss markedly, as it does a sum."""
    once, twice = (loss(params, rows.take(data, jnp.tile(indices, k))) for k in (1, 2))
    return abs(twice - once) > abs(once) / 4


def _is_a_sum(objective: Objective, x: Array) -> jax.Array:
    def on_device(own: Objective, x: Array) -> jax.Array:
        some = _spaced_rows(own, own.batch_size)
        return _on_any_device(own, grows_with_rows(own.mean_loss, x, own.data, some))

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
