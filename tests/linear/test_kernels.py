"""The kernels of `fit`, and problems that need each form of its preconditioner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits, load_wine
from sklearn.linear_model import LogisticRegression

import optax_vr as vr
from optax_vr.linear._fitting import by_row, gram, halves, runs
from optax_vr.linear._options import Options, read

newton = {"solver": "newton-cg", "tol": 1e-12, "max_iter": 10_000}


@pytest.mark.parametrize("loss", [*vr.losses.BY_NAME])
def test_the_losses_in_numpy_are_those_in_jax(loss):
    rng = np.random.default_rng(0)
    y = rng.integers(3 if loss == "multinomial" else 2, size=40) + (loss == "gamma")
    task = read(np.ones((40, 1)), y, Options(loss), None)
    z, change = 3 * rng.normal(size=(2, 40, *task.outputs))
    terms, total = by_row.terms(task, z, task.y), lambda z: jnp.sum(task.by_row(z, task.y))
    slope, bent = jax.jit(lambda: jax.jvp(jax.grad(total), (z,), (change,)))()
    np.testing.assert_allclose(terms.value, task.by_row(z, task.y), rtol=1e-10)
    np.testing.assert_allclose([terms.slope, terms.times(change)], [slope, bent], atol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    "options", [{"loss": "multinomial"}, {"loss": "poisson", "l1": 0.01, "bounds": (None, 0.1)}]
)
def test_an_accelerator_gets_the_same_answer(options, form, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 4)) * (rng.random((200, 4)) < 0.5)
    y, X = np.digitize(X[:, 0] + rng.normal(size=200), [-1, 1]), form((X + 50 * np.eye(4)[1]) * 1e3)
    fit = lambda: vr.linear.fit(X, y, sample_weight=1 + np.arange(200) % 3, **options)
    expected = fit()
    monkeypatch.setattr(runs, "on_host", lambda problem: False)
    result = fit()
    assert result.status == vr.Status.CONVERGED and result.loss == pytest.approx(expected.loss)
    np.testing.assert_allclose(result.params.coef, expected.params.coef, atol=1e-8)


def test_an_intercept_that_alone_would_overflow():
    x = np.linspace(8, 12, 1200)[:, None]
    counts = np.random.default_rng(1).poisson(np.exp(105 - 12.5 * x[:, 0]))
    single, double = (
        vr.linear.fit(t(x), counts, loss="poisson", l2=0) for t in (np.float32, np.float64)
    )
    assert double.params.intercept > np.log(np.finfo(np.float32).max)
    assert single.status == vr.Status.CONVERGED
    np.testing.assert_allclose(single.params.coef, double.params.coef, rtol=1e-3)


def assert_right(result, X, y):
    peer = LogisticRegression(C=1 / (result.l2 * len(y)), **newton).fit(X, y)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params.coef, np.squeeze(peer.coef_.T), atol=1e-4)


@pytest.mark.parametrize("load", [load_wine, load_digits])
def test_raw_tables_with_classes_take_few_passes(load):
    X, y = load(return_X_y=True)
    results = [vr.linear.fit(X, y, loss="multinomial", key=seed) for seed in range(3)]
    assert max(result.passes for result in results) <= 70
    assert_right(results[0], X, y)


@pytest.mark.parametrize(("d", "classes"), [(4, 36), (60, 20)])
def test_many_classes(d, classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, d)) @ rng.normal(size=(d, d)) / d**0.5 + 5
    scores = (X - 5) @ rng.normal(size=(d, classes)) / d**0.5 + rng.gumbel(size=(1000, classes))
    assert_right(vr.linear.fit(X, y := scores.argmax(axis=1), loss="multinomial"), X, y)


def words(n, d, length):
    rng = np.random.default_rng(0)
    picked = (d ** rng.random((n, length))).astype(int).ravel() - 1
    X = scipy.sparse.csr_array(
        (np.ones(n * length), (np.repeat(np.arange(n), length), picked)), (n, d)
    )
    return X, X @ rng.normal(size=d) / length**0.5 > rng.logistic(size=n)


@pytest.mark.parametrize(
    ("shape", "l2"), [((1000, 3000, 20), 1e-2), ((4000, 100, 3), 1e-7), ((30_000, 1100, 6), None)]
)
def test_sparse_rows_with_frequent_and_rare_columns(shape, l2):
    X, y = words(*shape)
    assert_right(vr.linear.fit(X, y, l2=l2), X, y)


def test_a_wide_matrix_that_is_half_full():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 1100)) * (rng.random((60, 1100)) < 0.5) / np.arange(1, 1101)
    y = X[:, 0] > rng.logistic(size=60)
    assert_right(vr.linear.fit(scipy.sparse.csr_array(X), y), X, y)


@pytest.mark.parametrize(("l1", "d"), [(0, 600), (1e-6, 400)])
def test_columns_that_no_diagonal_can_scale(l1, d):
    rng = np.random.default_rng(0)
    X = (
        rng.normal(size=(3000, d))
        * np.logspace(0, -3, d)
        @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    )
    y = rng.poisson(np.exp(X @ rng.normal(size=d) / 8))
    result = vr.linear.fit(X, y, loss="poisson", l2=0, l1=l1, tol=1e-8, max_outer=100)
    (coef, intercept), history = result.params, result.history
    grad = X.T @ (np.exp(X @ coef + intercept) - y) / 3000
    own = np.where(
        coef == 0, np.maximum(abs(grad) - result.l1, 0), grad + result.l1 * np.sign(coef)
    )
    assert result.status == vr.Status.CONVERGED and abs(own).max() < 1e-8
    assert history.passes[result.outer_loops] == result.passes
    assert (np.diff(history.passes[: result.outer_loops + 1]) > 0).all()


@pytest.mark.parametrize("classes", [(), (3,)])
def test_halves_of_a_large_sparse_matrix_multiply_as_the_whole(classes):
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((3000, 400), density=0.5, format="csr", rng=rng)
    w, r = rng.normal(size=(400, *classes)), rng.normal(size=(3000, *classes))
    matrix, transposed = halves.with_transpose(X)
    assert all(np.shares_memory(part.data, X.data) for part in (*matrix.parts, *transposed.parts))
    np.testing.assert_allclose(matrix @ w, X.toarray() @ w, atol=1e-11)
    np.testing.assert_allclose(transposed @ r, X.toarray().T @ r, atol=1e-11)


@pytest.mark.parametrize("columns", [0, 1, 30])
def test_a_sparse_hessian_is_that_of_the_centred_columns(columns):
    rng = np.random.default_rng(0)
    X = np.float32(rng.normal(1, size=(200, columns)) * (rng.random((200, columns)) < 0.1))
    weight, mean = rng.random(200), rng.random(columns)
    for shift, block in ((None, np.float64(X)), (mean, np.c_[X - mean, np.ones(200)])):
        found = gram.of_sparse(scipy.sparse.csr_array(X), weight, shift)
        np.testing.assert_allclose(found, block.T * weight @ block, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("columns", [5, 600])
@pytest.mark.parametrize("options", [{}, {"l1": 1e-3}, {"bounds": (-0.1, 0.1)}], ids=str)
def test_the_precision_is_that_of_the_data_whatever_jax_is_set_to(options, columns, dtype):
    X, y = words(400, columns, 4)
    results = []
    for enabled in (True, False):
        with jax.enable_x64(enabled):
            result = vr.linear.fit(X.astype(dtype), y, **options)
            results.append(jax.tree.leaves((result.params, result.loss, result.history)))
    for first, second in zip(*results, strict=True):
        np.testing.assert_array_equal(first, second, strict=True)
