"""A sweep on threads is the sweep on one."""

import jax
import numpy as np
import optax
import pytest
from problems import classification, logistic

import optax_vr as vr
from optax_vr._solve.sweeps import cores

DATA, START = classification(50, 5), np.zeros(5)
noisy = lambda rate: optax.chain(optax.add_noise(1e-3, 1.0, jax.random.key(0)), optax.sgd(rate))


@pytest.mark.parametrize(
    ("method", "options"), [(vr.svrg, {}), (noisy, {"tol": 0, "max_outer": 3, "max_lanes": 7})]
)
def test_lanes_do_not_depend_on_the_cores(method, options, monkeypatch):
    def sweep(count):
        monkeypatch.setattr("optax_vr._core.threads.cores", lambda: count)
        return vr.sweep(logistic, START, DATA, method, [0.03, 0.5, 1e30], seeds=3, **options)

    alone = sweep(1)
    assert len(np.unique(alone.status)) > 1
    for shared in map(sweep, (2, 4)):
        np.testing.assert_array_equal(shared.status, alone.status)
        np.testing.assert_array_equal(shared.outer_loops, alone.outer_loops)
        np.testing.assert_allclose(shared.params, alone.params, 1e-9)


def test_programs_that_call_lapack_leave_a_thread_free(monkeypatch):
    """Else they can wait for each other for ever, as the default did with 640 parameters."""
    monkeypatch.setattr("optax_vr._core.threads.cores", lambda: 4)
    factor = jax.jit(lambda x: jax.lax.fori_loop(0, 2, lambda _, y: jax.numpy.linalg.inv(y), x))
    programs = (jax.make_jaxpr(f)(np.eye(2)).jaxpr for f in (factor, lambda x: x @ x))
    assert [cores._at_once(5, jaxpr) for jaxpr in programs] == [3, 5]


@pytest.mark.parametrize("wide", [False, True])
def test_the_callers_precision_reaches_the_threads(wide, monkeypatch):
    monkeypatch.setattr("optax_vr._core.threads.cores", lambda: 2)
    jax.config.update("jax_enable_x64", not wide)
    try:
        with jax.enable_x64(wide):
            runs = vr.sweep(logistic, START, DATA, vr.svrg, [0.1], seeds=2, max_outer=2, tol=0)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert runs.params.dtype == (np.float64 if wide else np.float32)


@pytest.mark.parametrize(
    ("count", "seeds", "max_lanes", "threads"),
    [(1, 3, 99, 1), (2, 5, 99, 5), (2, 50, 999, 2), (64, 2, 99, 12), (8, 5, 13, 2), (8, 5, 1, 1)],
)
def test_threads_fit_the_cores_and_the_memory(count, seeds, max_lanes, threads, monkeypatch):
    monkeypatch.setattr("optax_vr._core.threads.cores", lambda: count)
    assert cores.threads_for(6, seeds, max_lanes) == threads
