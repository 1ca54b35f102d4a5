"""Checks the arguments that `solve` and `sweep` share, and makes a job of them."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from optax_vr._solver import trainable
from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.staging import stage
from optax_vr._solver.data import extras, rows, sharding
from optax_vr._solver.data.objective import Objective, choose_batch_size
from optax_vr._solver.data.sources import Streamed
from optax_vr._solver.job.chains import Factory
from optax_vr._solver.job.job import Job
from optax_vr._solver.job.optimizers import call_of, optimizer_for
from optax_vr._solver.offers import SolverSetup
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import Penalty, check_proximal, proximal_for
from optax_vr._src.runner.carry import MOST_LOOPS, Plan, first_entries
from optax_vr._src.sampling import SAMPLINGS
from optax_vr._src.utils import arrays, checks, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Data, Loss, Params, Scalar, Tree, ValueFn
from optax_vr._src.utils.user_functions import without_aux

_LOOPS_IN_ADVANCE = 10**6  # The history then takes 20 MB for each run in float32.


def in_memory(
    loss: Loss,
    data: Data,
    batch_size: int | None,
    sampling: str,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
) -> Objective:
    data = rows.checked(data)
    n, shards = rows.count(data), None
    if mesh is None:
        batch_size = choose_batch_size(batch_size, n)
        data = rows.on_device(data, batch_size, repeats=sampling == "replacement")
    else:
        data, shards, n = sharding.distribute(data, mesh)
        batch_size = choose_batch_size(batch_size, n, mesh.size)
    return sampled(Objective(loss, data, n, batch_size, sampling, shards, chunk_size))


def sampled(objective: Objective) -> Objective:
    """The sampling "blocks" shuffles the blocks, as the others shuffle or draw the rows."""
    if objective.sampling != "blocks":
        return objective
    return dataclasses.replace(objective, sampling="shuffle").in_blocks()


class Prepared(NamedTuple):
    """A job, with what its result needs besides."""

    job: Job
    params: Params  # those that are fitted
    held: dict[int, Tree]  # the frozen leaves
    objective: Objective  # with the loss as the user gave it, not staged
    with_aux: Loss


def check_problem(loss: Loss, sampling: str) -> None:
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, batch), got {loss!r}")
    checks.option("sampling", sampling, SAMPLINGS)


def check_tolerance(tol: Scalar | None) -> Scalar | None:
    return None if tol is None else checks.non_negative("tol", tol)


def check_budget(max_outer: int) -> int:
    return min(checks.count("max_outer", max_outer, 0), MOST_LOOPS)


def entries_in_advance(max_outer: int, where: str) -> int:
    """The room in a history that cannot grow."""
    if check_budget(max_outer) > _LOOPS_IN_ADVANCE:
        raise ValueError(
            f"{where}, the history of every loop is allocated in advance, so max_outer can be at "
            f"most {_LOOPS_IN_ADVANCE:,}; got {max_outer:,}, or a max_passes that allows so many"
        )
    return max_outer + 1


def make_problem(
    objective: Objective,
    params: Params,
    method: optax.GradientTransformation | Factory,
    penalty: Proximal | None,
    args: tuple[Tree, ...],
    has_aux: bool,
    frozen: frozenset[int],
    swept: int | None = None,
) -> Prepared:
    """Traces the user's functions, so that their faults show before anything is compiled."""
    extras.check_args(args)
    fitted, held = trainable.split(params, frozen)
    loss, given = objective.loss, args
    if held:
        loss, given = trainable.taking_held(loss), (held, *args)
    loss, numbers = extras.with_numbers(loss, given)
    own = dataclasses.replace(objective, loss=without_aux(loss) if has_aux else loss, args=numbers)
    job = _job(own, fitted, method, trainable.on_fitted(penalty, held), swept)
    more, about = job.optimizer.order.frozen, job.about
    wants_blocks = about.sampling and objective.blocks != (about.blocks or objective.epoch)
    if wants_blocks:
        objective = objective.in_blocks(about.blocks)
    if more or wants_blocks:  # The optimizer has changed the problem, which is now traced anew.
        return make_problem(objective, params, method, penalty, args, has_aux, frozen | more, swept)
    return Prepared(job, fitted, held, own, loss)


def _job(
    objective: Objective,
    params: Params,
    method: optax.GradientTransformation | Factory,
    penalty: Proximal | None,
    swept: int | None,
) -> Job:
    checks.real_params(params)
    if trees.size(params) == 0:
        raise ValueError("params holds no numbers; there is nothing to fit")
    layout = Layout(params)
    objective, value = objective.staged(layout.abstract)
    held = not isinstance(objective, Streamed)
    setup = SolverSetup(
        epoch=objective.epoch,
        key=None,
        # Only the host can go through all rows of a stream, and it cannot do so inside a chain.
        all_rows=held or call_of(method) is not None,
        eps=float(jnp.finfo(value.dtype).eps) if jnp.issubdtype(value.dtype, jnp.floating) else 0.0,
        sizes=dataclasses.replace(objective, layout=layout).sizes,
        held=held,
        constrained=penalty is not None,
    )
    with arrays.full_precision():
        penalty = splitting.split(penalty, layout.abstract).join()
    in_blocks = objective.blocks is not None
    optimizer = optimizer_for(
        method, layout, value, setup, penalty=penalty, in_blocks=in_blocks, swept=swept
    )
    job = Job(objective, layout, optimizer, setup, penalty, paired=swept is not None)
    check_proximal(penalty, job.about.name, job.about.proximal)
    proximal_for(job.about.projection, penalty)
    if isinstance(penalty, Penalty):
        jax.eval_shape(lambda x: penalty.value(penalty.inside(trees.widen(x))), layout.abstract)
    return job


def _metric(problem: Prepared, metric: ValueFn, traced: bool) -> ValueFn:
    """Of the fitted parameters. On the host it may be any Python."""
    if not callable(metric):
        raise TypeError(f"metric must be a function of params, got {metric!r}")

    def of_fitted(params: Params) -> Array:
        params = jax.device_put(params) if checks.at_top_level() else params
        found = metric(trainable.merged(params, problem.held))
        if jax.tree.map(np.shape, found) != ():
            raise TypeError(f"metric must return one number, but gave {found!r}")
        return found

    if not traced:
        return of_fitted
    try:
        with arrays.full_precision():
            return stage(of_fitted, [(problem.job.layout.abstract,)])
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "in a sweep and under jit, metric is traced, so write it with jax.numpy"
        ) from error


class Budget(NamedTuple):
    """As the user gave it."""

    max_outer: int | None
    max_passes: float | None
    usual_loops: int  # They apply if neither is given.


def check_passes(max_passes: float | None) -> float | None:
    """None stands for no limit, and so does infinity."""
    if checks.is_traced(max_passes):
        raise TypeError("max_passes sets the length of the history, so it must be a fixed number")
    if max_passes is None or (isinstance(max_passes, float) and max_passes == np.inf):
        return None
    return float(checks.non_negative("max_passes", max_passes))


def _loops_within(job: Job, passes: float) -> int:
    """So many loops take at least that many passes. One with a snapshot takes at least one."""
    about, least = job.about, 1.0
    if about.switches or not about.takes_snapshots:
        steps = about.inner_steps or (job.objective.epoch if about.fixed_length else 1)
        least = min(steps * job.objective.share, least)
    return math.ceil(passes / least) + 1


def make_plan(
    problem: Prepared,
    budget: Budget,
    tol: Scalar | None,
    output: str,
    metric: ValueFn | None,
    patience: int | None,
    traced: bool,
) -> Plan:
    checks.option("output", output, ("last", "average"))
    max_outer, passes = budget.max_outer, check_passes(budget.max_passes)
    can_grow = checks.at_top_level() and not problem.job.spans_processes
    if max_outer is None and passes is not None:
        max_outer = _loops_within(problem.job, passes)
    if max_outer is None:
        max_outer = budget.usual_loops if budget.max_passes is None else MOST_LOOPS
    if can_grow:
        entries = first_entries(check_budget(max_outer))
    else:
        entries = entries_in_advance(max_outer, "under jit, vmap or grad, and on several processes")
    if patience is not None and metric is None:
        raise ValueError("patience counts loops without a better metric, so give a metric too")
    waits = None if patience is None else min(checks.count("patience", patience), MOST_LOOPS)
    return Plan(
        layout=problem.job.layout,
        max_outer=np.asarray(check_budget(max_outer), np.int32),
        entries=entries,
        default_tol=tol is None,
        average=output == "average",
        may_rest=problem.job.chained,
        metric=None if metric is None else _metric(problem, metric, traced),
        patience=None if waits is None else np.array(waits, np.int32),
        max_passes=None if passes is None else np.array(passes, problem.job.layout.dtype),
    )
