"""A loss with more arguments, or more results."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import compilations

import optax_vr as vr

rng = np.random.default_rng(0)
X, Y, START = rng.normal(size=(50, 3)), rng.normal(size=50), np.zeros(3)
METHOD = vr.svrg(0.2)


def ridge(l2):
    return np.linalg.solve(X.T @ X / 50 + l2 * np.eye(3), X.T @ Y / 50)


def loss(w, batch, prior, kind="squares", free=False):
    assert kind == "squares" and free is False
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) + prior["l2"] * prior["times"] * w @ w


def reporting(w, batch, l2):
    errors = batch[0] @ w - batch[1]
    aux = {"errors": errors, "mean": jnp.mean(errors**2), "w": w, "wrong": jnp.sum(errors > 0)}
    return aux["mean"] + l2 * w @ w, aux


def test_numbers_are_traced_and_flags_are_not():
    def solve(l2, times=1):
        args = ({"l2": l2, "times": times}, "squares", False)
        return vr.solve(loss, START, (X, Y), METHOD, args=args).params

    solve(0.1)
    with compilations() as seen:
        params = solve(0.25, 2)
    assert not seen
    np.testing.assert_allclose(params, ridge(0.5), atol=1e-7)
    np.testing.assert_allclose(jax.vmap(solve)(jnp.arange(2.0)), [ridge(0), ridge(1)], atol=1e-7)


def check(aux, w):
    errors = X @ np.asarray(w) - Y
    np.testing.assert_allclose(w, ridge(0.1), atol=1e-7)
    np.testing.assert_allclose(aux["errors"], errors, atol=1e-12)
    np.testing.assert_allclose(aux["mean"], np.mean(errors**2), rtol=1e-12)
    np.testing.assert_array_equal(aux["w"], w)
    return np.sum(errors > 0)


def test_aux_is_over_all_rows():
    result = vr.solve(reporting, START, (X, Y), METHOD, args=(0.1,), has_aux=True)
    assert check(result.aux, result.params) == result.aux["wrong"]
    runs = vr.sweep(reporting, START, (X, Y), vr.svrg, [0, 0.2], seeds=3, args=[0.1], has_aux=True)
    assert check(jax.tree.map(lambda x: x[1, 2], runs.aux), runs.params[1, 2])
    np.testing.assert_allclose(runs.aux["mean"][0], np.mean(Y**2))


def test_a_stream_joins_and_averages_and_does_not_guess_at_a_sum():
    batches = lambda: iter([(X[:30], Y[:30]), (X[30:], Y[30:])])
    options = {"args": (0.1,), "has_aux": True, "chunk_size": 20}
    with pytest.warns(UserWarning, match=r"aux\['wrong'\] is NaN"):
        result = vr.solve(reporting, START, batches, METHOD, **options)
    check(result.aux, result.params)
    assert np.isnan(result.aux["wrong"])
