"""What a first call compiles, and with which options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from problems import compilations, newton

import optax_vr as vr
from optax_vr._compiling import options, programs
from optax_vr._kernels import rows
from optax_vr._methods.default.auto import Auto

N, DIM = 530, 7
rng = np.random.default_rng(0)
X, START = rng.normal(size=(N, DIM)), np.zeros(DIM)
Y = X @ rng.normal(size=DIM) + rng.normal(size=N)
CORRELATED = X @ (np.eye(DIM) + 3 * rng.choice([-1, 1], DIM) * rng.choice([-1, 1], (DIM, 1)))
CORRELATED[:, 1:4] = CORRELATED[:, :1] + X[:, 1:4] * [0.3, 0.1, 0.01]
loss = vr.losses.objective("squared", 1e-4)


def test_each_program_is_compiled_once_and_surveys_only_when_one_is_due():
    options.quick()
    with compilations() as seen:
        easy = vr.solve(loss, START, (X, Y))
    assert len(seen) == 4  # the start, the loop, and two probes of the stopping rule
    with compilations() as seen:
        hard = vr.solve(loss, START, (CORRELATED, Y))
    assert (easy.state.pace.surveys, len(seen)) == (0, 1) and hard.state.pace.surveys > 0
    for result, columns in ((easy, X), (hard, CORRELATED)):
        assert result.status == vr.Status.CONVERGED
        np.testing.assert_allclose(result.params, newton(loss, START, (columns, Y))[0], atol=1e-5)


@pytest.mark.parametrize("tol", [None, 1e-9])
def test_the_change_of_program_changes_no_step_and_resumes_exactly(tol):
    solve = lambda **more: vr.solve(loss, START, (CORRELATED, Y), tol=tol, **more)
    whole, traced = solve(), jax.jit(lambda: solve(max_outer=6).history.loss)()
    np.testing.assert_allclose(whole.history.loss[:7], traced, rtol=1e-9)
    for loops in range(7):
        np.testing.assert_array_equal(solve(resume=solve(max_outer=loops)).history, whole.history)


@pytest.mark.parametrize(
    ("call", "stepping"),
    [
        (lambda: vr.solve(loss, START, (X[:-1], Y[:-1]), tol=1e-9), False),
        (lambda: vr.linear.fit(X, Y, loss="squared", tol=1e-9), False),
        (lambda: vr.solve(loss, START, (X, Y), vr.auto_svrg(inner_steps=20), tol=1e-9), True),
    ],
)
def test_an_inner_loop_is_compiled_only_if_it_can_run(call, stepping, monkeypatch):
    traced, step = [], Auto.step
    monkeypatch.setattr(Auto, "step", lambda *args: traced.append(True) or step(*args))
    programs._entry.cache_clear()
    result = call()
    assert result.status == vr.Status.CONVERGED
    assert bool(traced) == stepping == (np.nanmax(result.history.inner_steps) > 1)


def test_which_columns_look_standardised():
    looks = lambda *data: rows.look_standardised(rows.on_device(data, 1, False))
    assert looks(X, Y) and looks(np.c_[X, np.ones(N)], 1e6 * Y) and looks(CORRELATED)
    for table in (X + 3, X * np.geomspace(1, 10, DIM), X * np.inf, scipy.sparse.csr_array(X), Y):
        assert not looks(table)


def test_the_quick_options_are_not_for_look_ups():
    suits = lambda f: options.suit(jax.make_jaxpr(jax.jit(jax.grad(f)))(START).jaxpr)
    assert suits(lambda w: jnp.tanh(X @ w).at[0].add(w[0]).sum())
    assert not suits(lambda w: w[np.arange(N) % DIM].sum())


@pytest.mark.parametrize(
    "default", [lambda: vr.solve(loss, START, (X, Y)), lambda: vr.linear.fit(X, Y, loss="squared")]
)
def test_nor_are_they_for_methods_with_little_to_compile(default, monkeypatch):
    asked = []
    monkeypatch.setattr(options, "quick", lambda: asked.append(True))
    vr.solve(loss, START, (X, Y), vr.svrg(0.01), max_outer=1, tol=0)
    assert not asked
    default()
    assert asked


def test_options_that_xla_does_not_know_are_left_out(monkeypatch):
    monkeypatch.setattr(options, "_OLDER_EMITTERS", {"xla_cpu_no_such_option": True})
    assert options.quick.__wrapped__() is None


@pytest.mark.parametrize("outer", [jax.grad, jax.jit, lambda f: lambda x: jax.vmap(f)(x[None])])
def test_a_call_with_nothing_traced_inside_a_transformation(outer):
    solved = lambda: vr.solve(loss, START, (X, Y), vr.svrg(0.01), max_outer=2, tol=0).loss
    np.testing.assert_allclose(outer(lambda x: x * solved())(jnp.ones(())), solved())
