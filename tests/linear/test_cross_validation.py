"""Automatic grids, `ClassifierCV` and `RegressorCV`."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from problems import compilations
from sklearn import linear_model, metrics
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, TimeSeriesSplit

import optax_vr as vr

N, DIM = 400, 12
rng = np.random.default_rng(0)
X = rng.normal(size=(N, DIM)) * (rng.random((N, DIM)) < 0.12)
Z, OFFSET = X[:, :3] @ [2, -2, 1], rng.normal(size=N) / 2
LABELS, VALUES = (rng.logistic(size=N) < Z).astype(int), Z + rng.normal(size=N)
CLASSES, COUNTS = np.digitize(VALUES, [-1, 0]), rng.poisson(np.exp(Z / 3 + OFFSET))
newton = {"solver": "newton-cholesky", "tol": 1e-12}


def logistic(l2, rows):
    return linear_model.LogisticRegression(C=1 / (l2 * rows), **newton)


@pytest.mark.parametrize("factor", [None, np.r_[0, np.arange(1, DIM)]])
def test_an_automatic_l1_path_starts_where_the_first_column_enters(factor):
    options = {"loss": "squared", "l2": 0, "penalty_factor": factor}
    fits = vr.linear.path(X * np.logspace(0, 6, DIM), VALUES, l1="auto", count=6, **options)
    just_below = vr.linear.fit(X * np.logspace(0, 6, DIM), VALUES, l1=0.99 * fits[0].l1, **options)
    used = [np.count_nonzero(x.params.coef) - (factor is not None) for x in (fits[0], just_below)]
    assert used == [0, 1] and len(fits) == 6 and fits[-1].l1 == pytest.approx(fits[0].l1 / 1000)


def test_an_automatic_l2_path_runs_from_next_to_nothing_to_next_to_free():
    fits, moved = (vr.linear.path(x, LABELS, l2="auto") for x in (X, 1e6 * X))
    np.testing.assert_allclose([x.l2 for x in moved], [1e12 * x.l2 for x in fits])
    free = vr.linear.fit(X, LABELS, l2=0).params.coef
    shares = [np.linalg.norm(x.params.coef) / np.linalg.norm(free) for x in fits]
    assert shares == sorted(shares) and shares[0] < 0.1 and shares[-1] > 0.99


def test_automatic_grids_for_classes_without_an_intercept():
    options = {"loss": "multinomial", "fit_intercept": False, "count": 2}
    strong, weak = vr.linear.path(X, CLASSES, l2="auto", l1="auto", **options)
    assert not strong.params.coef.any() and weak.params.coef.any(axis=1).all()
    assert strong.l2 == pytest.approx(10 * 2 / 9 * np.mean(X**2, axis=0).sum())


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_scores_and_choice_agree_with_scikit_learn_and_folds_share_a_program(form):
    vr.linear.fit(form(X), LABELS)
    splits = list(TimeSeriesSplit(3).split(X))
    with compilations() as seen:
        model = vr.linear.ClassifierCV(l2=[1, 0.1, 3e-3, 1e-3], cv=splits, scoring="neg_log_loss")
        model.fit(form(X), LABELS)
    assert not seen
    for (train, test), scores in zip(splits, model.scores_):
        peers = (logistic(l2, len(train)).fit(X[train], LABELS[train]) for l2 in model.l2s_)
        expected = [-metrics.log_loss(LABELS[test], p.predict_proba(X[test])) for p in peers]
        np.testing.assert_allclose(scores, expected, atol=1e-6)
    assert model.l2_ == model.l2s_[model.scores_.mean(axis=0).argmax()] < 0.1
    np.testing.assert_allclose(model.coef_, logistic(model.l2_, N).fit(X, LABELS).coef_, atol=1e-6)


def test_an_automatic_lasso_agrees_with_lasso_cv():
    frame = pd.DataFrame(X).add_prefix("x")
    model = vr.linear.RegressorCV(l1="auto", scoring="neg_mean_squared_error").fit(frame, VALUES)
    peer = linear_model.LassoCV(alphas=model.l1s_ / 2, tol=1e-12).fit(X, VALUES)
    np.testing.assert_allclose(-model.scores_.T, peer.mse_path_, atol=1e-6)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=1e-6)
    assert model.l2_ == 0 and list(model.feature_names_in_) == list(frame)


def test_groups_weights_and_offsets_reach_the_scores():
    groups, weight = np.arange(N) % 7, np.random.default_rng(1).integers(0, 3, N)
    options = {"l2": [0.1, 0.01], "cv": GroupKFold(2), "scoring": "neg_mean_poisson_deviance"}
    model = vr.linear.RegressorCV("poisson", **options).fit(X, COUNTS, weight, OFFSET, groups)
    exposure = np.exp(OFFSET)
    for (train, test), scores in zip(GroupKFold(2).split(X, groups=groups), model.scores_):
        own = (weight * exposure)[train]  # rates weighted by exposure are the same model
        peer = linear_model.PoissonRegressor(alpha=0.01 * weight[train].sum() / own.sum(), **newton)
        rates = peer.fit(X[train], (COUNTS / exposure)[train], own).predict(X[test])
        found = (COUNTS[test], rates * exposure[test])
        deviance = metrics.mean_poisson_deviance(*found, sample_weight=weight[test])
        assert scores[1] == pytest.approx(-deviance, abs=1e-6)
    np.testing.assert_allclose(model.predict(X), np.exp(X @ model.coef_ + model.intercept_))


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_a_fold_that_lacks_a_class(loss):
    splits = [(np.flatnonzero(CLASSES > 0), np.arange(N)), *KFold(2).split(X)]
    grid = {"l2": [1.0, 0.01]}
    model = vr.linear.ClassifierCV(loss, cv=splits, **grid).fit(X, CLASSES)
    search = GridSearchCV(vr.linear.Classifier(loss), grid, cv=splits).fit(X, CLASSES)
    np.testing.assert_allclose(model.scores_.mean(axis=0), search.cv_results_["mean_test_score"])


def test_the_log_loss_where_the_held_out_or_the_training_rows_lack_a_class():
    rare = np.flatnonzero(CLASSES == 0)
    splits = [
        (np.arange(N), np.setdiff1d(np.arange(N), rare)),
        (np.flatnonzero(CLASSES), np.arange(N)),
    ]
    model = vr.linear.ClassifierCV(l2=[0.01], cv=splits, scoring="neg_log_loss").fit(X, CLASSES)
    chances = logistic(0.01, N).fit(X, CLASSES).predict_proba(X)[np.arange(N), CLASSES]
    assert model.scores_[0, 0] == pytest.approx(np.log(chances[CLASSES > 0]).mean(), abs=1e-6)
    assert -np.inf < model.scores_[1, 0] < len(rare) / N * np.log(1e-15)


def test_a_scorer_that_takes_no_weights_goes_without_and_says_so():
    error = lambda model, X, y: -np.mean((model.predict(X) - y) ** 2)
    search = lambda scoring: vr.linear.RegressorCV(l2=[10.0, 0.001], cv=2, scoring=scoring)
    with pytest.warns(UserWarning, match="takes no sample_weight"):
        model = search(error).fit(X, VALUES, np.ones(N))
    np.testing.assert_allclose(
        model.scores_, search("neg_mean_squared_error").fit(X, VALUES).scores_
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l2": "best"}, "l2 must be a number"),
        ({"l2": [1, -1]}, "l2 must be finite"),
        ({"l1": []}, "l1 must be a number or a list"),
        ({"l2": [1, 2], "l1": "auto"}, "lists of equal length"),
        ({"count": 0}, "count must be"),
        ({"cv": "loo"}, "cv"),
        ({"cv": []}, "cv gave no splits"),
        ({"scoring": "accuracyy"}, "scoring"),
        ({"scoring": ["accuracy", "f1"]}, "scoring must be one"),
    ],
)
def test_a_bad_value_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vr.linear.ClassifierCV(**options).fit(X, LABELS)
