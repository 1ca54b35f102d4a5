"""Fits a linear model for one pair of penalties after another, and shows the results."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh

from optax_vr._solver import arguments
from optax_vr._solver.data import sharding
from optax_vr._solver.results.result import Result
from optax_vr._solver.utils.tables import TableLike
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks, devices
from optax_vr._src.utils.types import Tree
from optax_vr.linear import _inputs
from optax_vr.linear._fitting import grids
from optax_vr.linear._fitting.runs import Budget, Penalties
from optax_vr.linear._fitting.working_sets import WorkingSets
from optax_vr.linear._options import Options, read
from optax_vr.linear._problem import Params, Problem, conditioned
from optax_vr.linear._separation import separation

_SEPARABLE = (
    "the data is separable {}: with no penalty the coefficients can grow "
    "without limit, so their size is arbitrary; set l2 above 0"
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Result):
    """A `Result` of NumPy arrays whose `params` are `Params`. Its `state` is None.

    Attributes:
      classes: the labels in sorted order, or None for a regression loss. Of two, the second is
        the one that a positive prediction stands for.
      l2: the strength of the L2 penalty that was fitted.
      l1: that of the L1 penalty.
    """

    classes: np.ndarray | None
    l2: float | None = dataclasses.field(default=None, kw_only=True)
    l1: float | None = dataclasses.field(default=None, kw_only=True)


def is_auto(penalty: TableLike) -> bool:
    return isinstance(penalty, str) and penalty == "auto"


def _listed(name: str, penalty: TableLike) -> list[float | None]:
    if np.ndim(penalty) > 1 or np.shape(penalty) == (0,):
        raise ValueError(f"{name} must be a number or a list, got shape {np.shape(penalty)}")
    check = lambda x: x if x is None and name == "l2" else float(checks.non_negative(name, x))
    return list(map(check, penalty if np.ndim(penalty) else [penalty]))


def _onwards(penalties: Sequence[Penalties]) -> float:
    """The multiple of the move between the first two fits that should lead on to the third."""
    if len(penalties) < 3 or any(l1 or not l2 for l2, l1 in penalties):
        return 0.0
    last, coming = np.diff(np.log([pair.l2 for pair in penalties]))
    return float(np.clip(coming / last, 0, 1)) if last else 0.0


class PenaltyPath:
    """The data, read and checked once, and its `penalties`."""

    def __init__(
        self,
        X: TableLike,
        y: TableLike,
        options: Options,
        budget: Budget,
        l2: TableLike,
        l1: TableLike,
        count: int = 1,
        mesh: Mesh | None = None,
    ) -> None:
        if checks.is_traced((X, y, options._replace(class_weight=None), l2, l1)):
            raise TypeError("fit prepares its data on the host and cannot be traced; use vr.solve")
        count, automatic = checks.count("count", count), (is_auto(l2), is_auto(l1))
        l2s = [0.0] * count if automatic[0] else _listed("l2", l2)
        l1s = [1.0] * count if automatic[1] else _listed("l1", l1)
        lengths = {
            len(x) for x, given in ((l2s, l2), (l1s, l1)) if np.ndim(given) or is_auto(given)
        }
        if len(lengths) > 1:
            raise ValueError("l2 and l1 must each be a number or a list, and lists of equal length")
        self.budget = Budget(
            arguments.check_tolerance(budget.tol),
            arguments.check_budget(budget.max_outer),
            *budget[2:],
        )
        mesh = sharding.find_mesh(X, mesh)
        self.device = None if mesh else devices.committed_to((X, y))
        problem = conditioned(read(_inputs.features(X), y, options, mesh), l2s, mesh)
        self.problem = problem
        l2s = [1 / problem.total_weight if x is None else x for x in l2s]
        ridges = grids.l2_grid(problem, count) if automatic[0] else np.array(l2s)
        weights = grids.l1_grid(problem, self._held(ridges[0]), count) if automatic[1] else l1s
        both = np.broadcast_arrays(ridges, np.array(weights))
        self.penalties = list(map(Penalties, *(x.tolist() for x in both)))

    def _held(self, l2: float) -> np.ndarray:
        """The solver's parameters under an L1 penalty that no coefficient can overcome."""
        problem = self.problem
        params, task = problem.start(None), problem.task
        if (
            task.factor.all()
            and task.bounds is None
            and task.loss != "huber"
            and task.offset is None
        ):
            return params
        endless = Penalties(l2, float(np.finfo(problem.dtype).max) ** 0.4)
        return WorkingSets(problem, self.device)(endless, params, self.budget).params

    def fits(self, penalties: Sequence[Penalties], init: Params | None) -> Iterator[FitResult]:
        """Each starts from the one before."""
        return self._fits(self.problem, penalties, init)

    def fits_of_fold(
        self, penalties: Sequence[Penalties], copies: np.ndarray
    ) -> Iterator[FitResult]:
        """The same with so many copies of each row that has weight."""
        return self._fits(self.problem.reweighted(copies), penalties, None)

    def _fits(
        self, problem: Problem, penalties: Sequence[Penalties], init: Params | None
    ) -> Iterator[FitResult]:
        solve = WorkingSets(problem, self.device)
        task, params = problem.task, problem.start(init)
        before = params
        for i, pair in enumerate(penalties):
            guess = params + _onwards(penalties[max(i - 2, 0) : i + 1]) * (params - before)
            result, before = solve(pair, guess, self.budget), params
            params, free = result.params, (pair.l1 + pair.l2) * task.factor == 0
            if params.ndim > 1:  # a shift of all classes matters only where it is penalised
                loose = problem.per_row(free & (task.bounds is None), True) > 0
                params[loose] -= params[loose].mean(axis=1, keepdims=True)
            shown: dict[str, Tree] = vars(result) | {
                "params": problem.shown(params),
                "classes": task.classes,
            }
            if problem is self.problem and (how := separation(task, params, free, problem.mesh)):
                warnings.warn(_SEPARABLE.format(how), stacklevel=3)
                unbounded = how == "wholly" and task.loss != "squared_hinge"  # no part is an answer
                if unbounded and self.budget.tol is None and result.status == Status.CONVERGED:
                    shown["status"] = Status.STALLED
            yield FitResult(**shown, **pair._asdict())
