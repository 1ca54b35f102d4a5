"""`fit` pads its rows, so that data of nearly one size shares a program."""

import numpy as np
import pytest
import scipy.sparse
from problems import compilations

import optax_vr as vr
from optax_vr._core import padding, threads
from optax_vr.linear import _columns
from optax_vr.linear._model import strategies

N, DIM = 1200, 40
rng = np.random.default_rng(0)
DENSE = rng.normal(size=(N, DIM))
LABELS = np.sign(DENSE[:, 0] + rng.logistic(size=N))
FORMS = {
    "dense": DENSE,
    "filled in": scipy.sparse.csr_array(DENSE * (rng.random((N, DIM)) < 0.5)),
    "even": scipy.sparse.csr_array(np.eye(DIM)[rng.integers(DIM, size=N)]),
    "uneven": scipy.sparse.csr_array(DENSE * (rng.random((N, DIM)) < rng.random((N, 1)) ** 8)),
}


def test_sizes_are_few_and_near():
    counts = np.arange(1, 2**15)
    rooms = np.array(list(map(padding.room_for, counts)))
    assert np.all((counts <= rooms) & (rooms <= 1.19 * counts))
    assert len(set(rooms[counts > 2**13])) == 8


@pytest.mark.parametrize("form", FORMS)
def test_two_percent_fewer_rows_compile_nothing(form):
    X, kept = FORMS[form], np.arange(N) % 50 > 0
    vr.linear.fit(X, LABELS)
    with compilations() as seen:
        fewer = vr.linear.fit(X[kept], LABELS[kept], max_outer=300)
    assert not seen and fewer.status == vr.Status.CONVERGED


@pytest.mark.parametrize(("form", "l1"), [("dense", 0), ("even", 1e-3), ("uneven", 1e-3)])
def test_padding_changes_no_step(form, l1, monkeypatch):
    fit = lambda: vr.linear.fit(FORMS[form], LABELS, l1=l1, l2=0, max_outer=3)
    chosen = strategies.Strategy(32, 16) if l1 else strategies.Strategy(1, 1, 16 * DIM)
    monkeypatch.setattr(strategies, "proximal" if l1 else "smooth", lambda *_, **__: chosen)
    monkeypatch.setattr(padding, "room_for", lambda n: n)
    bare = fit()
    monkeypatch.setattr(padding, "room_for", lambda n: n + 300)
    np.testing.assert_allclose(fit().history, bare.history, rtol=1e-7)


def test_an_intercept_that_alone_would_overflow():
    x = np.linspace(8, 12, N)[:, None]
    counts = np.random.default_rng(1).poisson(np.exp(105 - 12.5 * x[:, 0]))
    single, double = (
        vr.linear.fit(t(x), counts, loss="poisson", l2=0) for t in (np.float32, np.float64)
    )
    assert padding.room_for(N) > N and double.params.intercept > np.log(np.finfo(np.float32).max)
    assert single.status == vr.Status.CONVERGED
    np.testing.assert_allclose(single.params.coef, double.params.coef, rtol=1e-3)


def test_work_shared_among_threads_gives_the_same_problem(monkeypatch):
    monkeypatch.setattr(threads, "_PART_ENTRIES", 50)
    rng = np.random.default_rng(0)
    X, weight = rng.normal(size=(101, 3)) + 1, rng.dirichlet(np.ones(101))
    assert len(threads.by_rows(lambda rows: rows, X)) == 6
    np.testing.assert_array_equal(padding.padded(X, 110), np.pad(X, ((0, 9), (0, 0))))
    mean, spread, leverage = _columns.conditioned(X, weight, True, np.zeros(3), None)[2]
    np.testing.assert_allclose(mean[:3], weight @ X)
    np.testing.assert_allclose(spread[:3], weight @ (X - weight @ X) ** 2)
    np.testing.assert_allclose(leverage, 1 + X**2 @ (1 / (weight @ X**2)))
