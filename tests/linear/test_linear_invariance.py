"""`linear.fit` does not depend on a column's origin or unit, or on where it starts."""

import tracemalloc
import warnings

import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression, PoissonRegressor

import optax_vr as vr
from optax_vr.linear import _columns

rng = np.random.default_rng(0)
N, DIM = 500, 24
X = np.round(8 * rng.normal(size=(N, DIM))) / 8 * (rng.random((N, DIM)) < 0.08)
X[:, :2] = rng.integers(-8, 9, (N, 2)) / 4
Z = X @ rng.normal(size=DIM) / 2
LABELS, VALUES = np.sign(Z + 2 * rng.logistic(size=N)), Z + rng.normal(size=N)
COUNTS = rng.poisson(np.exp(Z / 2))
FORMS = {"dense": np.asarray, "sparse": scipy.sparse.csr_array}


def predictions(result, X):
    assert result.status == vr.Status.CONVERGED
    return X.astype(float) @ result.params.coef.astype(float) + result.params.intercept


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("dtype", "shift", "scale", "atol"),
    [(np.float64, 1.7e9, 1e100, 1e-5), (np.float32, 2e6, 2.0**90, 3e-3)],
)
def test_shifts_and_scales(dtype, shift, scale, atol, form):
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12).fit(X, LABELS)
    first = np.arange(DIM) == 0
    for moved in (
        X + shift * first,
        X * np.where(first, scale, 1),
        X / np.where(np.arange(DIM) % 2, scale, 1),
        (X - shift * first) / scale,
    ):
        given = FORMS[form](moved.astype(dtype))
        result = vr.linear.fit(given, LABELS, l2=0.0)
        assert result.params.coef.dtype == dtype and (given != moved.astype(dtype)).sum() == 0
        np.testing.assert_allclose(predictions(result, moved), peer.decision_function(X), atol=atol)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"l1": 0.02, "l2": 0.0}])
def test_a_shift_moves_only_the_intercept_and_a_constant_column_is_idle(options, form):
    def fit(shift):
        moved = np.c_[X[:, 0] + shift, X[:, 1:], np.full(N, 0.1 + shift)]
        return vr.linear.fit(FORMS[form](moved), VALUES, loss="squared", **options)

    plain, shifted = fit(0.0), fit(1.7e9)
    assert shifted.status == vr.Status.CONVERGED and shifted.params.coef[-1] == 0
    np.testing.assert_allclose(shifted.params.coef, plain.params.coef, atol=1e-7)
    np.testing.assert_array_equal(shifted.params.coef == 0, plain.params.coef == 0)


def test_penalties_and_the_gradient_norm_are_in_the_users_units():
    moved = np.c_[X[:, 0] + 50, X[:, 1] * 1e6, X[:, 2:]]
    result = vr.linear.fit(moved, VALUES, loss="squared", l2=1e11, tol=1e-3)
    coef, residual = result.params.coef, predictions(result, moved) - VALUES
    grad = np.append(2 * moved.T @ residual / N + 1e11 * coef, 2 * residual.mean())
    assert result.grad_norm == pytest.approx(np.linalg.norm(grad), rel=1e-3, abs=1e-8)
    assert result.loss == pytest.approx(np.mean(residual**2) + 1e11 / 2 * coef @ coef)
    start = np.append(moved.T @ (VALUES.mean() - VALUES), 0) * 2 / N
    assert result.history.grad_norm[0] == pytest.approx(np.linalg.norm(start))


def test_large_targets_are_centred_before_they_are_rounded():
    result = vr.linear.fit(np.float32(X), VALUES + 1e9, loss="squared")
    expected = predictions(vr.linear.fit(X, VALUES, loss="squared"), X)
    np.testing.assert_allclose(predictions(result, X) - 1e9, expected, atol=1e-3)


def test_sparse_data_gets_no_dense_copy():
    rng = np.random.default_rng(0)
    wide = scipy.sparse.hstack(
        [scipy.sparse.eye(5000) * 1e12, 1.7e9 + rng.random((5000, 1))]
    ).tocsr()
    tracemalloc.start()
    stored, frame, _ = _columns.conditioned(
        wide, np.full(5000, 1 / 5000), True, np.zeros(5001), None
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert stored.nnz <= wide.nnz and peak < 20 * 8 * wide.nnz
    assert abs(stored).max() <= 1 and frame.shift[-1] == pytest.approx(1.7e9)


@pytest.mark.parametrize("size", [1e-3, 5.0, 1e3, 1e300])
def test_a_warm_start_ends_at_the_cold_answer(size):
    peer = PoissonRegressor(alpha=1 / N, solver="newton-cholesky", tol=1e-12).fit(X, COUNTS)
    init = vr.linear.Params(peer.coef_ + size, peer.intercept_)
    result = vr.linear.fit(X, COUNTS, loss="poisson", init=init)
    np.testing.assert_allclose(predictions(result, X), np.log(peer.predict(X)), atol=1e-6)


RARE = np.c_[X[:, :2], np.arange(N) < 5]
SEPARABLE = {
    "logistic": ("wholly", X[:, :2], X[:, 0] > 0.1),
    "squared_hinge": ("wholly", X[:, :2], X[:, 0] > 0.1),
    "multinomial": ("in part", X[:, :2], np.where(X[:, 0] > 1.1, 2, LABELS)),
    "logistic, rare level": ("in part", RARE, np.where(RARE[:, 2], 1, LABELS)),
    "poisson, rare level": ("in part", RARE, np.where(RARE[:, 2], 0, COUNTS)),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SEPARABLE)
def test_separable_data_without_a_penalty_is_named(name, dtype):
    how, features, y = SEPARABLE[name]
    fit = lambda y, **l2: vr.linear.fit(features.astype(dtype), y, loss=name.split(",")[0], **l2)
    with pytest.warns(UserWarning, match=f"separable {how}"):
        result = fit(y, l2=0.0)
    assert name != "logistic" or result.status != vr.Status.CONVERGED
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(y).status == vr.Status.CONVERGED
        assert fit(np.random.default_rng(3).permutation(y), l2=0.0).status == vr.Status.CONVERGED


def test_confident_rows_are_not_separation():
    rng, features = np.random.default_rng(1), 10 * X[:, :2]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = vr.linear.fit(features, features[:, 0] > rng.logistic(size=N), l2=0.0)
    assert predictions(result, features).max() > 15
