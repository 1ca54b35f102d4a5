"""Minimises a finite sum."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import optax
from jax.sharding import Mesh

from optax_vr._solver import arguments
from optax_vr._solver.data import extras, rows, sharding, sources
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.sources import Source, streamed
from optax_vr._solver.default.auto import auto_svrg
from optax_vr._solver.implicit import solution
from optax_vr._solver.results.result import Result
from optax_vr._solver.running.diagnosis import causes, means
from optax_vr._solver.running.run import run
from optax_vr._solver.running.watching import Callback
from optax_vr._solver.trainable import frozen_leaves, whole
from optax_vr._solver.utils.tables import TableLike
from optax_vr._src.parts import axes
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import as_penalty
from optax_vr._src.utils import checks, devices
from optax_vr._src.utils.types import Data, Key, Loss, Params, PathLike, Scalar, Tree, ValueFn


def solve(
    loss: Loss,
    params: Params,
    data: TableLike,
    method: optax.GradientTransformation | None = None,
    *,
    args: tuple[Tree, ...] = (),
    has_aux: bool = False,
    trainable: Tree = None,
    batch_size: int | None = None,
    max_outer: int | None = None,
    max_passes: float | None = None,
    tol: Scalar | None = None,
    key: Key | None = None,
    sampling: str = "shuffle",
    output: str = "last",
    l1: Tree = None,
    penalty: Proximal | None = None,
    metric: ValueFn | None = None,
    patience: int | None = None,
    callback: Callback | None = None,
    progress: bool | str = False,
    mesh: jax.sharding.Mesh | None = None,
    chunk_size: int | None = None,
    resume: Result | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 1,
) -> Result:
    """Minimises the mean of a loss over the rows of `data`.

    It works under `jax.jit` and `jax.vmap`. The loss is traced at every call, so a change in what
    it reads is seen. A call that differs only in numbers, such as the step size, compiles nothing.

    The result's `params`, `loss` and `aux` are differentiable in `args`, the data, what the loss
    closes over, a penalty's weights and a constraint's bounds. The derivatives are those of the
    exact solution, or NaN if the run has not reached it or it has none.

    Args:
      loss: `loss(params, batch, *args)`, the mean over the batch with any regulariser included.
      params: where to start: a pytree of floating-point arrays.
      data: a pytree of arrays with one leading length. Any mapping, such as an `.npz` archive,
        reaches the loss as a dict, and a sparse matrix as an object that supports `@`.
        A data frame becomes one array; to index its columns by name, pass `dict(frame)`.
        Memory-mapped arrays are streamed, and so is a re-iterable of batches, or a function that
        returns an iterator of them.
      method: one of this package's transformations, a chain that holds one, or any other Optax
        optimizer, for which an outer loop is an epoch. None is `auto_svrg()`.
      args: more arguments of the loss, each any pytree. Its numbers and arrays are traced; flags,
        strings and functions are passed as they are.
      has_aux: the loss returns `(value, aux)`, and `result.aux` is `aux` for all rows. Streamed
        rows give only means over the rows, and arrays with an entry for each.
      trainable: booleans, a prefix of `params`. Leaves that are False come back as they are, cost
        nothing, and may be integers. A chain, constraint or penalty sees them as empty arrays.
      batch_size: rows per step, at most n. None is sqrt(n) / 2.
      max_outer: the most outer loops, those before a resume included. Memory goes by the loops
        that run, but under `jit`, `vmap` and `grad` by this number, which is then at most 10**6.
        None is 200, unless `max_passes` is given.
      max_passes: the run ends with the loop that brings `passes` to this. Given alone, it is the
        only budget.
      tol: stop when the norm of the full gradient is at most this. None stops when little of the
        loss is left to gain, whatever the start and the units: under about 1e-8 of what the model
        explains, or 1e-5 in float32. 0 spends the whole budget, unless the gradient is exactly zero
        or the method stalls.
      key: a JAX key or a seed, for the minibatches. None is 0.
      sampling: "shuffle" the rows anew for each epoch, draw them with "replacement", or cut them
        once into ceil(n / batch_size) "blocks", which are visited in a new order each epoch.
      output: return the "last" snapshot, or the "average" of all after the start.
      l1: adds `l1 * |params|_1` to the loss, by proximal steps that give exact zeros. A number, or
        a pytree of weights that is a prefix of `params`.
      penalty: adds a `group_lasso(...)`, or any convex `penalty(...)`, likewise.
      metric: `metric(params)`, a number that is better when lower, such as a held-out loss.
        `result.metrics` has it for the start and for each loop. Outside `jit` it may be any Python.
      patience: stop after so many loops without a lower metric. However the run ends, it then
        returns the parameters with the lowest, and is `STOPPED` in place of `CONVERGED` if those
        are not the last.
      callback: `callback(result)` after each loop, outside `jit`, with the result that the run
        would have if `max_outer` ended it there. Returning True stops the run.
      progress: show a progress bar (the `progress` extra); a string labels it.
      mesh: spreads the rows over these devices. With several processes, each passes its own rows.
        Arrays that are already sharded by rows need no `mesh`.
      chunk_size: rows per call in a full gradient. None chunks where memory calls for it.
      resume: an earlier result of the same problem and method, to continue exactly.
      checkpoint: a folder or `gs://` URL to save to, and to continue from if it holds a checkpoint
        (the `checkpoint` extra).
      checkpoint_every: outer loops between checkpoints.

    Returns:
      A `Result`. Check its `status`: a run that failed raises no error. Its `message` says why.

    Examples:
      >>> X, y = jnp.array([[1.0, 0.0], [0.0, 2.0], [1.0, 1.0]]), jnp.array([1.0, 4.0, 3.0])
      >>> loss = lambda w, batch: jnp.mean((batch[0] @ w - batch[1]) ** 2)
      >>> result = vr.solve(loss, jnp.zeros(2), (X, y))
      >>> print(result.status.name, result.params.round(3))
      CONVERGED [1. 2.]
    """
    arguments.check_problem(loss, sampling)
    frozen = frozen_leaves(trainable, params)
    tol, penalty = arguments.check_tolerance(tol), as_penalty(l1, penalty)
    every = checks.count("checkpoint_every", checkpoint_every)
    chunk_size = None if chunk_size is None else checks.count("chunk_size", chunk_size)
    if resume is not None and getattr(resume, "_carry", None) is None:
        raise TypeError("resume must be a result of solve; for a folder, use checkpoint=")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of a Result, got {callback!r}")
    data = axes.retyped(rows.with_dicts(data))
    source, mesh = _source_or_mesh(data, mesh)
    with devices.working_on(mesh or devices.committed_to((data, params, args))):
        objective: Objective
        if source is None:
            objective = arguments.in_memory(loss, data, batch_size, sampling, mesh, chunk_size)
        else:
            objective = arguments.sampled(streamed(loss, source, batch_size, sampling, chunk_size))
        method = auto_svrg() if method is None else method
        with rows.explaining_frames(data):
            problem = arguments.make_problem(
                objective, params, method, penalty, args, has_aux, frozen
            )
        job, params, held, objective, with_aux = problem
        job.optimizer.order.check(stacklevel=2)
        traced = not checks.at_top_level() or job.spans_processes
        budget = arguments.Budget(max_outer, max_passes, usual_loops=200)
        plan = arguments.make_plan(problem, budget, tol, output, metric, patience, traced)
        runs = functools.partial(
            run,
            progress=progress,
            source=source,
            checkpoint=checkpoint,
            every=every,
            callback=None if callback is None else lambda so_far: callback(whole(so_far, held)),
        )
        given = {"params": params, "key": key, "tol": tol, "resume": resume}
        if source is not None:
            run_job = functools.partial(runs, plan=plan, **given)
        else:
            run_job = functools.partial(solution.underived, runs, plan=plan, **given)

        def examined() -> Result:
            found = means.run_as_written(run_job, job, params, source=source)
            return causes.with_faults_of_input(found, objective, params, source)

        result = solution.one_for_each_device(examined, (job, plan, given))
        if source is None:
            result = solution.with_derivatives(
                dataclasses.replace(job, objective=objective), result
            )
        if has_aux:
            aux = extras.aux_of(with_aux, result.params, objective.args)
            result = dataclasses.replace(result, aux=_on_all_rows(aux, objective, source))
    return whole(result, held)


def _source_or_mesh(data: TableLike, mesh: Mesh | None) -> tuple[Source | None, Mesh | None]:
    """Rows are streamed, or spread over a mesh, or neither."""
    if sources.is_source(data):
        if mesh is not None:
            raise ValueError("a source of batches cannot be sharded; leave out mesh")
        return sources.Batches(data), None
    if sources.is_mapped(data) and mesh is None:
        return sources.Mapped(data), None
    return None, sharding.find_mesh(data, mesh)


def _on_all_rows(aux: Callable[[Data], Tree], objective: Objective, source: Source | None) -> Tree:
    if source is not None:
        return extras.over_chunks(aux, source.chunks(objective.rows_at_once))
    shards = objective.shards
    return aux(objective.data if shards is None else shards.real_rows(objective.data))
