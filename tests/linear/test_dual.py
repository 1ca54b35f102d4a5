"""The first loop of a fit with more columns than rows."""

import numpy as np
import pytest
import scipy.sparse
from problems import newton

import optax_vr as vr

rng = np.random.default_rng(0)
X = scipy.sparse.random_array((40, 90), density=0.2, rng=rng, format="csr") / 2
Z, WEIGHT, FACTOR = X @ rng.normal(size=90), rng.uniform(0, 2, 40), rng.uniform(0.5, 2, 90)
TARGETS = {"logistic": np.sign(Z), "squared": Z + 5, "poisson": rng.poisson(np.exp(Z))}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("name", TARGETS)
def test_one_loop_gives_newtons_answer(name, intercept):
    def loss(w, _):
        z = X.toarray() @ w[:-1] + intercept * w[-1]
        fit = WEIGHT @ vr.losses.BY_NAME[name](z, TARGETS[name]) / WEIGHT.sum()
        return fit + 0.05 * FACTOR @ w[:-1] ** 2 + (not intercept) * w[-1] ** 2

    options = {"fit_intercept": intercept, "sample_weight": WEIGHT, "penalty_factor": FACTOR}
    result = vr.linear.fit(X, TARGETS[name], loss=name, l2=0.1, **options)
    assert result.status == vr.Status.CONVERGED and result.outer_loops == 1
    found = np.r_[result.params.coef, result.params.intercept]
    np.testing.assert_allclose(found, newton(loss, np.zeros(91), None)[0], atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_badly_scaled_columns_are_handed_over(dtype):
    scaled = (X.toarray() * np.geomspace(1e-2, 1e3, 90)).astype(dtype)
    result = vr.linear.fit(scaled, Z, loss="squared", l2=1.0, fit_intercept=False)
    scaled = scaled.astype(float)
    best = scaled.T @ np.linalg.solve(scaled @ scaled.T + 20 * np.eye(40), Z)
    assert result.status == vr.Status.CONVERGED and result.history.inner_steps[1] < 20
    assert result.loss == pytest.approx(np.mean((scaled @ best - Z) ** 2) + best @ best / 2, 1e-3)
