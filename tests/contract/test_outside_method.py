"""A method written outside the package, on the public protocol, runs wherever ours do."""

import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy_methods
import optax
import pytest
import scipy.sparse
from problems import classification, compilations, logistic, newton, solver_batches

import optax_vr as vr

DATA, START, M = classification(50, 5), np.zeros(5), 10
OPTIONS = {"batch_size": 5, "tol": 0}


class State(NamedTuple):
    steps: jax.Array
    centre: jax.Array
    slope: jax.Array
    cost: vr.Cost | None


def my_svrg(rate, counts=True):
    def init(x):
        return State(jnp.int32(0), 0 * x, 0 * x, vr.Cost() if counts else None)

    def update(grads, state, x, *, value_fn, full_value_fn, **unused):
        due = state.steps % M == 0
        centre, slope = jax.lax.cond(
            due, lambda: (x, jax.grad(full_value_fn)(x)), lambda: (state.centre, state.slope)
        )
        estimate = grads - jax.grad(value_fn)(centre) + slope
        cost = vr.Cost(state.cost.batch + 1, state.cost.full + due) if counts else None
        return -rate * estimate, State(state.steps + 1, centre, slope, cost)

    return optax.GradientTransformationExtraArgs(init, update)


def in_numpy(rate, loops, seed=0):
    rows, x = solver_batches(50, 5, seed=seed), START
    gradient = lambda w, i: numpy_methods.gradient(w, DATA[0][i], DATA[1][i])
    for k in range(loops):
        w, full = x, gradient(x, slice(None))
        for t in range(M):
            x = x - rate * (gradient(x, rows(k, t)) - gradient(w, rows(k, t)) + full)
    return x


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [lambda method: method, optax.chain])
def test_solve(wrap):
    for rate in (0.1, 0.2):
        with compilations() as seen:
            result = vr.solve(logistic, START, DATA, wrap(my_svrg(rate)), max_outer=4, **OPTIONS)
        np.testing.assert_allclose(result.params, in_numpy(rate, 4), atol=1e-12)
    assert not seen and result.passes == pytest.approx(4 * 3)


def test_it_is_charged_as_ours_is():
    """Ours skips the two gradients that cancel at a snapshot, and pays for one last snapshot."""
    mine, ours = (
        vr.solve(logistic, START, DATA, make(0.1), max_outer=10, **OPTIONS).passes
        for make in (my_svrg, vr.svrg)
    )
    assert mine == pytest.approx(30) and ours == pytest.approx(30 - 10 * 2 / M + 1)


def test_without_a_cost_it_is_warned_of():
    with pytest.warns(UserWarning, match=r"vr\.Cost"):
        vr.solve(logistic, START, DATA, my_svrg(0.1, counts=False), max_outer=1, **OPTIONS)
    with warnings.catch_warnings(action="error"):
        vr.solve(logistic, START, DATA, optax.lbfgs(), max_outer=1, **OPTIONS)


def test_sweep_and_compare():
    runs = vr.sweep(logistic, START, DATA, my_svrg, [0.1, 0.2], seeds=2, max_outer=4, **OPTIONS)
    np.testing.assert_allclose(runs.params[1, 1], in_numpy(0.2, 4, seed=1), atol=1e-12)
    np.testing.assert_allclose(runs.passes, 12)
    options = {"step_sizes": [0.1, 0.2], "seeds": 2, "max_outer": 4, **OPTIONS}
    study = vr.compare(logistic, START, DATA, {"mine": my_svrg}, max_passes=np.inf, **options).runs[
        "mine"
    ]
    np.testing.assert_allclose(study.grad_norm, runs.grad_norm)


def test_train_step():
    rows, optimizer, x = solver_batches(50, 5), my_svrg(0.1), jnp.zeros(5)
    step, state = jax.jit(vr.train_step(logistic, optimizer)), optimizer.init(x)
    for t in range(2 * M):
        i = rows(*divmod(t, M))
        x, state, _ = step(x, state, (DATA[0][i], DATA[1][i]), DATA)
    np.testing.assert_allclose(x, in_numpy(0.1, 2), atol=1e-12)
    assert state.cost == vr.Cost(batch=2 * M, full=2)


@pytest.mark.parametrize("kind", ["chunks", "sparse"])
def test_the_default_stopping_rule_on_other_kinds_of_data(kind):
    data = (scipy.sparse.csr_array(DATA[0]), DATA[1]) if kind == "sparse" else DATA
    more = {"chunk_size": 16} if kind == "chunks" else {}
    result = vr.solve(logistic, START, data, my_svrg(0.2), batch_size=5, **more)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params, newton(logistic, START, DATA)[0], atol=1e-5)


def test_a_stream_has_no_full_value_fn():
    batches = lambda: ((DATA[0][i::2], DATA[1][i::2]) for i in (0, 1))
    with pytest.raises(TypeError, match=r"full_value_fn.*streamed"):
        vr.solve(logistic, START, batches, my_svrg(0.1))


def test_resume(tmp_path):
    run = lambda **more: vr.solve(logistic, START, DATA, my_svrg(0.1), **OPTIONS, **more)
    half = run(max_outer=2, checkpoint=tmp_path)
    for source in ({"resume": half}, {"checkpoint": tmp_path}):
        whole = run(max_outer=4, **source)
        np.testing.assert_allclose(whole.params, in_numpy(0.1, 4), atol=1e-12)
        assert whole.passes == pytest.approx(12)


@pytest.mark.parametrize("sampling", ["shuffle", "blocks"])
def test_it_is_given_the_documented_keywords_and_its_setup(sampling):
    def init(x, setup=None):
        epoch = jnp.int32(-1 if setup is None else setup.epoch)
        return epoch, jnp.int32(0), vr.About(name="spy", init=lambda setup: init(x, setup))

    def update(grads, state, x, **keywords):
        assert keywords.keys() == {"value", "grad", "value_fn", "full_value_fn", "block"}
        assert (keywords["block"] is None) == (sampling == "shuffle")
        bit = 0 if sampling == "shuffle" else 1 << keywords["block"]
        return 0 * grads, (state[0], state[1] + bit, state[2])

    spy = optax.GradientTransformationExtraArgs(init, update)
    result = vr.solve(logistic, START, DATA, spy, batch_size=7, max_outer=1, sampling=sampling)
    assert result.method == "spy"
    assert result.state[:2] == ((7, 0) if sampling == "shuffle" else (8, 255))
