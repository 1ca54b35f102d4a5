"""scikit-learn estimators on `fit`."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from optax_vr._solver.utils.tables import Matrix, TableLike
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks
from optax_vr.linear import _options
from optax_vr.linear._fit import fit
from optax_vr.linear._fitting.paths import FitResult
from optax_vr.linear._inputs import LOG_LINK, weights
from optax_vr.linear._options import Bounds, ClassWeight, Options
from optax_vr.linear._problem import Params

RandomState = int | np.random.RandomState | None
_ACCEPTED: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class Posed(NamedTuple):
    """The checked data, as one fit, or as one for each class against the rest."""

    X: Matrix
    y: np.ndarray
    weight: np.ndarray  # with any weights of the classes
    parts: list[tuple[np.ndarray, Options]]  # each one's targets and options
    classes: np.ndarray | None = None


class Linear(BaseEstimator):
    # What an estimator that was pickled before these arguments existed has.
    class_weight: ClassWeight = None
    penalty_factor: TableLike = None
    bounds: Bounds = None
    power: float | None = None
    _usual_offset: TableLike = None  # for scorers, which cannot pass one

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _keep(self, arguments: dict[str, Any]) -> None:
        for name in arguments.keys() - {"self"}:
            setattr(self, name, arguments[name])

    def _options(self, loss: str, weight: np.ndarray, offset: TableLike) -> Options:
        columns = (self.penalty_factor, self.bounds)
        return Options(loss, self.power, self.fit_intercept, weight, None, offset, *columns)

    def _key(self) -> int:
        return int(check_random_state(self.random_state).randint(2**31))

    def _warn(self, results: Sequence[FitResult], stacklevel: int = 4) -> None:
        for result in [x for x in results if x.status != Status.CONVERGED][:1]:
            message = f"{type(self).__name__} did not converge at l2={result.l2:.3g}, "
            message += f"l1={result.l1:.3g}: {result}. Raise max_outer, tol or l2."
            warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)

    def _fit(self, posed: Posed, starts: Sequence[Params | None]) -> Self:
        shared = {name: getattr(self, name) for name in ("l2", "l1", "tol", "max_outer")}
        results = [
            fit(posed.X, y, key=self._key(), init=init, **options._asdict(), **shared)
            for (y, options), init in zip(posed.parts, starts)
        ]
        self._warn(results)
        return self._adopt(results, posed.classes)

    def _adopt(self, results: Sequence[FitResult], classes: np.ndarray | None) -> Self:
        coef, intercept = results[0].params
        if classes is not None:
            self.classes_ = classes
            coef = np.vstack([result.params.coef.T for result in results])
            intercept = np.hstack([result.params.intercept for result in results])
        self.coef_: np.ndarray = coef
        self.intercept_: np.ndarray = intercept
        self.n_iter_ = max(int(result.outer_loops) for result in results)
        return self

    def _predictions(self, X: TableLike, offset: TableLike) -> np.ndarray:
        check_is_fitted(self)
        z = validate_data(self, X, reset=False, **_ACCEPTED) @ self.coef_.T + self.intercept_
        offset = self._usual_offset if offset is None else offset
        if offset is None:
            return z
        shape = z.shape[:1] if z.size == len(z) else z.shape
        return z + _options.offsets(offset, shape, z.dtype).reshape(z.shape)


class Classifying(ClassifierMixin, Linear):
    def _posed(self, X: TableLike, y: TableLike, weight: TableLike, offset: TableLike) -> Posed:
        checks.option("loss", self.loss, ("logistic", "squared_hinge"))
        X, y = validate_data(self, X, y, **_ACCEPTED)
        check_classification_targets(y)
        weight = _options.weighted_by_class(y, weights(weight, len(y)), self.class_weight)
        classes = np.unique(y[weight > 0])
        if len(classes) <= 2 or self.loss == "logistic":
            options = self._options(
                "multinomial" if classes[2:].size else self.loss, weight, offset
            )
            return Posed(X, y, weight, [(y, options)], classes)
        own: Sequence[TableLike] = [None] * len(classes)
        if offset is not None:
            own = list(_options.offsets(offset, (len(y), len(classes)), X.dtype).T)
        parts = [(y == c, self._options(self.loss, weight, x)) for c, x in zip(classes, own)]
        return Posed(X, y, weight, parts, classes)

    def decision_function(self, X: TableLike, offset: TableLike = None) -> np.ndarray:
        scores = self._predictions(X, offset)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _scores(self, X: TableLike, offset: TableLike) -> np.ndarray:
        scores = self._predictions(X, offset)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def predict(self, X: TableLike, offset: TableLike = None) -> np.ndarray:
        best = self._scores(X, offset).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: TableLike, offset: TableLike = None) -> np.ndarray:
        return scipy.special.softmax(self._scores(X, offset), axis=1)

    @available_if(lambda self: self.loss == "logistic")
    def predict_log_proba(self, X: TableLike, offset: TableLike = None) -> np.ndarray:
        return scipy.special.log_softmax(self._scores(X, offset), axis=1)


class Regressing(RegressorMixin, Linear):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in LOG_LINK
        return tags

    def _posed(self, X: TableLike, y: TableLike, weight: TableLike, offset: TableLike) -> Posed:
        checks.option("loss", self.loss, ("squared", "huber", *LOG_LINK))
        X, y = validate_data(self, X, y, y_numeric=True, **_ACCEPTED)
        weight = weights(weight, len(y))
        return Posed(X, y, weight, [(y, self._options(self.loss, weight, offset))])

    def predict(self, X: TableLike, offset: TableLike = None) -> np.ndarray:
        scores = self._predictions(X, offset)
        return np.exp(scores) if self.loss in LOG_LINK else scores


class Classifier(Classifying):
    """A linear classifier for scikit-learn.

    With more than two classes, "logistic" is multinomial and "squared_hinge" is one against the
    rest. scikit-learn's `C` corresponds to `l2 = 1 / (C n)`. An `offset` belongs to the rows, so it
    is an argument of `fit` and of the methods that predict.

    Args:
      loss: "logistic" or "squared_hinge".
      warm_start: start `fit` from the last solution.
      random_state: seeds the sampling. The other arguments are those of `fit`.

    Attributes:
      classes_: the labels.
      coef_: shape (1, d) for two classes, else (classes, d).
      intercept_: one per row of `coef_`.
      n_iter_: the outer loops run.

    Examples:
      >>> model = vr.linear.Classifier().fit([[0.0], [1.0], [3.0], [4.0]], ["a", "a", "b", "b"])
      >>> print(model.predict([[0.5], [3.5]]))
      ['a' 'b']
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l2: float | None = None,
        l1: float = 0.0,
        fit_intercept: bool = True,
        class_weight: ClassWeight = None,
        penalty_factor: TableLike = None,
        bounds: Bounds = None,
        tol: float | None = None,
        max_outer: int = 500,
        warm_start: bool = False,
        random_state: RandomState = 0,
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: TableLike, y: TableLike, sample_weight: TableLike = None, offset: TableLike = None
    ) -> Self:
        posed = self._posed(X, y, sample_weight, offset)
        assert posed.classes is not None
        rows, alone = len(posed.classes) if len(posed.classes) > 2 else 1, len(posed.parts) == 1
        warm = self.warm_start and np.shape(getattr(self, "coef_", 0)) == (rows, posed.X.shape[1])
        start = lambda k: Params(self.coef_[k].T, self.intercept_[k]) if warm else None
        return self._fit(
            posed, list(map(start, [slice(None)] if alone and rows > 1 else range(rows)))
        )


class Regressor(Regressing):
    """A linear regressor for scikit-learn.

    The squared loss has no factor of a half, so `Ridge(alpha)` is `l2 = 2 alpha / n` and
    `Lasso(alpha)` is `l1 = 2 alpha` with `l2 = 0`.

    Args:
      loss: "squared", "huber", "poisson", "gamma" or "tweedie". The last three predict the mean,
        exp(z). The other arguments are those of `Classifier` and `fit`.

    Attributes:
      coef_: shape (d,).
      intercept_: a number.
      n_iter_: the outer loops run.

    Examples:
      >>> model = vr.linear.Regressor(l2=0.0).fit([[0.0], [1.0], [2.0]], [1.0, 3.0, 5.0])
      >>> print(model.predict([[3.0]]).round(6))
      [7.]
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        l2: float | None = None,
        l1: float = 0.0,
        fit_intercept: bool = True,
        penalty_factor: TableLike = None,
        bounds: Bounds = None,
        power: float | None = None,
        tol: float | None = None,
        max_outer: int = 500,
        warm_start: bool = False,
        random_state: RandomState = 0,
    ) -> None:
        self._keep(locals())

    def fit(
        self, X: TableLike, y: TableLike, sample_weight: TableLike = None, offset: TableLike = None
    ) -> Self:
        posed = self._posed(X, y, sample_weight, offset)
        warm = self.warm_start and np.shape(getattr(self, "coef_", 0)) == posed.X.shape[1:]
        return self._fit(posed, [Params(self.coef_, self.intercept_) if warm else None])
