"""The scikit-learn estimators."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import optax_vr as vr

X, y = load_iris(return_X_y=True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["Classifier", "Regressor"])
def test_check_estimator(kind):
    searching = getattr(vr.linear, kind + "CV")(count=3, cv=2)
    for estimator in (getattr(vr.linear, kind)(), searching):
        results = check_estimator(estimator, on_fail=None, on_skip=None)
        assert len(results) > 40
        assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_grid_search_pipeline_and_pickle():
    pipeline = make_pipeline(StandardScaler(), vr.linear.Classifier())
    search = GridSearchCV(pipeline, {"classifier__l2": [100.0, 1 / 150]}, cv=3).fit(X, y)
    assert search.best_params_ == {"classifier__l2": 1 / 150}
    peer = make_pipeline(StandardScaler(), LogisticRegression(solver="newton-cg", tol=1e-12)).fit(
        X, y
    )
    restored = pickle.loads(pickle.dumps(search))
    np.testing.assert_allclose(restored.predict_proba(X), peer.predict_proba(X), atol=1e-6)


def test_one_against_the_rest_and_a_warm_start():
    model = vr.linear.Classifier("squared_hinge", warm_start=True).fit(X, y)
    assert model.score(X, y) > 0.95 and not hasattr(model, "predict_proba")
    assert model.n_iter_ > 3 and model.fit(X, y).n_iter_ <= 1


def test_options_reach_the_fit_and_an_offset_the_predictions():
    options = {"loss": "tweedie", "power": 1.2, "penalty_factor": [0, 1, 2, 3], "bounds": (0, None)}
    model = vr.linear.Regressor(**options).fit(X, y, offset=X[:, 0] / 2)
    coef, intercept = vr.linear.fit(X, y, offset=X[:, 0] / 2, **options).params
    expected = np.exp(X @ coef + intercept + X[:, 0])
    np.testing.assert_allclose(model.predict(X, offset=X[:, 0]), expected, rtol=1e-5)


def test_an_estimator_pickled_without_the_newer_arguments():
    model = vr.linear.Classifier().fit(X, y)
    for name in ("class_weight", "penalty_factor", "bounds"):
        delattr(model, name)
    restored = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(clone(restored).fit(X, y).predict(X), restored.predict(X))


def test_a_warning_when_not_converged():
    with pytest.warns(ConvergenceWarning, match="MAX_OUTER"):
        vr.linear.Regressor("poisson", max_outer=1).fit(X, y)
