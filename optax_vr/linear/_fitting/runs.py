"""The default method on a linear problem, with one pair of penalties."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from optax_vr._solver import arguments
from optax_vr._solver.default.auto import auto_svrg
from optax_vr._solver.default.whole_steps import WholeSteps
from optax_vr._solver.kernels.compiled import CompiledKernels
from optax_vr._solver.offers import SolverSetup
from optax_vr._solver.results.finish import result_of
from optax_vr._solver.results.result import Result
from optax_vr._solver.running.rule import runner_on
from optax_vr._solver.running.watching import progress_bar
from optax_vr._solver.solve import solve
from optax_vr._solver.utils import threads
from optax_vr._src.proximal.entrywise import Entrywise
from optax_vr._src.runner import drivers
from optax_vr._src.runner.carry import PADDED_LOOPS, Plan, first_entries
from optax_vr._src.runner.status import History
from optax_vr._src.utils import devices, random
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Data, Key, Loss, Point, Scalar, Tree
from optax_vr.linear._fitting.kernels import LinearKernels, per_row
from optax_vr.linear._fitting.method import LinearNewton
from optax_vr.linear._problem import Problem

_THREADED_WORK = 2**22  # multiplications, beyond which a dense product gains from threads


Evaluate = Callable[[Array], Point]  # at the solver's vector, whose columns are centred


class Penalties(NamedTuple):
    l2: float
    l1: float


class Budget(NamedTuple):
    tol: Scalar | None
    max_outer: int
    key: Key | None = None
    progress: bool = False


def joined(runs: Sequence[Result], max_outer: int) -> Result:
    """Runs as one, where each started at the answer of the one before."""
    last = max_outer if max_outer <= PADDED_LOOPS else sum(int(one.outer_loops) for one in runs)
    table, loops, spent = np.full((last + 1, len(History._fields)), np.nan), 0, 0.0
    for i, one in enumerate(runs):
        own = np.stack(one.history._replace(passes=one.history.passes + spent), axis=1)
        first, last = int(i > 0 and one.outer_loops > 0), int(one.outer_loops)
        table[loops + first : loops + last + 1] = own[first : last + 1]
        loops, spent = loops + last, spent + float(one.passes)
    history = History(*table.astype(runs[-1].history.loss.dtype).T)
    totals: dict[str, Tree] = {"outer_loops": np.int32(loops), "passes": history.passes[loops]}
    return dataclasses.replace(runs[-1], history=history, **totals)


def on_host(problem: Problem) -> bool:
    return problem.mesh is None and devices.on_cpu()


def better_start(
    kernels: LinearKernels, params: np.ndarray, evaluate: Evaluate | None = None
) -> tuple[np.ndarray, int]:
    """A warm start is dropped if it is worse than a cold one. With it come the passes spent."""
    problem, evaluate = kernels.problem, evaluate or kernels.evaluate
    starts = problem.inside(params), problem.inside(problem.start(None))
    if np.array_equal(*starts):
        return starts[1], 0
    cold, warm = (kernels.centred(x) for x in reversed(starts))
    value = lambda x: evaluate(x).value + kernels.prox.value(x)
    return starts[0] if value(cold) >= value(warm) else starts[1], 2


def _in_numpy(kernels: LinearKernels, params: np.ndarray, budget: Budget) -> Result:
    params, spent = better_start(kernels, params)
    x, key = (
        kernels.centred(params),
        np.asarray(random.key_data(0 if budget.key is None else budget.key)),
    )
    method = LinearNewton(budget.tol)
    backend = WholeSteps(method, SolverSetup(1, key), kernels)
    entries = first_entries(budget.max_outer)
    plan = Plan(Layout(x, x.dtype), np.int32(budget.max_outer), entries, budget.tol is None)
    runner = runner_on(backend, plan)
    run = runner.first_look(runner.start(x, key, budget.tol))
    bar = progress_bar(budget.max_outer, True) if budget.progress else contextlib.nullcontext()
    with bar as watch:
        carry = drivers.on_host(runner, run, [watch] if watch else []).carry
    carry = carry.with_room(plan.entries_shown(carry.outer))
    return _charged(result_of(carry, kernels.centred(carry.answer, -1), None, method.name), spent)


def _charged(result: Result, passes: int) -> Result:
    history = result.history._replace(passes=result.history.passes + passes)
    return dataclasses.replace(result, history=history, passes=result.passes + passes)


def _on_the_device(kernels: LinearKernels, loss: Loss, rows: Data) -> Evaluate:
    """The same as `kernels.evaluate`, with no pass over the rows on the host."""
    problem, zeros = kernels.problem, np.zeros(kernels.shape, kernels.problem.dtype)
    objective = arguments.in_memory(loss, rows, None, "shuffle", problem.mesh)
    given = (objective, zeros, auto_svrg(), None, (kernels.ridge,))
    compiled = CompiledKernels(arguments.make_problem(*given, False, frozenset()).job)

    def evaluate(x: Array) -> Point:
        found = compiled.evaluate(kernels.centred(np.asarray(x), -1).ravel())
        grad = np.array(found.grad).reshape(kernels.shape)
        if problem.task.intercept:
            grad[:-1] -= per_row(kernels.mean, grad) * grad[-1:]
        return Point(x, found.value, grad.ravel())

    return evaluate


def _in_jax(kernels: LinearKernels, params: np.ndarray, budget: Budget) -> Result:
    """By `solve`, whose gradient norms are in the solver's units. The last is in the user's."""
    problem, task, prox = kernels.problem, kernels.problem.task, kernels.problem.prox(kernels.l1)

    def loss(params: jax.Array, rows: Data, ridge: jax.Array) -> jax.Array:
        z = rows["X"] @ params[: kernels.columns] + params[kernels.columns :].sum(0, keepdims=True)
        values = task.by_row(z if task.offset is None else z + rows["offset"], rows["y"])
        return (rows["weight"] * values).mean() + (per_row(ridge, params) * params**2).sum() / 2

    rows = {"X": task.X, "y": task.y, "weight": task.weight * problem.rows, "offset": task.offset}
    if problem.mesh is None and isinstance(task.X, np.ndarray):
        rows = jax.device_put(rows)  # Both of the calls below then share one copy.
    evaluate = _on_the_device(kernels, loss, rows)
    params, spent = better_start(kernels, params, evaluate)
    method = auto_svrg(projection=prox.bounds and Entrywise(bounds=prox.bounds))
    most = max(problem.frame.unit.max(), 1) + np.linalg.norm(problem.frame.shift)  # of their ratio
    options: dict[str, Tree] = budget._asdict() | {"tol": budget.tol and budget.tol / most}
    options |= {"args": (kernels.ridge,), "l1": prox.weights, "mesh": problem.mesh}
    result = solve(loss, params, rows, method, **options)
    params, value, tol = jax.device_get((result.params, result.loss, result.tol))
    norm = kernels.reported_norm(evaluate(kernels.centred(params)), value)
    tol = budget.tol or tol * divide(norm, np.asarray(result.grad_norm), 1.0)
    numbers = {"loss": value[()], "grad_norm": norm, "tol": tol}
    result = dataclasses.replace(
        result, params=np.array(params), state=None, _carry=None, **numbers
    )
    return _charged(result, spent)


@np.errstate(all="ignore")
def run(problem: Problem, penalties: Penalties, params: np.ndarray, budget: Budget) -> Result:
    """The result is on the host, and its parameters are the solver's."""
    kernels = LinearKernels(problem, penalties.l2, penalties.l1 or None)
    work = problem.task.X.size * math.prod(problem.shape[1:])
    shared = isinstance(problem.task.X, np.ndarray) and work > _THREADED_WORK
    with contextlib.nullcontext() if shared else threads.one_blas_thread():
        return (_in_numpy if on_host(problem) else _in_jax)(kernels, params, budget)
