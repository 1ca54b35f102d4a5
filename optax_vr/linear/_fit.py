"""The public functions that fit linear models."""

from jax.sharding import Mesh

from optax_vr._solver.utils.tables import TableLike
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Key
from optax_vr.linear._fitting.paths import FitResult, PenaltyPath
from optax_vr.linear._fitting.runs import Budget
from optax_vr.linear._options import Bounds, ClassWeight, Options
from optax_vr.linear._problem import Params


def fit(
    X: TableLike,
    y: TableLike,
    *,
    loss: str = "logistic",
    l2: float | None = None,
    l1: float = 0.0,
    fit_intercept: bool = True,
    sample_weight: TableLike = None,
    class_weight: ClassWeight = None,
    offset: TableLike = None,
    penalty_factor: TableLike = None,
    bounds: Bounds = None,
    power: float | None = None,
    tol: float | None = None,
    max_outer: int = 500,
    key: Key | None = None,
    init: Params | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> FitResult:
    """Minimises mean(loss(X @ coef + intercept, y)) + l2 / 2 * |coef|^2 + l1 * |coef|_1.

    On a CPU it runs the default's quasi-Newton method in NumPy and SciPy, with a sampled Hessian
    and working sets for L1, and compiles nothing. On a mesh or an accelerator it calls `solve`.
    float32 input is computed in float32 and all else in float64, whatever JAX's setting is. It
    cannot be called under `jit`.

    Args:
      X: an array, a pandas or Polars frame, an Arrow table, or a SciPy or JAX sparse matrix. Its
        columns may have any origin and unit.
      y: targets; for a classification loss, any labels.
      loss: "logistic", "squared_hinge" or "multinomial" to classify; "squared", "huber",
        "poisson", "gamma" or "tweedie" to regress. See `optax_vr.losses`.
      l2: the strength of the L2 penalty. None is 1 / n, or 1 over the sum of the weights.
      l1: the strength of the L1 penalty, which gives exact zeros.
      fit_intercept: whether to fit an intercept. It is not penalised.
      sample_weight: a row of weight k counts as k copies of it.
      class_weight: a dict from labels to factors of their rows' weights, or "balanced", which
        gives all classes the same total.
      offset: added to each row's prediction, such as the logarithm of an exposure. With the
        multinomial loss it has a column for each class.
      penalty_factor: multiplies both penalties, column by column. 0 leaves a column free.
      bounds: `(lower, upper)` on `coef`; each is None, a number, or one for each column.
      power: of the Tweedie loss, from 1 (Poisson) to 2 (gamma). None is 1.5.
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
    weights = (sample_weight, class_weight)
    options = Options(loss, power, fit_intercept, *weights, offset, penalty_factor, bounds)
    budget = Budget(tol, max_outer, key, progress)
    for name, penalty in (("l2", 0.0 if l2 is None else l2), ("l1", l1)):
        checks.non_negative(name, penalty)
    along = PenaltyPath(X, y, options, budget, l2, l1, mesh=mesh)
    return next(along.fits(along.penalties, init))


def path(
    X: TableLike,
    y: TableLike,
    *,
    loss: str = "logistic",
    l2: TableLike = None,
    l1: TableLike = 0.0,
    count: int = 20,
    fit_intercept: bool = True,
    sample_weight: TableLike = None,
    class_weight: ClassWeight = None,
    offset: TableLike = None,
    penalty_factor: TableLike = None,
    bounds: Bounds = None,
    power: float | None = None,
    tol: float | None = None,
    max_outer: int = 500,
    key: Key | None = None,
    init: Params | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
) -> list[FitResult]:
    """`fit` along a list of penalties, each fit starting from the last.

    `l2` and `l1` are each one number, a list with the strongest penalty first, or "auto" for
    `count` penalties chosen from the data. Two lists are taken in pairs. Each result has its own
    as `l2` and `l1`. The other arguments are those of `fit`.

    Examples:
      >>> X, y = np.array([[1.0, 0.0], [0.0, 1.0]]), np.array([3.0, 1.0])
      >>> fits = vr.linear.path(X, y, loss="squared", l2=0.0, l1=[2.0, 0.5], fit_intercept=False)
      >>> print([result.params.coef.round(6).tolist() for result in fits])
      [[1.0, 0.0], [2.5, 0.5]]
    """
    weights = (sample_weight, class_weight)
    options = Options(loss, power, fit_intercept, *weights, offset, penalty_factor, bounds)
    budget = Budget(tol, max_outer, key, progress)
    along = PenaltyPath(X, y, options, budget, l2, l1, count, mesh)
    return list(along.fits(along.penalties, init))
