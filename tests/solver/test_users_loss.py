"""Whatever the route and the status, the loss that is minimised and reported is the user's."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_vr as vr
from optax_vr._solver.data import chunks

N, DIM = 240, 4


def regression(seed, dtype=np.float64):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, DIM)) * 10 ** rng.uniform(-0.5, 0.5, DIM)
    y = X @ rng.normal(size=DIM) + rng.normal(size=N)
    return X.astype(dtype), y.astype(dtype), np.arange(N) // 6


def residuals(w, batch):
    return batch[0] @ w - batch[1]


def mean_squares(w, batch):
    return jnp.mean(residuals(w, batch) ** 2)


def by_groups(w, batch):
    totals = jax.ops.segment_sum(batch[0] @ w, batch[2], N)
    return mean_squares(w, batch) + jnp.sum(totals**2) / len(batch[1]) / 10


def late_penalty(w, batch):
    """Its penalty acts only near the answer, where no point that is fixed beforehand lies."""
    return mean_squares(w - 100, batch) + jnp.sum(jax.nn.relu(w - 50) ** 2) / len(batch[1])


# Each of these is a mean at parameters of zero.
NO_MEANS = {
    "ridge over n": lambda w, b: mean_squares(w, b) + w @ w / len(b[1]),
    "variance of the fit": lambda w, b: mean_squares(w, b) + jnp.var(b[0] @ w),
    "groups": by_groups,
    "largest fits": lambda w, b: mean_squares(w, b) + jax.lax.top_k((b[0] @ w) ** 2, 7)[0].mean(),
    "late penalty": late_penalty,
}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "ACTIVATION_BYTES", 2**12)
    monkeypatch.setattr(chunks, "NEVER_CHUNKED", 10)


@pytest.mark.parametrize("name", NO_MEANS)
def test_a_loss_that_is_no_mean_is_evaluated_whole_or_refused(name, small_chunks):
    loss, data, start = NO_MEANS[name], regression(0, np.float32), np.zeros(DIM, np.float32)
    result = vr.solve(loss, start, data, tol=0, max_outer=4)
    value, grad = jax.value_and_grad(loss)(result.params, data)
    assert result.loss == pytest.approx(float(value), rel=1e-5)
    assert result.grad_norm == pytest.approx(np.linalg.norm(grad), abs=1e-3)
    for rows in (data, lambda: iter([data])):
        with pytest.raises(ValueError, match=r"not the mean.*chunk_size"):
            vr.solve(loss, start, rows, chunk_size=80, tol=0, max_outer=4)


def test_under_jit_and_in_every_setting_of_a_sweep(small_chunks):
    loss = lambda w, b, l2=9.0: mean_squares(w, b) + l2 * w @ w / len(b[1])
    X, y, _ = data = regression(1)
    runs = vr.sweep(
        loss, np.zeros(DIM), data, vr.auto_svrg(), loss_grid={"l2": [0.0, 9.0]}, seeds=1
    )
    ridge = np.linalg.solve(X.T @ X + 9 * np.eye(DIM), X.T @ y)
    np.testing.assert_allclose(runs.params[1, 0], ridge, atol=1e-6)
    solve = jax.jit(lambda data: vr.solve(loss, np.zeros(DIM), data, vr.svrg(0.01), tol=1.0))
    with pytest.raises(Exception, match="not the mean"):
        jax.block_until_ready(solve(data))


def test_a_source_is_tested_beyond_its_first_rows():
    X, y, _ = regression(2)
    data = X, y, np.where(np.arange(N) < N // 2, 1.0, 9.0)
    weighted = lambda w, b: b[2] @ residuals(w, b) ** 2 / b[2].sum()
    with pytest.raises(ValueError, match="not the mean"):
        vr.solve(weighted, np.zeros(DIM), lambda: iter([data]), chunk_size=80)


MEANS = {
    "squares": mean_squares,
    "absolute": lambda w, b: jnp.mean(abs(residuals(w, b))),
    "logistic": lambda w, b: jnp.mean(jax.nn.softplus(-jnp.sign(b[1]) * (b[0] @ w))) + w @ w,
    "counts": lambda w, b: jnp.mean(jnp.exp(b[0] @ w) - abs(b[1]) * (b[0] @ w)),
}


@pytest.mark.parametrize("name", MEANS)
def test_no_mean_is_refused_whatever_its_units_and_its_start(name):
    for seed in range(30):
        (X, y, _), rng = regression(seed), np.random.default_rng(seed)
        X = (X + 10 ** rng.uniform(0, 6, DIM)) * 10 ** rng.uniform(-6, 4, DIM)
        exact = np.linalg.lstsq(X, y, rcond=None)[0]
        data = np.float32(X), np.float32(X @ exact if seed % 2 else y)
        start = np.float32(exact * rng.choice([0, 1, 1, 1e3]))
        result = vr.solve(MEANS[name], start, data, chunk_size=100, tol=0, max_outer=0)
        np.testing.assert_array_equal(result.params, start)


BOX = vr.box(-0.3, 0.5)
ROUTES = {
    "default": lambda data, **how: vr.solve(mean_squares, data=data, **how),
    "chunks": lambda data, **how: vr.solve(mean_squares, data=data, chunk_size=70, **how),
    "stream": lambda data, **how: vr.solve(
        mean_squares, data=lambda: iter([data]), chunk_size=70, **how
    ),
}
METHODS = {
    "default": vr.auto_svrg(projection=BOX),
    "adasvrg": vr.adasvrg(projection=BOX),
    "too long a step": vr.svrg(1e3),
    "adam": optax.adam(2.0),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("route", ROUTES)
def test_the_reported_loss_is_that_of_the_returned_parameters(route, method):
    """Each run is resumed on other rows, and any of them may end early, in any way."""
    result, statuses = None, set()
    for seed in range(8):
        data, rng = regression(seed), np.random.default_rng(seed)
        options = {"metric": lambda w, seed=seed: abs(w[seed % DIM]), "patience": 2}
        result = ROUTES[route](
            data,
            params=3 * rng.normal(size=DIM),
            method=METHODS[method],
            max_outer=(0, 1, 30)[seed % 3] + (int(result.outer_loops) if seed % 2 else 0),
            resume=result if seed % 2 else None,
            **(options if seed % 4 > 1 else {}),
        )
        statuses.add(result.status)
        assert result.loss == pytest.approx(float(mean_squares(result.params, data)), rel=1e-12)
        if method in ("default", "adasvrg"):
            assert result.params.min() >= -0.3 and result.params.max() <= 0.5
    assert len(statuses) > 1
