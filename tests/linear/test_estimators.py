"""The scikit-learn estimators."""

import pickle

import jax
import numpy as np
import pytest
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
    jax.config.update("jax_disable_most_optimizations", True)  # it compiles for dozens of shapes
    results = check_estimator(getattr(vr.linear, kind)(), on_fail=None, on_skip=None)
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
    assert model.n_iter_ > 5 and model.fit(X, y).n_iter_ <= 1


def test_a_warning_when_not_converged():
    with pytest.warns(ConvergenceWarning, match="MAX_OUTER"):
        vr.linear.Regressor("poisson", max_outer=1).fit(X, y)
