"""A sweep on threads is the sweep on one."""

import re

import jax
import numpy as np
import optax
import pytest
from problems import classification, logistic
from processes import launch, succeed

import optax_vr as vr
from optax_vr._solver.sweeps import cores
from optax_vr._solver.utils import algebra

DATA, START = classification(50, 5), np.zeros(5)
noisy = lambda rate: optax.chain(optax.add_noise(1e-3, 1.0, jax.random.key(0)), optax.sgd(rate))


@pytest.mark.parametrize(
    ("method", "options"), [(vr.svrg, {}), (noisy, {"tol": 0, "max_outer": 3, "max_lanes": 7})]
)
def test_lanes_do_not_depend_on_the_cores(method, options, monkeypatch):
    def sweep(count):
        monkeypatch.setattr("optax_vr._solver.utils.threads.cores", lambda: count)
        return vr.sweep(logistic, START, DATA, method, [0.03, 0.5, 1e30], seeds=3, **options)

    alone = sweep(1)
    assert len(np.unique(alone.status)) > 1
    for shared in map(sweep, (2, 4)):
        np.testing.assert_array_equal(shared.status, alone.status)
        np.testing.assert_array_equal(shared.outer_loops, alone.outer_loops)
        np.testing.assert_allclose(shared.params, alone.params, 1e-9)


@pytest.mark.parametrize(
    "program",
    [
        pytest.param("default_on_two_devices", marks=pytest.mark.slow),
        pytest.param("default_from_two_threads", marks=pytest.mark.slow),
        "a_loss_that_factors_a_matrix",
    ],
)
def test_programs_side_by_side_do_not_wait_for_each_other(program):
    succeed(launch(program))


@pytest.mark.parametrize("method", [vr.auto_svrg(), vr.adasvrg(variant="full")])
def test_no_lapack_call_is_batched_on_a_cpu(method):
    """A batched call is what can deadlock."""
    fit = jax.vmap(lambda start: vr.solve(logistic, start, DATA, method).params)
    text = jax.jit(fit).trace(np.zeros((3, 5))).lower(lowering_platforms=("cpu",)).as_text()
    operands = re.findall(r"custom_call @lapack_.* : \(tensor<([^>]*)>", text)
    assert operands and {shape.count("x") for shape in operands} <= {1, 2}


def test_a_factorisation_in_turn_has_the_values_and_derivatives_of_a_batched_one():
    roots = np.random.default_rng(0).normal(size=(3, 4, 6))
    matrices = roots @ roots.transpose(0, 2, 1)
    np.testing.assert_allclose(jax.vmap(algebra.cholesky)(matrices), np.linalg.cholesky(matrices))
    log_determinant = lambda matrix: 2 * jax.numpy.log(algebra.cholesky(matrix).diagonal()).sum()
    found = jax.vmap(jax.grad(log_determinant))(matrices)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), 1e-9)


@pytest.mark.parametrize("wide", [False, True])
def test_the_callers_precision_reaches_the_threads(wide, monkeypatch):
    monkeypatch.setattr("optax_vr._solver.utils.threads.cores", lambda: 2)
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
    monkeypatch.setattr("optax_vr._solver.utils.threads.cores", lambda: count)
    assert cores.threads_for(6, seeds, max_lanes) == threads
