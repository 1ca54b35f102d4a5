"""The metrics that `fit` gives the default method."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from sklearn.datasets import load_digits, load_wine
from sklearn.linear_model import LogisticRegression

import optax_vr as vr
from optax_vr._kernels import packing, sparse
from optax_vr._methods.metric import Metric
from optax_vr.linear._model import hessians, strategies
from optax_vr.linear._model.hessians import Form

newton = {"solver": "newton-cg", "tol": 1e-12, "max_iter": 10_000}


@pytest.mark.parametrize(("n", "rtol"), [(40, 1e-12), (5000, 0.05)])
def test_the_forms_are_parts_of_the_true_hessian_on_average(n, rtol):
    rng = np.random.default_rng(0)
    X, params, weight = rng.normal(size=(n, 5)), rng.normal(size=(5, 4)), rng.random(n)
    true = jax.hessian(lambda p: weight @ jax.nn.logsumexp(X @ p, axis=1))(params)
    rows = jax.device_put(
        hessians.Sampled(X, weight, (X**2).sum(1), weight, jax.nn.softmax(X @ params))
    )
    wanted = {Form.WHOLE: true.reshape(20, 20), Form.PER_CLASS: np.einsum("ikjk->kij", true)}
    for form, matrix in wanted.items():
        keys = rng.integers(2**32, size=(100, 2), dtype=np.uint32)
        found = jax.jit(jax.vmap(functools.partial(hessians.hessian, form, rows)))(keys).mean(
            axis=0
        )
        assert np.linalg.norm(found - matrix) < rtol * np.linalg.norm(matrix)


def test_a_metric_solves_with_its_roots():
    rng = np.random.default_rng(0)
    roots, grad = np.triu(rng.normal(size=(2, 3, 3))), rng.normal(size=(3, 2))
    each = [np.linalg.solve(root.T @ root, column) for root, column in zip(roots, grad.T)]
    np.testing.assert_allclose(Metric(root=roots)(grad.ravel()), np.transpose(each).ravel())
    places, expected = np.array([0, 2, 5]), 2 * grad.ravel()
    expected[places] = np.linalg.solve(roots[0].T @ roots[0], grad.ravel()[places])
    metric = Metric(jnp.full(6, 2.0), root=roots[0], places=places)
    np.testing.assert_allclose(metric(jnp.ravel(grad)), expected)


@pytest.mark.parametrize(("seed", "narrow", "ones"), [(0, 0, 0), (1, 1, 0), (2, 1, 1)])
def test_spare_chunks_are_skipped_and_no_others(seed, narrow, ones, monkeypatch):
    monkeypatch.setattr(sparse, "_TILE_ENTRIES", 300)
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(50, 40)) * (rng.random((50, 40)) < rng.random((50, 1)) ** 3)
    a = (a != 0).astype(float) if ones else a
    cut = packing.chunking(matrix := scipy.sparse.csr_array(a), 4)
    room = packing.Room(50, int(cut.counts.sum()) + seed * 100, 10, 10, True)
    w, r, places = rng.normal(size=40), rng.normal(size=(50, 2)), np.array([3, 0, 39])
    products = jax.jit(lambda m: (m.times(w), m.transposed_times(r), m.columns_at(places)))
    stored = packing.stored(matrix, cut, room, narrow)
    assert stored.values.dtype == (np.uint8 if ones else float)
    for ours, right in zip(products(stored), (a @ w, a.T @ r, a[:, places])):
        np.testing.assert_allclose(ours, right, atol=1e-12)


@pytest.mark.parametrize("d", [2**16 - 1, 2**16 + 1])
def test_narrow_column_numbers_reach_the_last_column(d):
    a = scipy.sparse.csr_array(([1.0, 1, 1], ([0, 0, 2], [2**15, d - 1, 0])), (3, d))
    stored = packing.stored(a, packing.chunking(a), packing.Room(3, 3, 1, 1), narrow=True)
    w, r = jnp.arange(1.0, d + 1), jnp.array([2.0, 3, 5])
    np.testing.assert_array_equal(stored.times(w), a @ np.asarray(w))
    np.testing.assert_array_equal(stored.transposed_times(r), a.T @ np.asarray(r))


def chosen_by(monkeypatch):
    seen, smooth = [], strategies.smooth
    monkeypatch.setattr(
        strategies, "smooth", lambda *a, **k: seen.append(smooth(*a, **k)) or seen[-1]
    )
    return seen


def assert_right(result, X, y):
    peer = LogisticRegression(C=1 / (result.l2 * len(y)), **newton).fit(X, y)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params.coef, np.squeeze(peer.coef_.T), atol=1e-4)


@pytest.mark.parametrize("load", [load_wine, pytest.param(load_digits, marks=pytest.mark.slow)])
def test_raw_tables_with_classes_take_few_passes(load):
    X, y = load(return_X_y=True)
    results = [vr.linear.fit(X, y, loss="multinomial", key=seed) for seed in range(3)]
    assert max(result.passes for result in results) <= 40
    assert_right(results[0], X, y)


@pytest.mark.parametrize("apart", [1, 1e-4])
def test_float32_products_are_taken_only_where_the_penalty_hides_their_rounding(apart):
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(999, 1)) + apart * rng.normal(size=(999, 7)), rng.random(999)
    rows = jax.device_put(hessians.Sampled(X, weight / 999, weight, weight, None))
    true, taken = (X.T * weight**2 / 999) @ X, []
    for l2 in (1, 1e-5, 1e-7, 1e-12, 0):
        taken.append(hessians.hides_rounding(rows, jnp.full(7, l2)))
        found = hessians.hessian(Form.SHARED, rows._replace(single=taken[-1]), None)
        ratios = scipy.linalg.eigvalsh(found + l2 * np.eye(7), true + l2 * np.eye(7))
        assert abs(ratios - 1).max() < 0.1
        assert (abs(found - true).max() > 1e-12) == taken[-1]
    assert taken == [True, True, False, False, False]
    assert not hessians.hides_rounding(rows._replace(X=1e20 * rows.X), jnp.full(7, 1e40))


def test_many_classes_get_a_hessian_each(monkeypatch):
    rng, seen = np.random.default_rng(0), chosen_by(monkeypatch)
    X = rng.normal(size=(1000, 4)) @ rng.normal(size=(4, 4)) + 5
    y = ((X - 5) @ rng.normal(size=(4, 36)) / 4 + rng.gumbel(size=(1000, 36))).argmax(axis=1)
    assert_right(vr.linear.fit(X, y, loss="multinomial"), X, y)
    assert seen[0].form is Form.PER_CLASS


def words(n, d, length):
    rng = np.random.default_rng(0)
    picked = (d ** rng.random((n, length))).astype(int).ravel() - 1
    X = scipy.sparse.csr_array(
        (np.ones(n * length), (np.repeat(np.arange(n), length), picked)), (n, d)
    )
    return X, X @ rng.normal(size=d) / length**0.5 > rng.logistic(size=n)


@pytest.mark.parametrize(
    ("shape", "l2", "expected"),
    [
        ((1000, 3000, 20), 1e-2, {"head": strategies.HEAD, "steps": 1}),
        ((4000, 100, 3), 1e-7, {"follows_columns": True}),
        pytest.param(
            (30_000, 1100, 6), None, {"head": strategies.STEPPED_HEAD}, marks=pytest.mark.slow
        ),
    ],
)
def test_sparse_rows_with_frequent_and_rare_columns(shape, l2, expected, monkeypatch):
    (X, y), seen = words(*shape), chosen_by(monkeypatch)
    assert_right(vr.linear.fit(X, y, l2=l2), X, y)
    assert expected.items() <= seen[0]._asdict().items()


def test_a_wide_matrix_that_is_stored_as_an_array_has_no_head(monkeypatch):
    rng, seen = np.random.default_rng(0), chosen_by(monkeypatch)
    X = rng.normal(size=(60, 1100)) * (rng.random((60, 1100)) < 0.5) / np.arange(1, 1101)
    y = X[:, 0] > rng.logistic(size=60)
    assert_right(vr.linear.fit(scipy.sparse.csr_array(X), y), X, y)
    assert not seen[0].head


def test_inner_steps_take_over_from_single_steps_that_fail(monkeypatch):
    monkeypatch.setattr(strategies, "_SINGLE_LOOPS", 3)
    (X, y), seen = words(1000, 3000, 20), chosen_by(monkeypatch)
    assert_right(result := vr.linear.fit(X, y, l2=1e-2), X, y)
    assert [x.steps > 1 for x in seen] == [False, True]
    assert result.history.inner_steps[3] == 1 < result.history.inner_steps[4]


@pytest.mark.slow
@pytest.mark.parametrize(("l1", "d"), [(0, 600), (1e-6, 400)])
def test_a_hessian_takes_over_from_a_diagonal_that_fails(l1, d):
    rng = np.random.default_rng(0)
    X = (
        rng.normal(size=(3000, d))
        * np.logspace(0, -3, d)
        @ np.linalg.qr(rng.normal(size=(d, d)))[0]
    )
    y = rng.poisson(np.exp(X @ rng.normal(size=d) / 8))
    result = vr.linear.fit(X, y, loss="poisson", l2=0, l1=l1, max_outer=100)
    (coef, intercept), history = result.params, result.history
    grad = X.T @ (np.exp(X @ coef + intercept) - y) / 3000
    own = np.where(
        coef == 0, np.maximum(abs(grad) - result.l1, 0), grad + result.l1 * np.sign(coef)
    )
    assert result.status == vr.Status.CONVERGED and abs(own).max() < 1e-8
    assert result.outer_loops > 60 and history.passes[result.outer_loops] == result.passes
    assert (np.diff(history.passes[: result.outer_loops + 1]) > 0).all()
