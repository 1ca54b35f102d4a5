"""scikit-learn estimators that choose their penalty by cross-validation."""

import copy
import inspect
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv

from optax_vr._solver.utils.tables import TableLike
from optax_vr._src.runner.status import Status
from optax_vr.linear._estimators import Classifying, Linear, Posed, RandomState, Regressing
from optax_vr.linear._fitting.paths import FitResult, PenaltyPath, is_auto
from optax_vr.linear._fitting.runs import Budget, Penalties
from optax_vr.linear._inputs import weights
from optax_vr.linear._options import Bounds, ClassWeight

Scoring = str | Callable[..., float] | None
Splitter = object  # whatever scikit-learn takes as `cv`

_NEVER = -1e30  # the score of a class that a fit has not seen


def _takes_weights(scorer: Callable[..., float]) -> bool:
    arguments = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters.values()
    return any(x.name == "sample_weight" or x.kind is x.VAR_KEYWORD for x in arguments)


def _knowing(scorer: Any, classes: np.ndarray | None) -> Callable[..., float]:
    """A metric of probabilities is told all the classes, since a fold's rows may lack some."""
    metric = getattr(scorer, "_score_func", None)
    if metric is None or classes is None or scorer._response_method == "predict":
        return scorer
    if "labels" in inspect.signature(metric).parameters:
        scorer = copy.copy(scorer)
        scorer._kwargs = {"labels": classes} | scorer._kwargs
    return scorer


class _Searching(Linear):
    def fit(
        self,
        X: TableLike,
        y: TableLike,
        sample_weight: TableLike = None,
        offset: TableLike = None,
        groups: TableLike = None,
    ) -> Self:
        if isinstance(self.scoring, list | tuple | set | dict):
            raise TypeError(f"scoring must be one name or function, got {self.scoring!r}")
        posed = self._posed(X, y, sample_weight, offset)
        splitter = check_cv(self.cv, posed.y, classifier=is_classifier(self))
        splits = list(splitter.split(posed.X, posed.y, groups))
        if not splits:
            raise ValueError(f"cv gave no splits: {self.cv!r}")
        scorer, grid = check_scoring(self, self.scoring), self.l2
        if grid is None:
            grid = 0.0 if is_auto(self.l1) or np.ndim(self.l1) else "auto"
        if sample_weight is not None and not _takes_weights(scorer):
            warnings.warn("scoring takes no sample_weight, so the scores go without", stacklevel=2)
        paths = self._paths(posed, grid, self.l1)
        # Of several classes against the rest, the one that needs the strongest penalties.
        penalties = max((path.penalties for path in paths), key=lambda x: x[0][::-1])
        judge, scores, doubtful = self._judge(), [], []
        for train, test in splits:
            classes, fits = self._fold(posed, paths, penalties, train)
            rows, own = (posed.X[test], posed.y[test]), {}
            if sample_weight is not None and _takes_weights(scorer):
                own["sample_weight"] = weights(sample_weight, len(posed.y))[test]
            judge._usual_offset = np.asarray(offset)[test] if np.ndim(offset) else offset
            for results in fits:
                judge._adopt(results, classes)
                scores.append(
                    _knowing(scorer, posed.classes)(judge._with(posed.classes), *rows, **own)
                )
                doubtful += [x for x in results if x.status != Status.CONVERGED][:1]

        self.scores_ = np.reshape(np.array(scores, float), (len(splits), len(penalties)))
        self.l2s_, self.l1s_ = np.transpose(penalties)
        if np.isnan(means := self.scores_.mean(axis=0)).all():
            raise ValueError("scoring gave NaN for every penalty; use larger folds or another one")
        best = int(np.nanargmax(means))
        (self.l2_, self.l1_), self.best_score_ = penalties[best], float(means[best])
        results = [next(path.fits(penalties[best : best + 1], None)) for path in paths]
        self._warn([*results, *doubtful], stacklevel=3)
        return self._adopt(results, posed.classes)

    def _with(self, classes: np.ndarray | None) -> Self:
        """Gives the classes that its own rows lacked a probability of zero."""
        if classes is None or len(classes) == len(self.classes_):
            return self
        coef, intercept, seen = self.coef_, self.intercept_, np.isin(classes, self.classes_)
        if len(coef) == 1:
            coef, intercept = np.r_[0 * coef, coef], np.r_[0 * intercept, intercept]
        self.coef_ = np.zeros((len(classes), coef.shape[1]), coef.dtype)
        self.classes_, self.intercept_ = classes, np.full(len(classes), _NEVER, intercept.dtype)
        self.coef_[seen], self.intercept_[seen] = coef, intercept
        return self

    def _judge(self) -> Self:
        """A copy to hold the folds' fits. It is given arrays, so it knows no names of columns."""
        judge = copy.copy(self)
        if hasattr(judge, "feature_names_in_"):
            del judge.feature_names_in_
        return judge

    def _paths(self, posed: Posed, l2: TableLike, l1: TableLike) -> list[PenaltyPath]:
        budget = Budget(self.tol, self.max_outer, self._key())
        return [PenaltyPath(posed.X, *part, budget, l2, l1, self.count) for part in posed.parts]

    def _fold(
        self,
        posed: Posed,
        paths: Sequence[PenaltyPath],
        penalties: list[Penalties],
        train: TableLike,
    ) -> tuple[np.ndarray | None, Iterable[Sequence[FitResult]]]:
        """The classes in those rows, and for each penalty the fits to them."""
        copies = np.bincount(np.arange(len(posed.y))[train], minlength=len(posed.y))
        seen = copies * posed.weight > 0
        if not seen.any():
            raise ValueError("cv gave a training fold in which no row has weight")
        classes = None if posed.classes is None else np.unique(posed.y[seen])
        if classes is None or np.array_equal(classes, posed.classes):  # type: ignore[arg-type]
            own = copies[posed.weight > 0]
            return classes, zip(*(path.fits_of_fold(penalties, own) for path in paths))
        # Without a class it is another model, posed anew. The weights have the classes' in them.
        judge, offset = self._judge(), posed.parts[0][1].offset
        judge.class_weight = None
        if offset is not None:
            raise ValueError("cv gave a training fold that lacks a class, which offset cannot have")
        posed = judge._posed(posed.X, posed.y, posed.weight * copies, None)
        paths = self._paths(posed, *np.transpose(penalties))
        return classes, zip(*(path.fits(penalties, None) for path in paths))


class ClassifierCV(_Searching, Classifying):
    """A `Classifier` that chooses its penalty by cross-validation, and is then fitted to all rows.

    Each fold is a `path` with warm starts. `fit` takes
    `groups` for the splitter. Any `sample_weight` and `offset` count in the scores too.

    Args:
      l2: a list of strengths, strongest first; "auto"; or one number. None is "auto", unless `l1`
        is a list or "auto", and then it is 0.
      l1: the same. Two lists are taken in pairs.
      count: of the penalties that "auto" chooses from the data.
      cv: a number of stratified folds, any scikit-learn splitter, or pairs of indices.
      scoring: any scikit-learn scorer or its name. None is the accuracy. Of equal mean scores, the
        first wins. The other arguments are those of `Classifier`.

    Attributes:
      l2_: the chosen L2 penalty.
      l1_: the chosen L1 penalty.
      l2s_: those tried.
      l1s_: those tried with them.
      scores_: shape (folds, penalties).
      best_score_: the mean score of the chosen pair. The rest are those of `Classifier`.

    Examples:
      >>> X, y = [[0.0], [1.0], [3.0], [4.0]], ["a", "a", "b", "b"]
      >>> model = vr.linear.ClassifierCV(l2=[9.0, 0.1], cv=2, scoring="neg_log_loss").fit(X, y)
      >>> print(model.l2_, model.predict([[3.5]]))
      0.1 ['b']
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l2: TableLike = None,
        l1: TableLike = 0.0,
        count: int = 20,
        cv: Splitter = 5,
        scoring: Scoring = None,
        fit_intercept: bool = True,
        class_weight: ClassWeight = None,
        penalty_factor: TableLike = None,
        bounds: Bounds = None,
        tol: float | None = None,
        max_outer: int = 500,
        random_state: RandomState = 0,
    ) -> None:
        self._keep(locals())


class RegressorCV(_Searching, Regressing):
    """The same for a `Regressor`. By default the folds are consecutive, and the score is R^2.

    Examples:
      >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [1.0, 3.0, 5.0, 7.0]
      >>> print(vr.linear.RegressorCV(l2=[9.0, 0.0], cv=2).fit(X, y).predict([[4.0]]).round(6))
      [9.]
    """

    def __init__(
        self,
        loss: str = "squared",
        *,
        l2: TableLike = None,
        l1: TableLike = 0.0,
        count: int = 20,
        cv: Splitter = 5,
        scoring: Scoring = None,
        fit_intercept: bool = True,
        penalty_factor: TableLike = None,
        bounds: Bounds = None,
        power: float | None = None,
        tol: float | None = None,
        max_outer: int = 500,
        random_state: RandomState = 0,
    ) -> None:
        self._keep(locals())
