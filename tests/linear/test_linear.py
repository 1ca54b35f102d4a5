"""`linear.fit` against scikit-learn, and the forms that its input takes."""

import functools
import tracemalloc

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from problems import compilations, newton
from sklearn import linear_model, svm

import optax_vr as vr
from optax_vr._solver.data import packing, sparse
from optax_vr.linear import _inputs

N, DIM = 400, 30
rng = np.random.default_rng(0)
X = (rng.normal(size=(N, DIM)) + 1) * (rng.random((N, DIM)) < rng.uniform(0, 0.25, (N, 1)))
Z = X @ rng.normal(size=DIM) / 2 + 0.5
LABELS, VALUES = np.sign(Z + rng.logistic(size=N)), Z + rng.standard_t(3, size=N)
COUNTS, CLASSES = rng.poisson(np.exp(Z / 2)), np.digitize(VALUES, [0, 1])
tight = {"tol": 1e-12, "max_iter": 100_000}
Logistic = functools.partial(linear_model.LogisticRegression, **tight)
saga = lambda l1, l2: Logistic(C=1 / (N * (l1 + l2)), l1_ratio=l1 / (l1 + l2), solver="saga")
hinge = functools.partial(svm.LinearSVC, dual=False, fit_intercept=False, tol=1e-9, random_state=0)

PEERS = {
    "logistic": ("logistic", LABELS, {}, Logistic(solver="newton-cholesky")),
    "logistic l1": ("logistic", LABELS, {"l1": 0.005, "l2": 0}, saga(0.005, 0)),
    "logistic net": ("logistic", LABELS, {"l1": 0.005, "l2": 0.01}, saga(0.005, 0.01)),
    "ridge": ("squared", VALUES, {}, linear_model.Ridge(0.5)),
    "least squares": ("squared", VALUES, {"l2": 0}, linear_model.LinearRegression()),
    "lasso": ("squared", VALUES, {"l1": 0.04, "l2": 0}, linear_model.Lasso(0.02, **tight)),
    "net": ("squared", VALUES, {"l1": 0.02, "l2": 0.02}, linear_model.ElasticNet(0.02, **tight)),
    "hinge": ("squared_hinge", LABELS, {"fit_intercept": False}, hinge()),
    "hinge l1": (
        "squared_hinge",
        LABELS,
        {"fit_intercept": False, "l1": 0.01, "l2": 0},
        hinge(penalty="l1", C=1 / (N * 0.01)),
    ),
    "poisson": (
        "poisson",
        COUNTS,
        {},
        linear_model.PoissonRegressor(alpha=1 / N, solver="newton-cholesky", **tight),
    ),
    "multinomial": ("multinomial", CLASSES, {}, Logistic(solver="newton-cg")),
    "multinomial net": ("multinomial", CLASSES, {"l1": 0.005, "l2": 0.01}, saga(0.005, 0.01)),
}


def assert_same(result, coef, intercept, atol=1e-6):
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params.coef, coef, atol=atol)
    np.testing.assert_allclose(result.params.intercept, intercept, atol=atol)


@pytest.mark.parametrize("name", PEERS)
def test_coefficients_agree_with_scikit_learn(name):
    loss, y, options, peer = PEERS[name]
    peer.fit(X, y)
    coef = np.squeeze(peer.coef_.T)
    result = vr.linear.fit(X, y, loss=loss, **options)
    assert_same(result, coef, np.squeeze(peer.intercept_))
    np.testing.assert_array_equal(result.params.coef == 0, coef == 0)
    assert (coef == 0).any() == ("l1" in options)


@pytest.mark.parametrize("name", ["logistic", "lasso", "multinomial"])
def test_sparse_agrees_with_dense(name):
    loss, y, options, _ = PEERS[name]
    dense = vr.linear.fit(X, y, loss=loss, **options)
    assert_same(vr.linear.fit(scipy.sparse.coo_array(X), y, loss=loss, **options), *dense.params)


def test_huber_agrees_with_newton():
    loss = lambda p, b: vr.losses.huber(b[0] @ p[0] + p[1], b[1]).mean() + p[0] @ p[0] / (2 * N)
    expected, value = newton(loss, (np.zeros(DIM), 0.0), (X, VALUES))
    result = vr.linear.fit(X, VALUES, loss="huber")
    assert_same(result, *expected)
    assert result.loss == pytest.approx(value)
    far = vr.linear.fit(X, VALUES, loss="huber", init=(np.zeros(DIM), 1e4))
    assert_same(far, *expected)  # at that start, no row has any curvature


def test_an_offset_in_the_targets_moves_only_the_intercept():
    options = {"loss": "squared", "l1": 0.04, "l2": 0}
    coef, intercept = vr.linear.fit(X, VALUES, **options).params
    assert_same(vr.linear.fit(X, VALUES + 1e6, **options), coef, intercept + 1e6)


def test_weights_are_repeats_and_zero_is_removal():
    weight = np.ones(N, int)
    weight[:3], weight[3:50] = 1000, 0
    repeated = vr.linear.fit(np.repeat(X, weight, axis=0), np.repeat(LABELS, weight))
    assert_same(vr.linear.fit(X, LABELS, sample_weight=weight), *repeated.params)


def test_a_path_compiles_once_and_a_warm_start_is_short():
    options = {"loss": "squared", "l2": 0}
    single = vr.linear.fit(X, VALUES, l1=0.04, **options)
    with compilations() as seen:
        fits = vr.linear.path(X, VALUES, l1=[10, 0.2, 0.04, 0], **options)
        again = vr.linear.fit(X, VALUES, l1=0.04, init=single.params, **options)
    assert not seen and again.outer_loops == 0
    assert_same(fits[2], *single.params)
    nonzero = [np.count_nonzero(result.params.coef) for result in fits]
    assert nonzero == sorted(nonzero) and (nonzero[0], nonzero[-1]) == (0, DIM)


def test_precision_follows_the_input_and_labels_may_be_names():
    expected = vr.linear.fit(X, LABELS)
    with jax.enable_x64(False):
        result = vr.linear.fit(pd.DataFrame(X), pd.Series(np.where(LABELS > 0, "yes", "no")))
        assert not jax.config.jax_enable_x64
    assert result.params.coef.dtype == np.float64 and list(result.classes) == ["no", "yes"]
    assert_same(result, *expected.params, atol=1e-12)
    single = vr.linear.fit(np.float32(X), LABELS > 0)
    assert single.params.coef.dtype == np.float32
    assert_same(single, *expected.params, atol=1e-2)


FORMS = [
    *(
        functools.partial(lambda f, a: scipy.sparse.coo_matrix(a).asformat(f), f)
        for f in ("csr", "csc", "lil", "dok", "bsr", "dia")
    ),
    scipy.sparse.csc_array,
    BCOO.fromdense,
    lambda a: BCOO.fromdense(a, nse=20),
    lambda a: BCOO.fromdense(a, n_batch=1),
    jax.numpy.asarray,
    lambda a: a.astype(bool),
    lambda a: a.astype(np.int8).tolist(),
    np.asfortranarray,
    lambda a: pd.DataFrame(a).astype({0: bool, 1: "Int64"}),
    lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 0)),
    lambda a: pd.DataFrame(a).astype(pd.SparseDtype(float, 1)),
]


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(form):
    a = np.array([[1.0, 0, 0], [0, 0, 0], [1, 1, 0], [0, 0, 1]])
    read = _inputs.features(form(a))
    assert read.dtype == np.float64
    np.testing.assert_array_equal(read.toarray() if scipy.sparse.issparse(read) else read, a)


def uneven(seed, n=60, d=500):
    rng = np.random.default_rng(seed)
    a = rng.normal(size=(n, d)) * (rng.random((n, d)) < rng.choice([0, 0.005, 0.02], (n, 1)))
    a[seed] = rng.normal(size=d)
    return a


@pytest.mark.parametrize("seed", range(3))
def test_sparse_rows_multiply_and_sample_like_an_array(seed, monkeypatch):
    monkeypatch.setattr(sparse, "_TILE_ENTRIES", 300)
    a = uneven(seed) if seed else np.eye(60, 500) + np.eye(60, 500, 3)
    rng = np.random.default_rng(seed)
    w, r, picked = rng.normal(size=(500, 3)), rng.normal(size=60), np.r_[[seed] * 4, 5:9]

    @jax.jit
    def products(m):
        batch = m.take(jax.numpy.asarray(picked, "uint32"))
        return m @ w, m @ w[:, 0], jax.numpy.asarray(r) @ m, batch.toarray(), batch @ w[:, 0]

    expected = a @ w, a @ w[:, 0], r @ a, a[picked], a[picked] @ w[:, 0]
    for ours, theirs in zip(
        products(packing.from_csr(scipy.sparse.csr_array(a), 8, True)), expected
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_one_long_row_does_not_pad_the_others():
    matrix = scipy.sparse.vstack([scipy.sparse.eye(10_000, format="csr") * 2, np.ones((1, 10_000))])
    stored = packing.from_csr(matrix.tocsr(), 64)
    assert sum(x.size for x in jax.tree.leaves(stored)) < 5 * (matrix.nnz + sum(matrix.shape))


def test_a_wide_sparse_model_with_an_intercept():
    a = uneven(1)
    y = np.sign(np.random.default_rng(0).normal(size=60) + 0.5)
    peer = Logistic(solver="newton-cg").fit(a, y)
    assert_same(vr.linear.fit(scipy.sparse.csr_matrix(a), y), peer.coef_[0], peer.intercept_[0])


def test_columns_with_no_entry_cost_only_their_zeros():
    places = np.sort(np.random.default_rng(0).choice(2**21, DIM, replace=False))
    rows = scipy.sparse.csr_array(X)
    hashed = scipy.sparse.csr_array((rows.data, places[rows.indices], rows.indptr), (N, 2**21))
    tracemalloc.start()
    result = vr.linear.fit(hashed, LABELS)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * result.params.coef.nbytes and np.count_nonzero(result.params.coef) == DIM
    np.testing.assert_allclose(
        result.params.coef[places], vr.linear.fit(X, LABELS).params.coef, atol=1e-6
    )
    assert vr.linear.fit(hashed, LABELS, init=result.params).outer_loops == 0
    lower = np.where(np.arange(2**21) == places[0] + 1, 0.5, -np.inf)
    assert vr.linear.fit(hashed, LABELS, bounds=(lower, None)).params.coef[places[0] + 1] == 0.5


def test_the_papers_methods_and_sweep_on_sparse_rows():
    a, y = uneven(2), np.sign(np.random.default_rng(0).normal(size=60))
    run = functools.partial(vr.sweep, vr.losses.objective("logistic", 0.1), np.zeros(500))
    options = {"seeds": 2, "batch_size": 8, "max_outer": 5, "sampling": "replacement"}
    dense = run((a, y), vr.adasvrg, [0.1, 1], **options)
    stored = run((scipy.sparse.csc_matrix(a), y), vr.adasvrg, [0.1, 1], **options)
    np.testing.assert_allclose(stored.params, dense.params, atol=1e-12)


@pytest.mark.parametrize("method", [vr.svrg, vr.adasvrg])
def test_a_minibatch_of_unusually_long_rows_loses_none(method):
    rng = np.random.default_rng(0)
    a = rng.normal(size=(600, 120)) * (np.arange(120) == rng.integers(120, size=(600, 1)))
    a[:10], y = rng.normal(size=(10, 120)) / 10, np.sign(rng.normal(size=600))
    stored = packing.from_csr(scipy.sparse.csr_array(a), 8)
    assert stored.usual and stored.overflows(np.arange(8, 16))  # two long rows are too many
    run = functools.partial(vr.sweep, vr.losses.objective("logistic", 0.1), np.zeros(120))
    options = {"seeds": 4, "batch_size": 8, "max_outer": 6, "tol": 0}
    dense, found = (run((x, y), method, [1], **options) for x in (a, scipy.sparse.csr_array(a)))
    np.testing.assert_allclose(found.history.grad_norm, dense.history.grad_norm, 1e-6, 1e-14)


def test_the_logistic_loss_is_accurate_to_rounding():
    z = np.concatenate([np.linspace(-40, 40, 10_001), [-1e4, 700]])
    np.testing.assert_allclose(vr.losses.logistic(z, 1.0), np.logaddexp(0, -z), rtol=1e-15)
    single = vr.losses.logistic(np.float32(z[:-1]), np.float32(1))
    np.testing.assert_allclose(single, np.logaddexp(0, -np.float64(np.float32(z[:-1]))), rtol=5e-7)
