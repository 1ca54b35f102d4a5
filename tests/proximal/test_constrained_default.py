"""Constraints and penalties in the default method, against SciPy and the optimality conditions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from problems import SHARED, by_hand, needs_shared

import optax_vr as vr

N, DIM, CONVERGED = 200, 9, vr.Status.CONVERGED
GROUPS = np.array([-1, 7, 7, 2, 2, 2, 40, 40, 5])


def table(seed, dim=DIM, raw=True):
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(N, dim)) + rng.normal(size=(N, 1))
    y = Z[:, :5] @ rng.normal(size=5) + rng.normal(size=N)
    return (Z + rng.choice([0, 3], dim)) * 10 ** rng.uniform(-2, 2, dim) if raw else Z, y


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def gradient(w, data):
    return data[0].T @ (data[0] @ np.asarray(w, float) - data[1]) / len(data[1])


def group_violation(w, grad, weight, groups):
    """The distance from zero to the subdifferential, and the groups that are exactly zero."""
    w, worst, zero = np.asarray(w), np.abs(grad[groups < 0]).max(initial=0), 0
    for group in np.unique(groups[groups >= 0]):
        x, g = w[groups == group], grad[groups == group]
        norm = np.linalg.norm
        worst = max(worst, norm(g + weight * x / norm(x)) if x.any() else norm(g) - weight)
        zero += not x.any()
    return worst, zero


@pytest.mark.parametrize("dtype, gap", [(np.float64, 1e-10), (np.float32, 1e-5)])
def test_non_negative_least_squares_from_outside(dtype, gap):
    method = vr.auto_svrg(projection=vr.box(0, np.inf))
    for seed in range(12):
        data = jax.tree.map(dtype, table(seed))
        exact = jax.tree.map(np.float64, data)
        best = scipy.optimize.nnls(*exact)[0]
        result = vr.solve(squares, np.full(DIM, -1, dtype), data, method)
        assert result.status == CONVERGED and result.passes < 60
        np.testing.assert_array_equal(result.params == 0, best == 0)
        assert squares(np.float64(result.params), exact) <= (1 + gap) * squares(best, exact)


def test_bounds_other_than_zero_are_met_exactly():
    for seed in range(12):
        data = table(seed)
        free = np.abs(np.linalg.lstsq(*data, rcond=None)[0])
        lower, upper = -0.3 * free, 0.7 * free
        best = scipy.optimize.lsq_linear(*data, (lower, upper), "bvls", tol=1e-14)
        box = functools.partial(optax.projections.projection_box, lower=lower, upper=upper)
        w = np.asarray(vr.solve(squares, np.zeros(DIM), data, vr.auto_svrg(projection=box)).params)
        np.testing.assert_array_equal(1 * (w == upper) - (w == lower), best.active_mask)
        np.testing.assert_allclose(w, best.x, rtol=1e-5)


def test_a_ball_and_the_simplex():
    for seed in range(6):
        data = table(seed)
        solve = lambda to: vr.solve(squares, np.zeros(DIM), data, vr.auto_svrg(projection=to))  # noqa: B023
        ball, simplex = solve(vr.ball(0.1)), solve(optax.projections.projection_simplex)
        assert ball.status == simplex.status == CONVERGED
        X, y = data
        ridge = lambda t: np.linalg.solve(X.T @ X + np.exp(t) * np.eye(DIM), X.T @ y)  # noqa: B023
        t = scipy.optimize.brentq(lambda t: np.linalg.norm(ridge(t)) - 0.1, -20, 20, xtol=1e-14)  # noqa: B023
        np.testing.assert_allclose(ball.params, ridge(t), atol=1e-6)
        w, grad = np.asarray(simplex.params), gradient(simplex.params, data)
        assert w.min() >= 0 and w.sum() == pytest.approx(1, abs=1e-14)
        assert np.ptp(grad[w > 0]) < 1e-4 and grad[w > 0].min() <= grad.min()


def test_the_group_lasso_over_several_arrays():
    split = lambda w: {"a": w[:4], "b": w[4:]}
    loss = lambda p, batch: squares(jnp.r_[p["a"], p["b"]], batch)
    penalty, zeros = vr.group_lasso(0.3, split(GROUPS)), 0
    for seed in range(12):
        data = table(seed)
        result = vr.solve(loss, split(np.zeros(DIM)), data, penalty=penalty)
        w = np.r_[result.params["a"], result.params["b"]]
        worst, zero = group_violation(w, gradient(w, data), 0.3, GROUPS)
        assert result.status == CONVERGED and worst < 1e-6
        norms = [np.linalg.norm(w[GROUPS == group]) for group in (2, 5, 7, 40)]  # noqa: SIM300
        assert abs(result.loss - squares(w, data) - 0.3 * sum(norms)) < 1e-12
        pulls = np.array([np.linalg.norm(gradient(w, data)[GROUPS == k]) for k in (2, 5, 7, 40)])  # noqa: SIM300
        np.testing.assert_array_equal(np.equal(norms, 0), pulls < 0.3 - 1e-5)
        zeros += zero
    assert 0 < zeros < 4 * 12


def test_a_given_penalty_where_the_loss_has_flat_directions():
    """A softmax does not change if all classes move alike, so only the penalty stops a step."""
    X, y = table(0, 5)
    data = (np.c_[X, np.ones(N)], np.digitize(y, [-1, 1]))
    loss = lambda w, batch: vr.losses.multinomial(batch[0] @ w, batch[1]).mean()
    soft = lambda w, step: jnp.sign(w) * jax.nn.relu(jnp.abs(w) - 0.01 * step)
    penalty = vr.penalty(lambda w: 0.01 * jnp.abs(w).sum(), soft)
    result = vr.solve(loss, np.zeros((6, 3)), data, penalty=penalty)
    w, grad = np.ravel(result.params), np.ravel(jax.grad(loss)(result.params, data))
    worst, zero = group_violation(w, grad, 0.01, np.arange(18))
    assert result.status == CONVERGED and result.outer_loops < 40 and worst < 1e-5 and zero >= 6


@pytest.mark.parametrize("kind", ["box", "groups"])
def test_many_parameters(kind):
    data, groups = table(0, 800, raw=False), np.arange(800) // 4
    loss = lambda w, batch: squares(w, batch) + w @ w / 4
    box = {"method": vr.auto_svrg(projection=vr.box(0.0))}
    options = box if kind == "box" else {"penalty": vr.group_lasso(0.2, groups)}
    result = vr.solve(loss, np.zeros(800), data, **options)
    w = np.asarray(result.params)
    grad = gradient(w, data) + w / 2
    if kind == "box":
        worst, zero = max(np.abs(grad[w > 0]).max(), -grad.min()), np.sum(w == 0)
    else:
        worst, zero = group_violation(w, grad, 0.2, groups)
    assert result.status == CONVERGED and worst < 1e-6 and zero > 100


METHODS = {
    "auto_svrg": vr.auto_svrg,
    "adasvrg": vr.adasvrg,
    "svrg": functools.partial(vr.svrg, 0.03),
    "sarah": functools.partial(vr.sarah, 0.03),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_penalty_by_hand(name):
    data, method = table(1, raw=False), METHODS[name](inner_steps=20)
    update = functools.partial(method.update, penalty=vr.group_lasso(0.3, GROUPS))
    batches = np.random.default_rng(0).integers(N, size=(1600, 20))
    method = optax.GradientTransformationExtraArgs(method.init, update)
    w = by_hand(method, squares, jnp.zeros(DIM), data, batches)[0][-1]
    worst, zero = group_violation(w, gradient(w, data), 0.3, GROUPS)
    assert worst < 1e-6 and zero


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("name", ["cancer", "wage"])
def test_real_tables_against_scipy(name):
    import common
    import constraints

    X, y, *_ = common.raw_tables(SHARED)[name]
    check = constraints.bounded_logistic if name == "cancer" else constraints.non_negative
    found = check(X, y)
    assert found.result.status == CONVERGED and found.gap < 1e-10 and found.same_bounds
