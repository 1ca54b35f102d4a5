"""The default method on a linear problem, with one pair of penalties."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from optax_vr._core.types import Key, Scalar, Tree
from optax_vr._job.result import History, Result, Status
from optax_vr._methods.default import momentum, preconditioners
from optax_vr._methods.default.auto import Auto
from optax_vr._methods.transformation import transformation
from optax_vr._proximal.constraints import Box
from optax_vr._proximal.penalties import L1
from optax_vr._solve import arguments
from optax_vr._solve.single_run import run
from optax_vr.linear._model import layout, strategies
from optax_vr.linear._model.metrics import Preconditioned
from optax_vr.linear._problem import Problem

_SECANT_ENTRIES = 2**21  # bounds the memory of the secant pairs of a very wide model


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
    table, loops, spent = np.full((max_outer + 1, len(History._fields)), np.nan), 0, 0.0
    for i, one in enumerate(runs):
        own = np.stack(one.history._replace(passes=one.history.passes + spent), axis=1)
        first, last = int(i > 0 and one.outer_loops > 0), int(one.outer_loops)
        table[loops + first : loops + last + 1] = own[first : last + 1]
        loops, spent = loops + last, spent + float(one.passes)
    history = History(*table.astype(runs[-1].history.loss.dtype).T)
    totals: dict[str, Tree] = {"outer_loops": np.int32(loops), "passes": history.passes[loops]}
    return dataclasses.replace(runs[-1], history=history, **totals)


@dataclasses.dataclass(eq=False)
class Runner:
    """Keeps the problem on the device from one run to the next."""

    problem: Problem
    has_l1: bool  # for any of the penalties to come
    source: "Runner | None" = None  # whose rows are the same but for their weights
    fallback: bool = False  # whether the first choice of strategy has failed
    _objectives: dict[bool, Preconditioned] = dataclasses.field(default_factory=dict)

    def __call__(self, penalties: Penalties, params: np.ndarray, budget: Budget) -> Result:
        """The result is on the host, and its parameters are the solver's."""
        held = self.source or self
        patience = self._objective(held.fallback).patience
        if not 0 < patience < budget.max_outer:
            return self._run(penalties, params, budget)
        first = self._run(penalties, params, budget._replace(max_outer=patience))
        runs, left = [first], budget._replace(max_outer=budget.max_outer - patience)
        if first.status == Status.MAX_OUTER:
            held.fallback = True
            runs.append(self._run(penalties, first.params, left))
        return joined(runs, budget.max_outer)

    @property
    def _smooth(self) -> bool:
        return not self.has_l1 and self.problem.task.bounds is None

    def _objective(self, fallback: bool) -> Preconditioned:
        if fallback not in self._objectives:
            choose = strategies.smooth if self._smooth else strategies.proximal
            with jax.enable_x64(self.problem.dtype == np.float64):
                self._objectives[fallback] = (
                    layout.lay_out(self.problem, lambda facts: choose(facts, fallback))
                    if self.source is None
                    else layout.reweighted(self.source._objective(fallback), self.problem)
                )
        return self._objectives[fallback]

    def _method(self, objective: Preconditioned, params: np.ndarray) -> Auto:
        memory = min(Auto.memory, max(2, _SECANT_ENTRIES // params.size))
        # With a Hessian there is nothing for momentum to gain, unless it leaves something out.
        rough = not objective.hessian_rows or objective.head is not None or params.ndim > 1
        acceleration = momentum.nesterov if rough else momentum.no_momentum
        box = None if (bounds := self.problem.bounds) is None else Box(*bounds)
        parts = (preconditioners.Given(), acceleration, None)
        return Auto(objective.steps, memory, *parts, projection=box)

    def _run(self, penalties: Penalties, params: np.ndarray, budget: Budget) -> Result:
        problem = self.problem
        weights = problem.strengths(penalties.l1, 1).reshape(-1, *[1] * (params.ndim - 1))
        with jax.enable_x64(problem.dtype == np.float64):
            objective = self._objective((self.source or self).fallback)
            objective = dataclasses.replace(objective, ridge=problem.strengths(penalties.l2, 2))
            method = transformation(self._method(objective, params))
            penalty = L1(weights) if self.has_l1 else None
            job = arguments.make_job(objective, params, method, budget.max_outer, penalty=penalty)
            result = run(job, params, budget.key, budget.tol, progress=budget.progress)
        names = ("loss", "grad_norm", "outer_loops", "tol")
        numbers: dict[str, Tree] = {name: np.asarray(getattr(result, name))[()] for name in names}
        params = np.array(result.params)
        return dataclasses.replace(result, params=params, state=None, _carry=None, **numbers)
