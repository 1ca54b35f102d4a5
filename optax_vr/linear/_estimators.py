"""scikit-learn estimators on `fit`."""

import warnings
from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_random_state
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from optax_vr._core import checks
from optax_vr._core.types import TableLike
from optax_vr._job.result import Status
from optax_vr.linear._fit import fit
from optax_vr.linear._inputs import weights
from optax_vr.linear._problem import Params
from optax_vr.linear._fitting.paths import FitResult

RandomState = int | np.random.RandomState | None
_ACCEPTED: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _Linear(BaseEstimator):
    def __init__(
        self,
        loss: str,
        l2: float | None,
        l1: float,
        fit_intercept: bool,
        tol: float | None,
        max_outer: int,
        warm_start: bool,
        random_state: RandomState,
    ) -> None:
        self.loss = loss
        self.l2 = l2
        self.l1 = l1
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_outer = max_outer
        self.warm_start = warm_start
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(
        self, X: TableLike, y: TableLike, sample_weight: TableLike, loss: str, init: Params | None
    ) -> FitResult:
        shared = {k: getattr(self, k) for k in ("l2", "l1", "fit_intercept", "tol", "max_outer")}
        key = int(check_random_state(self.random_state).randint(2**31))
        result = fit(X, y, loss=loss, sample_weight=sample_weight, key=key, init=init, **shared)
        if result.status != Status.CONVERGED:
            message = f"{type(self).__name__} did not converge: {result}. "
            message += "Raise max_outer, tol or l2."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result

    def _warm(self) -> bool:
        return self.warm_start and hasattr(self, "coef_")

    def _predictions(self, X: TableLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED) @ self.coef_.T + self.intercept_


class Classifier(ClassifierMixin, _Linear):
    """A linear classifier for scikit-learn.

    With more than two classes, "logistic" is multinomial and "squared_hinge" is one against the
    rest. scikit-learn's `C` corresponds to `l2 = 1 / (C n)`.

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
        tol: float | None = None,
        max_outer: int = 500,
        warm_start: bool = False,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(loss, l2, l1, fit_intercept, tol, max_outer, warm_start, random_state)

    def fit(self, X: TableLike, y: TableLike, sample_weight: TableLike = None) -> Self:
        checks.option("loss", self.loss, ("logistic", "squared_hinge"))
        X, y = validate_data(self, X, y, **_ACCEPTED)
        check_classification_targets(y)
        classes = np.unique(y[weights(sample_weight, len(y)) > 0])
        rows = len(classes) if len(classes) > 2 else 1
        warm = self._warm() and self.coef_.shape == (rows, X.shape[1])
        start = lambda k: Params(self.coef_[k].T, self.intercept_[k]) if warm else None
        if rows == 1:
            fits = [self._fit(X, y, sample_weight, self.loss, start(0))]
        elif self.loss == "logistic":
            fits = [self._fit(X, y, sample_weight, "multinomial", start(slice(None)))]
        else:
            fits = [
                self._fit(X, y == c, sample_weight, self.loss, start(k))
                for k, c in enumerate(classes)
            ]
        self.classes_ = classes
        self.coef_: np.ndarray = np.vstack([result.params.coef.T for result in fits])
        self.intercept_: np.ndarray = np.hstack([result.params.intercept for result in fits])
        self.n_iter_ = max(int(result.outer_loops) for result in fits)
        return self

    def decision_function(self, X: TableLike) -> np.ndarray:
        scores = self._predictions(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def _scores(self, X: TableLike) -> np.ndarray:
        scores = self._predictions(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores

    def predict(self, X: TableLike) -> np.ndarray:
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: TableLike) -> np.ndarray:
        return scipy.special.softmax(self._scores(X), axis=1)

    @available_if(lambda self: self.loss == "logistic")
    def predict_log_proba(self, X: TableLike) -> np.ndarray:
        return scipy.special.log_softmax(self._scores(X), axis=1)


class Regressor(RegressorMixin, _Linear):
    """A linear regressor for scikit-learn.

    The squared loss has no factor of a half, so `Ridge(alpha)` is `l2 = 2 alpha / n` and
    `Lasso(alpha)` is `l1 = 2 alpha` with `l2 = 0`.

    Args:
      loss: "squared", "huber" or "poisson". The other arguments are those of `Classifier`.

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
        tol: float | None = None,
        max_outer: int = 500,
        warm_start: bool = False,
        random_state: RandomState = 0,
    ) -> None:
        super().__init__(loss, l2, l1, fit_intercept, tol, max_outer, warm_start, random_state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def fit(self, X: TableLike, y: TableLike, sample_weight: TableLike = None) -> Self:
        checks.option("loss", self.loss, ("squared", "huber", "poisson"))
        X, y = validate_data(self, X, y, y_numeric=True, **_ACCEPTED)
        warm = self._warm() and self.coef_.shape == X.shape[1:]
        init = Params(self.coef_, self.intercept_) if warm else None
        result = self._fit(X, y, sample_weight, self.loss, init)
        self.coef_: np.ndarray = result.params.coef
        self.intercept_: np.ndarray = result.params.intercept
        self.n_iter_ = int(result.outer_loops)
        return self

    def predict(self, X: TableLike) -> np.ndarray:
        scores = self._predictions(X)
        return np.exp(scores) if self.loss == "poisson" else scores
