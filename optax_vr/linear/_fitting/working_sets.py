"""With an L1 penalty on many columns: solves on those that matter, and checks the others.

A round picks the columns that are not zero and those that are pulled hardest, runs the solver on
them, and takes the gradient over all. The answer is `CONVERGED` only if that run was, and no column
outside it wants to move.
"""

import dataclasses

import jax
import numpy as np

from optax_vr._solver.results.result import Result
from optax_vr._src.runner.status import History, Status
from optax_vr._src.utils import devices
from optax_vr._src.utils.types import Tree
from optax_vr.linear._fitting import runs
from optax_vr.linear._fitting.kernels import LinearKernels, per_row
from optax_vr.linear._fitting.method import CHEAP_PROXIMAL
from optax_vr.linear._fitting.runs import Budget, Penalties, joined
from optax_vr.linear._problem import Problem

_GROWTH = 4  # from one size to the next
_FULL = 0.8  # a set is too small once this share of it is not zero
_ENTERING = 0.125  # about the share of the columns that are pulled at the start and end up in use
_STEP_DOWN = 30.0  # a round's penalty is at least the hardest pull over this
_SHORT = 2  # loops in a round whose set is still changing


def pulls(problem: Problem, params: np.ndarray) -> np.ndarray:
    """How hard the loss pulls each parameter from zero, where it may go. Classes have an axis."""
    kernels = LinearKernels(problem)
    grad = kernels.data_gradient(kernels.terms(kernels.centred(params)))
    if problem.task.intercept:  # for the columns as they are, not centred
        grad[:-1] += per_row(kernels.mean, grad) * grad[-1:]
    lower, upper = problem.bounds or (-1, 1)
    return (abs(grad) * np.where(grad < 0, upper > 0, lower < 0)).reshape(len(grad), -1)


@dataclasses.dataclass(eq=False)
class WorkingSets:
    """Keeps its last set for the next penalties of a path."""

    problem: Problem
    device: jax.Device | None = None  # that the user's rows were committed to
    size: int = CHEAP_PROXIMAL  # of a set, in parameters
    columns: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    part: Problem | None = None

    def __call__(self, penalties: Penalties, params: np.ndarray, budget: Budget) -> Result:
        # The code that is shared with `solve` takes its precision from JAX, even in NumPy.
        with jax.enable_x64(self.problem.dtype == np.float64), devices.working_on(self.device):
            return self._rounds(penalties, params, budget)

    def _rounds(self, penalties: Penalties, params: np.ndarray, budget: Budget) -> Result:
        problem, left = self.problem, budget.max_outer
        done: list[Result] = []
        if not (runs.on_host(problem) and penalties.l1 and left and self._capacity()):
            return runs.run(problem, penalties, params, budget)
        d, weights = len(problem.frame.unit), problem.strengths(penalties.l1, 1)
        with np.errstate(all="ignore"):
            params, spent = runs.better_start(LinearKernels(problem, *penalties), params)
        pull, warm = pulls(problem, params).max(axis=1), params[:d].any()
        self._make_room(min(_ENTERING * np.sum(pull > weights), problem.rows) if not warm else 0)
        short, level = not warm, np.inf
        while self._choose(params, pull - weights, weights):
            assert self.part is not None
            rows = np.r_[self.columns, d : len(params)]
            hardest = np.max(pull[weights > 0] / weights[weights > 0], initial=0)
            level = max(1.0, min(hardest, level) / _STEP_DOWN)
            short = (short or level > 1) and left > 2 * _SHORT
            own = penalties._replace(l1=penalties.l1 * (level if short else 1))
            brief = budget._replace(max_outer=_SHORT, progress=False)
            run = runs.run(
                self.part, own, params[rows], brief if short else budget._replace(max_outer=left)
            )
            params = np.zeros_like(params)
            params[rows], left = run.params, left - int(run.outer_loops)
            each = pulls(problem, params)
            pull, beyond = each.max(axis=1), np.maximum(each - weights[:, None], 0)
            beyond[rows] = 0
            outside = float(np.linalg.norm(beyond[:d] * problem.frame.unit[:, None]))
            done.append(_on_all(run, params, outside, 0 if done else spent + 1))
            met = not beyond.any() if budget.tol is None else done[-1].grad_norm <= budget.tol
            ended = run.status != Status.MAX_OUTER and own == penalties
            if run.failed or not left or (ended and met):
                return _ending(joined(done, budget.max_outer), bool(met))
            if ended and not run.outer_loops:  # ties and rounding could change the set for ever
                self.size *= _GROWTH
            short = own != penalties or (not ended and outside > float(run.grad_norm))
        done.append(runs.run(problem, penalties, params, budget._replace(max_outer=left)))
        return joined(done, budget.max_outer)

    def _capacity(self) -> int:
        """The columns in a set, or 0 if that is too many to be worth it."""
        problem = self.problem
        count = max(1, self.size // int(np.prod(problem.shape[1:])) - problem.task.intercept)
        return count if 2 * count <= len(problem.frame.unit) else 0

    def _make_room(self, columns: float) -> None:
        while 0 < _FULL * self._capacity() < columns:
            self.size *= _GROWTH

    def _choose(self, params: np.ndarray, excess: np.ndarray, weights: np.ndarray) -> bool:
        """Sets the columns for a round, unless it takes all."""
        problem, d = self.problem, len(self.problem.frame.unit)
        used = (params[:d].reshape(d, -1).any(axis=1)) | (weights[:d] == 0)
        self._make_room(used.sum())
        count = self._capacity()
        if not count:
            return False
        spread = problem.statistics.spread[:d]
        score = np.divide(excess[:d], np.sqrt(spread), out=np.full(d, -np.inf), where=spread > 0)
        same_size = self.part is not None and len(self.columns) == count
        if same_size and not np.delete(used | (score > 0), self.columns).any():
            return True
        self.columns = np.sort(np.argpartition(-np.where(used, np.inf, score), count)[:count])
        self.part = problem.of_columns(self.columns)
        return True


def _on_all(run: Result, params: np.ndarray, outside: float, before: int) -> Result:
    """A run on a set as one on all columns, with the passes before it and one to check them."""
    history: Tree = History(*map(np.array, run.history))
    last = int(run.outer_loops)
    history.grad_norm[last] = np.hypot(run.grad_norm, outside)
    history.passes[:] += before
    history.passes[last] += 1
    numbers = {"grad_norm": history.grad_norm[last], "passes": history.passes[last]}
    return dataclasses.replace(run, params=params, history=history, **numbers)


def _ending(result: Result, met: bool) -> Result:
    if met or result.status != Status.CONVERGED:
        return result
    return dataclasses.replace(
        result, status=Status.MAX_OUTER, tol=np.minimum(result.tol, result.grad_norm / 2)
    )
