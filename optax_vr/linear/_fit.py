"""Fits linear models."""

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
from optax_vr._proximal.penalties import L1
from optax_vr._solver import arguments
from optax_vr._solver.single_run import run
from optax_vr.linear import _inputs
from optax_vr.linear._problem import Problem, lay_out
from optax_vr.linear._separation import separation

_SECANT_ENTRIES = 2**21  # bounds the memory of the secant pairs of a very wide model
_WIDE_INTERCEPT = 1e3  # an intercept this far beyond the predictions' spread is kept in float64
_SEPARABLE = (
    "the data is separable {}: with no penalty the coefficients can grow "
    "without limit, so their size is arbitrary; set l2 above 0"
)


class Params(NamedTuple):
    """Predictions are `X @ coef + intercept`. The multinomial loss adds a last axis of classes."""

    coef: np.ndarray
    intercept: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitResult(Result):
    """A `Result` of NumPy arrays whose `params` are `Params`. Its `state` is None.

    Attributes:
      classes: the labels in sorted order, or None for a regression loss. Of two, the second is
        the one that a positive prediction stands for.
    """

    classes: np.ndarray | None


def fit(
    X: TableLike,
    y: TableLike,
    *,
    loss: str = "logistic",
    l2: float | None = None,
    l1: float = 0.0,
    fit_intercept: bool = True,
    sample_weight: TableLike = None,
    tol: float | None = None,
    max_outer: int = 500,
    key: Key | None = None,
    init: Params | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> FitResult:
    """Minimises mean(loss(X @ coef + intercept, y)) + l2 / 2 * |coef|^2 + l1 * |coef|_1.

    It runs `auto_svrg` with what a linear model allows: one gradient a step, rows sampled by their
    curvature, and a subsampled Hessian or a diagonal as the metric. float32 input is computed in
    float32 and all else in float64, whatever JAX's setting is. It cannot be called under `jit`.

    Args:
      X: an array, a pandas or Polars frame, an Arrow table, or a SciPy or JAX sparse matrix. Its
        columns may have any origin and unit.
      y: targets; for a classification loss, any labels.
      loss: "logistic", "squared_hinge" or "multinomial" to classify; "squared", "huber" or
        "poisson" to regress. See `optax_vr.losses`.
      l2: the strength of the L2 penalty. None is 1 / n, or 1 over the sum of the weights.
      l1: the strength of the L1 penalty, which gives exact zeros.
      fit_intercept: whether to fit an intercept. It is not penalised.
      sample_weight: a row of weight k counts as k copies of it.
      tol: stop when the gradient norm is at most this. None goes by the loss left, as in `solve`.
      max_outer: the most outer loops to run.
      key: a JAX key or a seed, for the sampling.
      init: parameters to start from, such as an earlier `result.params`, if they beat a cold start.
      mesh: spreads dense rows over these devices, as in `solve`.
      progress: show a progress bar.

    Returns:
      A `FitResult`. Check its `status`: a fit that did not converge raises no error. Separable
      data with no penalty gives a warning.

    Examples:
      >>> X, y = np.array([[0.0], [1.0], [2.0]]), np.array([1.0, 3.0, 5.0])
      >>> result = vr.linear.fit(X, y, loss="squared", l2=0.0)
      >>> print(result.params.coef.round(6), result.params.intercept.round(6))
      [2.] 1.0
    """
    setting = (loss, fit_intercept, sample_weight, tol, max_outer, key, init, mesh, progress)
    return next(_fits(X, y, [(l2, l1)], *setting))


def path(
    X: TableLike,
    y: TableLike,
    *,
    loss: str = "logistic",
    l2: TableLike = None,
    l1: TableLike = 0.0,
    fit_intercept: bool = True,
    sample_weight: TableLike = None,
    tol: float | None = None,
    max_outer: int = 500,
    key: Key | None = None,
    init: Params | None = None,
    mesh: jax.sharding.Mesh | None = None,
    progress: bool = False,
) -> list[FitResult]:
    """`fit` along a list of penalties, in one compilation, each fit starting from the last.

    `l2` and `l1` are each a list or one number. Put the strongest penalty first. The other
    arguments are those of `fit`.

    Examples:
      >>> X, y = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([3.0, 1.0])
      >>> fits = vr.linear.path(X, y, loss="squared", l2=0.0, l1=[2.0, 0.5], fit_intercept=False)
      >>> print([result.params.coef.round(6).tolist() for result in fits])
      [[1.0, 0.0], [2.5, 0.5]]
    """
    lengths = {np.shape(penalty) for penalty in (l2, l1)} - {()}
    if len(lengths) > 1 or any(len(shape) > 1 or shape == (0,) for shape in lengths):
        raise ValueError("l2 and l1 must each be a number or a list, and lists of equal length")
    penalties = list(zip(*np.broadcast_arrays(np.atleast_1d(l2), np.atleast_1d(l1))))
    setting = (loss, fit_intercept, sample_weight, tol, max_outer, key, init, mesh, progress)
    return list(_fits(X, y, penalties, *setting))


def _fits(
    X: TableLike,
    y: TableLike,
    penalties: Sequence[tuple[float | None, float]],
    loss: str,
    intercept: bool,
    sample_weight: TableLike,
    tol: Scalar | None,
    max_outer: int,
    key: Key | None,
    init: Params | None,
    mesh: Mesh | None,
    progress: bool,
) -> Iterator[FitResult]:
    if checks.is_traced((X, y, sample_weight, penalties)):
        raise TypeError("fit prepares its data on the host and cannot be traced; use vr.solve")
    check = lambda name, penalty: float(checks.non_negative(name, penalty))
    penalties = [(None if l2 is None else check("l2", l2), check("l1", l1)) for l2, l1 in penalties]
    smooth, tol = not any(l1 for _, l1 in penalties), arguments.check_tolerance(tol)
    mesh, X = sharding.find_mesh(X, mesh), _inputs.features(X)
    precision = lambda: jax.enable_x64(X.dtype == np.float64)
    with precision():
        strengths = [l2 for l2, _ in penalties]
        problem = lay_out(X, y, loss, sample_weight, bool(intercept), strengths, smooth, mesh)
    params = _start(problem, init)
    memory = min(Auto.memory, max(2, _SECANT_ENTRIES // params.size))
    # With a Hessian there is nothing for momentum to gain, unless the classes share it.
    rough = not problem.objective.hessian_rows or params.ndim > 1
    acceleration = momentum.nesterov if rough else momentum.no_momentum
    method = transformation(
        Auto(problem.objective.steps, memory, preconditioners.Given(), acceleration, None)
    )
    for l2, l1 in penalties:
        l2 = 1 / problem.total_weight if l2 is None else l2
        objective = dataclasses.replace(problem.objective, ridge=_per_feature(problem, l2, 2))
        weights = _per_feature(problem, l1, 1).reshape(-1, *[1] * (params.ndim - 1))
        with precision():
            job = arguments.make_job(
                objective, params, method, max_outer, penalty=None if smooth else L1(weights)
            )
            result = run(job, params, key, tol, progress=progress)
        params = np.array(result.params)
        if params.ndim > 1:  # a shift common to all classes matters only where it is penalised
            free = slice(X.shape[1] if l1 or l2 else 0, None)
            params[free] -= params[free].mean(axis=1, keepdims=True)
        shown: dict[str, Any] = {
            k: np.asarray(getattr(result, k))[()]
            for k in ("loss", "grad_norm", "outer_loops", "tol")
        }
        shown |= {"params": _shown(problem, params), "state": None, "_carry": None}
        if l1 == l2 == 0 and (how := separation(problem.X, problem.y, loss, params, mesh)):
            warnings.warn(_SEPARABLE.format(how), stacklevel=3)
            unbounded = how == "wholly" and loss != "squared_hinge"  # no part of it is an answer
            if unbounded and tol is None and result.status == Status.CONVERGED:
                shown["status"] = Status.STALLED
        yield FitResult(**(vars(result) | shown), classes=problem.classes)


def _per_feature(problem: Problem, penalty: float, power: int) -> np.ndarray:
    """A penalty on |coef|^power in the solver's units, and none on the intercept."""
    with np.errstate(all="ignore"):
        scaled = (penalty ** (1 / power) / problem.frame.unit) ** power
    scaled = np.where(problem.frame.unit == 1, penalty, scaled)
    scaled = np.minimum(scaled, np.finfo(problem.dtype).max ** 0.5)
    return np.append(scaled, [0] * problem.objective.intercept).astype(problem.dtype)


def _start(problem: Problem, init: Params | None) -> np.ndarray:
    params, (shift, unit) = np.zeros(problem.shape, problem.dtype), problem.frame
    features = len(unit)
    params[features:] = problem.objective.baseline
    if init is not None:
        coef, intercept = (np.asarray(x, float) for x in init)
        if coef.shape != params[:features].shape:
            raise ValueError(f"init.coef has shape {coef.shape}, not {params[:features].shape}")
        if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
            raise ValueError("init holds a NaN or an infinity; start from a fit that did not fail")
        varies = np.asarray(problem.objective.spread)[:features] > 0
        with np.errstate(over="ignore"):
            params[:features] = (coef.T * unit * varies).T
            params[features:] = intercept - problem.offset + shift @ coef
    return params


def _shown(problem: Problem, params: np.ndarray) -> Params:
    """In the user's columns."""
    shift, unit = problem.frame
    coef = (params[: len(unit)].T / unit).T.astype(params.dtype)
    if not problem.objective.intercept:
        return Params(coef, np.zeros(params.shape[1:], params.dtype)[()])
    intercept = params[-1].astype(float) + problem.offset - shift @ coef
    variation = np.sqrt(np.asarray(problem.objective.spread)[:-1] @ params[:-1].astype(float) ** 2)
    if np.all(np.abs(intercept) <= _WIDE_INTERCEPT * variation + np.abs(params[-1])):
        intercept = intercept.astype(params.dtype)
    return Params(coef, intercept)
