"""SAGA and its blocks in `solve`, `sweep` and `compare`, on each kind of data."""

import numpy as np
import optax
import pytest
import scipy.sparse
from problems import classification, compilations, logistic, newton

import optax_vr as vr

X, Y = classification(53, 5)
DATA, START = (X[Y.argsort()], np.sort(Y)), np.zeros(5)


def test_dense_sparse_and_mapped_rows_give_the_same_run(tmp_path):
    rng = np.random.default_rng(0)
    uneven = rng.normal(size=(53, 200)) * (rng.random((53, 200)) < rng.random((53, 1)) ** 6) / 5
    np.save(tmp_path / "X.npy", uneven)
    forms = uneven, scipy.sparse.csr_array(uneven), np.load(tmp_path / "X.npy", mmap_mode="r")
    dense, *others = (
        vr.solve(logistic, np.zeros(200), (x, Y), vr.saga(0.5), batch_size=7, tol=1e-10)
        for x in forms
    )
    assert (dense.status, dense.method) == (vr.Status.CONVERGED, "saga")
    np.testing.assert_allclose(
        dense.params, newton(logistic, np.zeros(200), (uneven, Y))[0], atol=1e-8
    )
    for other in others:
        np.testing.assert_allclose(other.history.loss, dense.history.loss, atol=1e-12)


def test_given_blocks_set_the_batch_size_and_a_new_rate_compiles_nothing():
    for rate in (0.1, 0.2):
        with compilations() as seen:
            result = vr.solve(logistic, START, DATA, vr.saga(rate, blocks=30), tol=1e-9)
    assert not seen and result.state.table.shape == (30, 5)
    assert result.passes == pytest.approx(int(result.outer_loops))
    np.testing.assert_allclose(result.params, newton(logistic, START, DATA)[0], atol=1e-7)


def test_a_box_and_l1():
    box, options = vr.box(-0.3, 0.3), {"l1": 0.05, "batch_size": 7}
    result = vr.solve(logistic, START + 1, DATA, vr.saga(0.2, projection=box), **options)
    wanted = vr.solve(logistic, START, DATA, vr.auto_svrg(projection=box), **options)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params, wanted.params, atol=1e-5)
    np.testing.assert_array_equal(result.params == 0, wanted.params == 0)


def test_a_sweep_and_a_comparison():
    options = {"batch_size": 7, "max_outer": 5, "tol": 0}
    runs = vr.sweep(logistic, START, DATA, vr.saga, [0.1, 0.2], seeds=2, **options)
    single = vr.solve(logistic, START, DATA, optax.chain(vr.saga(0.2)), key=1, **options)
    np.testing.assert_allclose(runs.params[1, 1], single.params, atol=1e-12)
    study = vr.compare(
        logistic,
        START,
        DATA,
        ["saga"],
        step_sizes=[0.1, 0.2],
        seeds=2,
        max_passes=np.inf,
        **options,
    )
    np.testing.assert_allclose(study.runs["saga"].loss, runs.loss)


@pytest.mark.parametrize("method", [vr.svrg(0.3), None])
def test_other_methods_run_on_blocks(method):
    result = vr.solve(logistic, START, DATA, method, batch_size=7, sampling="blocks")
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params, newton(logistic, START, DATA)[0], atol=1e-5)


def test_what_cannot_be_had_is_refused(monkeypatch):
    with pytest.raises(ValueError, match="a source of batches has only its own"):
        vr.solve(logistic, START, lambda: iter([DATA]), vr.saga(0.1))
    monkeypatch.setattr("optax_vr._src.utils.memory.host_budget", lambda: 2000)
    with pytest.raises(ValueError, match=r"table of 53 gradients.*raise batch_size"):
        vr.solve(logistic, START, DATA, vr.saga(0.1), batch_size=1)
