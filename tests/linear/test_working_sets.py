"""Weak L1 penalties, and L1 on many columns."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso, LassoLars

import optax_vr as vr

rng = np.random.default_rng(0)
WIDE = rng.normal(size=(100, 1000))
VALUES = WIDE[:, :10].sum(axis=1) + rng.normal(size=100)
LARGEST = 2 * abs(WIDE.T @ (VALUES - VALUES.mean())).max() / 100


def violation(result, X, slope, l1, lower=-np.inf):
    """Of the optimality conditions, given the loss's slopes in the predictions."""
    coef, grad = result.params.coef, X.T @ slope / X.shape[0]
    pulled = np.where((coef <= lower) & (grad > 0), 0, np.maximum(abs(grad) - l1, 0))
    own = np.where(coef == 0, pulled, grad + l1 * np.sign(coef))
    return np.hypot(np.linalg.norm(own), np.linalg.norm(slope.mean(axis=0)))


def lasso_violation(result, l1, **options):
    residual = WIDE @ result.params.coef + result.params.intercept - VALUES
    return violation(result, WIDE, 2 * residual, l1, **options)


def test_a_weak_penalty_on_a_raw_table():
    X, y = load_breast_cancer(return_X_y=True)
    result = vr.linear.fit(X, y, l2=0.0, l1=1e-4)
    slope = scipy.special.expit(X @ result.params.coef + result.params.intercept) - y
    assert result.status == vr.Status.CONVERGED and violation(result, X, slope, 1e-4) < 1e-6
    assert round(result.params.coef[0], 2) == 0.11


def test_a_path_to_a_weak_lasso_agrees_with_lars_and_with_one_fit():
    strengths = LARGEST * np.array([2, 0.3, 0.01, 1e-4])
    fits = vr.linear.path(WIDE, VALUES, loss="squared", l2=0, l1=strengths)
    for result in (*fits, vr.linear.fit(WIDE, VALUES, loss="squared", l2=0, l1=strengths[-1])):
        peer = LassoLars(result.l1 / 2, max_iter=5000).fit(WIDE, VALUES)
        assert result.status == vr.Status.CONVERGED
        np.testing.assert_allclose(result.params.coef, peer.coef_, atol=1e-6)
        np.testing.assert_array_equal(result.params.coef == 0, abs(peer.coef_) < 1e-12)
    assert np.count_nonzero(result.params.coef) == 99


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_a_fit_that_is_cut_short_reports_on_all_columns(budget):
    l1 = LARGEST / 100
    result = vr.linear.fit(WIDE, VALUES, loss="squared", l2=0, l1=l1, max_outer=budget)
    left, (coef, intercept) = lasso_violation(result, l1), result.params
    assert result.outer_loops <= budget and len(result.history.loss) == budget + 1
    assert result.grad_norm == pytest.approx(left, rel=1e-3, abs=1e-12)
    assert result.status == vr.Status.MAX_OUTER or left < 1e-6
    assert budget > 1 or result.status == vr.Status.MAX_OUTER
    loss = np.mean((WIDE @ coef + intercept - VALUES) ** 2) + l1 * abs(coef).sum()
    assert result.loss == pytest.approx(loss) == result.history.loss[result.outer_loops]


def test_free_columns_bounds_and_a_wild_start():
    factor, l1 = np.where(np.arange(1000) % 100 == 50, 0, 1), LARGEST / 20
    options = {"penalty_factor": factor, "bounds": (0, None), "init": (np.full(1000, 9.0), 0.0)}
    result = vr.linear.fit(WIDE, VALUES, loss="squared", l2=0, l1=l1, **options)
    assert result.status == vr.Status.CONVERGED and result.params.coef.min() == 0
    assert lasso_violation(result, l1 * factor, lower=0) < 1e-6


@pytest.mark.slow
def test_sparse_classes_outgrow_their_first_set():
    rng = np.random.default_rng(1)
    X = scipy.sparse.random_array((1500, 3000), density=0.004, rng=rng, format="csr")
    X = scipy.sparse.hstack([X, X[:, :200]], "csr")  # copies tie with each other
    y = (X @ rng.normal(size=(3200, 3)) + rng.gumbel(size=(1500, 3)) / 2).argmax(axis=1)
    result = vr.linear.fit(X, y, loss="multinomial", l2=1e-4, l1=1.2e-3)
    coef, intercept = result.params
    slope = scipy.special.softmax(X @ coef + intercept, axis=1) - np.eye(3)[y]
    grad = X.T @ slope / 1500 + 1e-4 * coef
    own = np.where(coef == 0, np.maximum(abs(grad) - 1.2e-3, 0), grad + 1.2e-3 * np.sign(coef))
    assert result.status == vr.Status.CONVERGED and abs(own).max() < 1e-8
    assert 85 < coef.any(axis=1).sum() < 1000


def test_a_lasso_on_many_levels_that_add_up_to_one_another():
    rng, n, l1 = np.random.default_rng(2), 3000, 1e-4
    codes = [(k * rng.random(n) ** 3).astype(int) for k in (600, 600, 40)]
    codes.append(codes[0] // 3)
    X = scipy.sparse.hstack([scipy.sparse.identity(c.max() + 1, format="csr")[c] for c in codes])
    y = sum(rng.normal(size=600)[c] for c in codes) / 3 + rng.normal(size=n)
    result = vr.linear.fit(X.astype(np.float32), y, loss="squared", l1=l1, l2=0)
    peer = Lasso(l1 / 2, tol=1e-9, max_iter=100_000).fit(X, y)
    value = lambda coef, b: np.mean((X @ coef + b - y) ** 2) + l1 * np.abs(np.float64(coef)).sum()
    # With no ridge, the last check may take twice the run's passes to rule out a near dependence.
    before_the_check = result.history.passes[result.outer_loops - 1]
    assert result.status == vr.Status.CONVERGED and before_the_check < 150 and result.passes < 450
    assert value(*result.params) - value(peer.coef_, peer.intercept_) < 1e-6
