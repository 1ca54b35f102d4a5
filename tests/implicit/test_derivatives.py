"""Derivatives of a solution, against closed forms in NumPy."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import compilations

import optax_vr as vr
from optax_vr._solver.implicit import solution

N, DIM = 120, 10
rng = np.random.default_rng(0)
Z = rng.normal(size=(N, DIM)) + rng.normal(size=(N, 1))
UNITS = np.geomspace(1e-2, 1e3, DIM)
RAW, Y = (Z + 10) * UNITS, Z[:, :6] @ rng.normal(size=6) + rng.normal(size=N)
WEIGHTS, START, L2 = rng.uniform(0.5, 2, N), np.zeros(DIM), 1e-3
close = functools.partial(np.testing.assert_allclose, rtol=1e-6, atol=1e-9)


def squares(w, batch, l2):
    X, y, weights = batch
    return jnp.mean(weights * (X @ w - y) ** 2) / 2 + l2 * w @ w / 2


def ridge(l2=L2, X=RAW, y=Y, weights=WEIGHTS, start=START, **options):
    return vr.solve(squares, start, (X, y, weights), args=(l2,), **options)


def closed(l2=L2, X=RAW):
    """The solution, the Hessian and the residuals."""
    hessian = X.T * WEIGHTS @ X / N + l2 * np.eye(X.shape[1])
    w = np.linalg.solve(hessian, X.T @ (WEIGHTS * Y) / N)
    return w, hessian, X @ w - Y


@pytest.mark.parametrize("X", [Z, RAW], ids=["scaled", "raw"])
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_weighted_ridge_in_its_penalty_and_its_data(X, mode):
    both = lambda *args: (lambda r: (r.params, r.loss))(ridge(*args))
    params, loss = mode(both, (0, 1, 2, 3))(L2, X, Y, WEIGHTS)
    w, hessian, residual = closed(L2, X)
    inverse, pull = np.linalg.inv(hessian), WEIGHTS * residual / N
    by_row = inverse @ X.T * WEIGHTS / N
    in_x = -inverse[:, None] * pull[:, None] - by_row[..., None] * w
    for found, wanted in zip(params, (-inverse @ w, in_x, by_row, -inverse @ X.T * residual / N)):
        close(found, wanted, atol=1e-7 * np.abs(wanted).max())
    for found, wanted in zip(loss, (w @ w / 2, np.outer(pull, w), -pull, residual**2 / (2 * N))):
        close(found, wanted)


def test_new_values_compile_nothing_and_leave_the_answer_as_it_is():
    first = jax.value_and_grad(lambda l2: ridge(l2).params[0])
    assert first(L2)[0] == ridge(L2).params[0]
    with compilations() as seen:
        slope = first(0.5)[1]
    w, hessian, _ = closed(0.5)
    assert not seen
    close(slope, -np.linalg.solve(hessian, w)[0])


def test_what_the_loss_closes_over_under_jit_vmap_and_twice():
    @jax.jit
    def first(t):
        l2 = jnp.exp(t)
        return vr.solve(lambda w, b: squares(w, b, l2), START, (RAW, Y, WEIGHTS)).params[0]

    strengths = np.array([1e-3, 0.1])
    slopes, bends = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(first))))(np.log(strengths))
    for l2, slope, bend in zip(strengths, slopes, bends):
        w, hessian, _ = closed(l2)
        once = -l2 * np.linalg.solve(hessian, w)
        close(slope, once[0])
        close(bend, (once - 2 * l2 * np.linalg.solve(hessian, once))[0])


def test_a_start_at_the_answer_has_learnt_nothing_and_no_derivative_of_its_own():
    w, hessian, _ = closed()
    assert not ridge(start=w).state.spent.hessians
    slope, in_start = jax.jacrev(lambda l2, w: ridge(l2, start=w).params, (0, 1))(L2, w)
    close(slope, -np.linalg.solve(hessian, w))
    assert not in_start.any()


def test_a_run_cut_short_gives_nan_and_one_asked_too_much_does_not():
    w, hessian, _ = closed()
    short = lambda l2: (lambda r: jnp.append(r.params, r.loss))(ridge(l2, max_outer=2))
    assert np.isnan(jax.jacfwd(short)(L2)).all() and np.isnan(jax.jacrev(short)(L2)).all()
    assert np.isnan(jax.grad(lambda l2: ridge(l2, y=Y * np.nan).params[0])(L2))
    assert ridge(tol=0).status != vr.Status.CONVERGED
    close(jax.jacfwd(lambda l2: ridge(l2, tol=0).params)(L2), -np.linalg.solve(hessian, w))


def test_with_a_singular_hessian_only_what_is_determined_has_a_gradient():
    X = np.c_[RAW[:, :-1], RAW[:, 0]]
    fit = lambda y: ridge(0.0, X, y).params
    hat = np.linalg.solve(closed(0.0, X[:, :-1])[1], X[0, :-1]) @ X[:, :-1].T * WEIGHTS / N
    close(jax.grad(lambda y: X[0] @ fit(y))(Y), hat)
    assert np.isnan(jax.grad(lambda y: fit(y)[0])(Y)).all()


GROUPS = np.array([-1, 0, 0, 1, 1, 1, 2, 2, 3, 3])
soft = lambda t: lambda w, step: jnp.sign(w) * jax.nn.relu(jnp.abs(w) - t * step)
simplex = lambda t: functools.partial(optax.projections.projection_simplex, scale=t)
PROXIMAL = {
    "l1": lambda t: {"l1": t},
    "box": lambda t: {"method": vr.auto_svrg(projection=vr.box(-t, 2 * t))},
    "groups": lambda t: {"penalty": vr.group_lasso(t, GROUPS)},
    "given": lambda t: {"penalty": vr.penalty(lambda w: t * jnp.abs(w).sum(), soft(t))},
    "ball": lambda t: {"method": vr.adasvrg(projection=vr.ball(t))},
    "simplex": lambda t: {"method": vr.svrg(0.02, projection=simplex(t))},
}


@pytest.mark.parametrize("name", PROXIMAL)
def test_on_the_active_set_against_finite_differences(name):
    def found(x):
        result = ridge(x[0], Z, tol=1e-11, max_outer=500, **PROXIMAL[name](x[1]))
        return jnp.append(result.params, result.loss)

    x = jnp.array([0.05, 0.2])
    wanted = np.array([(found(x + h) - found(x - h)) / 2e-4 for h in 1e-4 * np.eye(2)]).T
    jacobian = jax.jacrev(found)(x)
    close(jacobian, wanted, rtol=1e-4, atol=1e-6)
    assert np.abs(wanted[:, 1]).max() > 0.1 and not jacobian[found(x) == 0].any()


@pytest.mark.parametrize("l1", [None, 0.02])
def test_many_parameters_in_other_units(l1):
    wide = np.random.default_rng(1)
    X = wide.normal(size=(N, 800)) * np.geomspace(0.1, 10, 800)
    fit = lambda l2: ridge(l2, X, start=np.zeros(800), l1=l1).params
    w, slope = map(np.asarray, jax.jvp(fit, (3.0,), (1.0,)))
    free = w != 0
    wanted = -np.linalg.solve(closed(3.0, X)[1][free][:, free], w[free])
    close(slope[free], wanted, atol=1e-5 * np.abs(wanted).max())
    assert not slope[~free].any() and free.all() == (l1 is None)


def test_in_float32_in_chunks_and_with_aux():
    w, hessian, _ = closed(0.1, Z)
    loss = lambda w, batch, l2: (squares(w, batch, l2), jnp.mean(batch[0] @ w))
    data, start = jax.tree.map(np.float32, ((Z, Y, WEIGHTS), START))
    aux = lambda l2: vr.solve(loss, start, data, args=(l2,), has_aux=True, chunk_size=50).aux
    with jax.enable_x64(False):
        close(jax.grad(aux)(0.1), -Z.mean(axis=0) @ np.linalg.solve(hessian, w), rtol=1e-3)


def test_every_lane_of_a_sweep_has_its_own():
    w, hessian, _ = closed(0.5, Z)
    runs = lambda l2: vr.sweep(squares, START, (Z, Y, WEIGHTS), vr.svrg, [0.02, 9], args=(l2,))
    slopes = jax.jacfwd(lambda l2: runs(l2).params)(0.5)
    close(slopes[0], np.tile(-np.linalg.solve(hessian, w), (5, 1)))
    assert np.isnan(slopes[1]).all()


def test_a_stream_says_why_not():
    batches = lambda: iter([(Z, Y, WEIGHTS)])
    with pytest.raises(TypeError, match=r"streamed data.*grad"):
        jax.grad(lambda l2: vr.solve(squares, START, batches, vr.svrg(0.1), args=(l2,)).loss)(L2)


def test_no_derivative_no_code_and_a_gradient_keeps_no_loop(monkeypatch):
    def operations(transform=lambda f: f, loops=20):
        first = lambda l2: ridge(l2, method=vr.svrg(0.1), tol=0, max_outer=loops).params[0]
        return jax.jit(transform(first)).lower(L2)

    few, many = (operations(jax.grad, loops).compile().memory_analysis() for loops in (20, 2000))
    history = 2000 * len(vr.History._fields) * 8
    assert many.temp_size_in_bytes - few.temp_size_in_bytes <= 1.5 * history
    size = lambda: len(re.findall(r"stablehlo\.(?!constant)", operations().as_text()))
    usual = size()
    monkeypatch.setattr(solution, "with_derivatives", lambda job, result: result)
    assert size() == usual
