"""Runs the default method on a linear problem, for one penalty after another."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from optax_vr._contract.transformation import transformation
from optax_vr._core import checks
from optax_vr._core.types import Key, Scalar, TableLike
from optax_vr._data import sharding
from optax_vr._default import momentum, preconditioners
from optax_vr._default.auto import Auto
from optax_vr._job.result import Result, Status
from optax_vr._proximal.constraints import Box
from optax_vr._proximal.penalties import L1
from optax_vr._solver import arguments
from optax_vr._solver.single_run import run
from optax_vr.linear import _inputs
from optax_vr.linear._layout import lay_out
from optax_vr.linear._options import Options, read
from optax_vr.linear._problem import Params, conditioned
from optax_vr.linear._separation import separation

_SECANT_ENTRIES = 2**21  # bounds the memory of the secant pairs of a very wide model
_SEPARABLE = (
    "the data is separable {}: with no penalty the coefficients can grow "
    "without limit, so their size is arbitrary; set l2 above 0"
)


class Budget(NamedTuple):
    tol: Scalar | None
    max_outer: int
    key: Key | None
    progress: bool


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Result):
    """A `Result` of NumPy arrays whose `params` are `Params`. Its `state` is None.

    Attributes:
      classes: the labels in sorted order, or None for a regression loss. Of two, the second is
        the one that a positive prediction stands for.
    """

    classes: np.ndarray | None


def fits(
    X: TableLike,
    y: TableLike,
    penalties: Sequence[tuple[float | None, float]],
    options: Options,
    budget: Budget,
    init: Params | None,
    mesh: Mesh | None,
) -> Iterator[FitResult]:
    if checks.is_traced((X, y, options._replace(class_weight=None), penalties)):
        raise TypeError("fit prepares its data on the host and cannot be traced; use vr.solve")
    check = lambda name, penalty: float(checks.non_negative(name, penalty))
    penalties = [(None if l2 is None else check("l2", l2), check("l1", l1)) for l2, l1 in penalties]
    smooth, tol = not any(l1 for _, l1 in penalties), arguments.check_tolerance(budget.tol)
    mesh, X = sharding.find_mesh(X, mesh), _inputs.features(X)
    precision = lambda: jax.enable_x64(X.dtype == np.float64)
    problem = conditioned(read(X, y, options, mesh), [l2 for l2, _ in penalties], mesh)
    task, params = problem.task, problem.start(init)
    box = (
        None
        if (bounds := problem.bounds) is None
        else Box(*(np.broadcast_to(x, params.shape) for x in bounds))
    )
    with precision():
        laid_out = lay_out(problem, smooth and box is None)
    memory = min(Auto.memory, max(2, _SECANT_ENTRIES // params.size))
    # With a Hessian there is nothing for momentum to gain, unless the classes share it.
    rough = not laid_out.hessian_rows or params.ndim > 1
    acceleration = momentum.nesterov if rough else momentum.no_momentum
    method = transformation(
        Auto(laid_out.steps, memory, preconditioners.Given(), acceleration, None, projection=box)
    )
    for l2, l1 in penalties:
        l2 = 1 / problem.total_weight if l2 is None else l2
        objective = dataclasses.replace(laid_out, ridge=problem.strengths(l2, 2))
        weights = problem.strengths(l1, 1).reshape(-1, *[1] * (params.ndim - 1))
        with precision():
            job = arguments.make_job(
                objective, params, method, budget.max_outer, penalty=None if smooth else L1(weights)
            )
            result = run(job, params, budget.key, tol, progress=budget.progress)
        params, free = np.array(result.params), (l1 + l2) * task.factor == 0
        if params.ndim > 1:  # a shift common to all classes matters only where it is penalised
            loose = problem.per_row(free & (box is None), True) > 0
            params[loose] -= params[loose].mean(axis=1, keepdims=True)
        shown: dict[str, Any] = {
            k: np.asarray(getattr(result, k))[()]
            for k in ("loss", "grad_norm", "outer_loops", "tol")
        }
        shown |= {"params": problem.shown(params), "state": None, "_carry": None}
        if how := separation(task, params, free, mesh):
            warnings.warn(_SEPARABLE.format(how), stacklevel=3)
            unbounded = how == "wholly" and task.loss != "squared_hinge"  # no part is an answer
            if unbounded and tol is None and result.status == Status.CONVERGED:
                shown["status"] = Status.STALLED
        yield FitResult(**(vars(result) | shown), classes=task.classes)
