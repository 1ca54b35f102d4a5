"""The default method on problems as people bring them, by every route that leads to it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import other_models
import pytest
import random_problems
import scipy.optimize
import scipy.sparse
import shared_loss
from problems import by_hand, counted, newton

import optax_vr as vr
from optax_vr._solver.data import sources

N, CONVERGED = 1500, vr.Status.CONVERGED


def table(loss="logistic", dtype=np.float64, seed=0):
    """Correlated columns with units and offsets, beside one-hot levels of which some are rare."""
    rng = np.random.default_rng(seed)
    Z = rng.normal(size=(N, 5)) + 2 * rng.normal(size=(N, 1))
    chances = np.geomspace(1, 2 / N, 6)
    levels = np.eye(6)[rng.choice(6, N, p=chances / chances.sum())]
    z = Z @ rng.normal(size=5) / 4 + levels @ rng.normal(size=6)
    y = {
        "logistic": lambda: np.sign(z + rng.logistic(size=N)),
        "huber": lambda: 100 + 30 * (z + rng.standard_t(3, N)),  # few rows have any curvature
        "poisson": lambda: rng.poisson(np.exp(5 + z / 2)),
    }[loss]()
    X = np.c_[(Z + np.array([0, 200, 10, 0, 50])) * np.array([1e3, 1, 1e-2, 1e-1, 30]), levels]
    return random_problems.Problem(dtype(X), dtype(y), loss, 1 / N, np.zeros(12, dtype), ())


def objective(problem):
    by_row = shared_loss.named(problem.loss)
    fit = lambda w, batch: by_row(batch[0] @ w[:-1] + w[-1], batch[1]).mean()
    return lambda w, batch: fit(w, batch) + problem.l2 / 2 * w[:-1] @ w[:-1]


def assert_right(problem, result, params=None):
    w = np.asarray(result.params if params is None else params)
    assert result.status == CONVERGED
    assert random_problems.gap(problem, w) <= (1e-8 if w.dtype == np.float64 else 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_raw_tables(dtype):
    for seed, name in enumerate(["logistic", "huber", "poisson"] * 3):
        problem = table(name, dtype, seed)
        with jax.enable_x64(dtype == np.float64):
            result = vr.solve(objective(problem), problem.start, problem[:2], key=seed)
        assert_right(problem, result)
        assert result.outer_loops < 60


@pytest.mark.parametrize("name", ["logistic", "poisson"])
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e6])
def test_a_start_far_out_or_overflowing(name, size):
    problem = table(name)
    result = vr.solve(objective(problem), problem.start + size, problem[:2])
    assert_right(problem, result)
    assert np.isinf(result.history.loss[0]) == (name == "poisson" and size >= 1)


def test_a_start_whose_squares_overflow():
    problem = table(dtype=np.float32)._replace(l2=0.0)
    numeric = problem._replace(X=problem.X[:, :5], start=np.full(6, 1e25, np.float32))
    with jax.enable_x64(False):
        result = vr.solve(objective(numeric), numeric.start, numeric[:2])
    assert_right(numeric, result)


def test_a_long_exponential_tail_is_not_crept_down():
    loss = lambda w, x: jnp.mean(jnp.exp(w + x) - w)  # plain steps would halve it 400 times
    x = np.random.default_rng(0).normal(size=200)
    result = vr.solve(loss, 300.0, x)
    assert result.status == CONVERGED and result.outer_loops < 80
    assert result.params == pytest.approx(-np.log(np.exp(x).mean()), abs=1e-5)


def test_a_loss_that_overflows_everywhere_keeps_its_start():
    problem = table("poisson")
    data = (problem.X, np.where(np.arange(N) == 3, -1e308, problem.y))
    start = np.eye(12)[-1] * 1e3
    for loops in (3, 200):
        result = vr.solve(objective(problem), start, data, max_outer=loops)
        assert result.status == vr.Status.NONFINITE and result.outer_loops < 20


def test_a_dict_of_parameters_takes_the_same_path():
    problem = table()
    flat, loss = (lambda p: jnp.append(p["coef"], p["intercept"])), objective(problem)
    start = {"coef": problem.start[:-1], "intercept": 0.0}
    as_dict = vr.solve(lambda p, batch: loss(flat(p), batch), start, problem[:2])
    as_array = vr.solve(loss, problem.start, problem[:2])
    assert_right(problem, as_dict, flat(as_dict.params))
    np.testing.assert_allclose(as_dict.history.loss[:8], as_array.history.loss[:8], rtol=1e-6)


def test_with_loops_of_a_given_length_in_a_chain():
    problem = table()
    method = optax.chain(vr.auto_svrg(inner_steps=40), optax.zero_nans())
    result = vr.solve(objective(problem), problem.start, problem[:2], method)
    assert_right(problem, result)
    assert set(result.history.inner_steps[1 : result.outer_loops + 1]) == {40}


def test_a_stream_too_long_to_hold(monkeypatch):
    monkeypatch.setattr(sources, "SAMPLE_BYTES", 1)
    problem = table()
    order = np.argsort(problem.y)
    batches = [(problem.X[rows], problem.y[rows]) for rows in np.split(order, 15)]
    for method in (None, vr.auto_svrg(inner_steps=40)):
        args = objective(problem), problem.start, lambda: iter(batches), method
        assert_right(problem, vr.solve(*args, chunk_size=400))


def test_by_hand():
    problem, batches = table(), np.random.default_rng(0).integers(N, size=(1500, 32))
    method, loss = vr.auto_svrg(inner_steps=30), objective(problem)
    _, state = by_hand(method, loss, problem.start, problem[:2], batches)
    assert random_problems.gap(problem, np.asarray(state.snapshot)) < 1e-8


def lbfgs_passes(loss, start, data, target):
    both, losses = jax.jit(jax.value_and_grad(loss)), []

    def noted(w):
        value, grad = both(w, data)
        losses.append(value)
        return value, grad

    options = {"ftol": 0, "gtol": 0, "maxfun": 2000}
    scipy.optimize.minimize(noted, start, jac=True, method="L-BFGS-B", options=options)
    return 1 + np.argmax(np.append(losses, -np.inf) <= target)


def against_lbfgs(loss, start, data, best):
    """Our passes to a gap of 1e-8 over L-BFGS's, at worst."""
    target = best + 1e-8 * (float(loss(start, data)) - best)
    runs = [vr.solve(loss, start, data, key=seed) for seed in range(3)]
    assert all(run.status == CONVERGED for run in runs)
    ours = max(run.history.passes[run.history.loss <= target][0] for run in runs)
    return ours / lbfgs_passes(loss, start, data, target)


@pytest.mark.parametrize(
    ("name", "l2", "noise", "most"),
    [("logistic", 1e-4, 8, 2), ("squared", 1e-4, 8, 2), ("logistic", 1e-9, 0, 3.5)],
)
def test_easy_and_separable_problems_keep_up_with_lbfgs(name, l2, noise, most):
    rng = np.random.default_rng(5)
    X = rng.normal(size=(4000, 15))
    data = X, np.sign(X @ rng.normal(size=15) + noise * rng.logistic(size=4000))
    args = shared_loss.objective(name, l2), np.zeros(15), data
    assert against_lbfgs(*args, newton(*args)[1]) <= most


def test_effects_that_few_rows_touch():
    n, levels, rng = 20_000, 900, np.random.default_rng(6)
    chances = 1 / np.arange(1, levels + 1)
    level, x = rng.choice(levels, n, p=chances / chances.sum()), rng.normal(5, 1, n)
    y = np.sign(rng.normal(size=levels)[level] + x - 5 + rng.logistic(size=n))

    def loss(w, batch):
        z = w[batch[0]] + w[-2] * batch[1] + w[-1]
        return vr.losses.logistic(z, batch[2]).mean() + w[:-2] @ w[:-2] / (2 * n)

    args = loss, np.zeros(levels + 2), (level, x, y)
    both = jax.jit(lambda w: jax.value_and_grad(loss)(w, args[2]))
    options = {"ftol": 0, "gtol": 0}
    best = scipy.optimize.minimize(both, args[1], jac=True, method="L-BFGS-B", options=options).fun
    assert against_lbfgs(*args, best) <= 1 / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["squared", "huber", "poisson"])
def test_a_wide_raw_table(name):
    """From zero no row has the Huber loss's curvature, and all have the same slope."""
    n, levels, rng = 4000, 790, np.random.default_rng(7)
    Z, chances = rng.normal(size=(n, 5)) + rng.normal(size=(n, 1)), 1 / np.arange(1, levels + 1)
    level = rng.choice(levels, n, p=chances / chances.sum())
    z = Z @ rng.normal(size=5) / 4 + rng.normal(size=levels)[level] / 2
    noisy = z + rng.normal(size=n)
    y = {
        "squared": 1000 + 30 * noisy,
        "huber": 10 + noisy,
        "poisson": rng.poisson(np.exp(2 + z / 2)),
    }
    X = np.c_[(Z + np.array([0, 200, 10, 0, 50])) * [1e3, 1, 1e-2, 0.1, 30], np.eye(levels)[level]]
    problem = random_problems.Problem(X, 1.0 * y[name], name, 1 / n, np.zeros(levels + 6), ())
    result = vr.solve(objective(problem), problem.start, problem[:2])
    best, null = (vr.linear.fit(x, problem.y, loss=name).loss for x in (X, 0 * X[:, :1]))
    assert result.status == CONVERGED and result.loss - best <= 1e-8 * (null - best)


@pytest.mark.slow
@pytest.mark.parametrize("l2", [1e-7, 3e-4, 0.1])
def test_a_wide_table_with_constant_columns_and_copies(l2):
    n, d, rng = 3000, 800, np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    y = np.sign(X @ rng.normal(size=d) / d**0.5 + rng.logistic(size=n))
    X[:, :30], X[:, 30:70] = 10 ** rng.uniform(0, 3, 30), X[:, [30]] * rng.uniform(1, 2, 40)
    X[:, 100:130] += 10 ** rng.uniform(1, 3, 30)
    rows = lambda w, batch: vr.losses.logistic(batch[0] @ w[:-1] + w[-1], batch[1])
    loss = lambda w, batch: (rows(w, batch) + l2 / 2 * w[:-1] @ w[:-1]).mean()
    result = vr.solve(loss, np.zeros(d + 1), (X, y))
    assert result.status == CONVERGED and result.loss - vr.linear.fit(X, y, l2=l2).loss <= 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("batch_size", [None, 100])
def test_documents_that_share_rare_words(batch_size):
    n, d, rng = 1000, 6000, np.random.default_rng(0)
    X = scipy.sparse.random_array((n, d), density=0.004, rng=rng).tolil()
    X[:6, :300] = 0.2  # one long text, quoted six times
    X, y = X.tocsr(), rng.choice([-1.0, 1.0], n)
    loss = vr.losses.objective("logistic", 0.01 / n)
    result = vr.solve(loss, np.zeros(d), (X, y), batch_size=batch_size)
    best = vr.linear.fit(X, y, l2=0.01 / n, fit_intercept=False).loss
    assert result.status == CONVERGED and result.loss - best <= 1e-9


@pytest.mark.slow
def test_a_field_that_only_a_smoothness_penalty_holds_between_the_data():
    loss, start, data = other_models.density()
    result = vr.solve(loss, start, data)
    both = jax.jit(jax.value_and_grad(lambda w: loss(w.reshape(start.shape), data)))
    options = {"ftol": 0, "gtol": 0}
    best = scipy.optimize.minimize(
        both, start.ravel(), jac=True, method="L-BFGS-B", options=options
    )
    assert result.status == CONVERGED and result.loss - best.fun <= 1e-9


def test_hessians_are_counted():
    sizes, problem = [], table()
    data = jax.tree.map(lambda x: x[:100], problem[:2])
    result = vr.solve(counted(objective(problem), sizes), problem.start, data, tol=0, max_outer=14)
    jax.effects_barrier()
    # The callback sees two evaluations where the rows are multiplied by all 12 directions at once.
    hessians = int(result.state.spent.hessians)
    assert hessians > 0 and result.passes == pytest.approx(sum(sizes) / 100 + hessians * 10)


def test_losses_without_forward_derivatives_or_single_rows():
    @jax.custom_vjp
    def softplus(x):
        return jnp.logaddexp(0, x)

    softplus.defvjp(lambda x: (jnp.logaddexp(0, x), x), lambda x, t: (t * jax.nn.sigmoid(x),))
    problem = table()
    ridge = lambda w: problem.l2 / 2 * w[:-1] @ w[:-1]
    loss = lambda w, b: softplus(-b[1] * (b[0] @ w[:-1] + w[-1])).mean() + ridge(w)
    assert_right(problem, vr.solve(loss, problem.start, problem[:2]))
    squeezed = lambda w, b: jnp.mean((b[:, 0].squeeze() - w) ** 2, axis=0)  # fails on one row
    result = vr.solve(squeezed, 0.0, np.arange(400.0)[:, None])
    assert result.status == CONVERGED and result.params == pytest.approx(199.5)


@pytest.mark.parametrize("size", [5, 800])
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
def test_every_route_traces_under_strict_promotion(size, dtype):
    loss = lambda w, x: jnp.mean((x @ w.astype(jnp.float32) - 1) ** 2)
    start, data = jnp.ones(size, dtype), jnp.ones((50, size), jnp.float32)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for method in (vr.auto_svrg(), vr.auto_svrg(inner_steps=3)):
            result = jax.eval_shape(lambda m=method: vr.solve(loss, start, data, m, tol=0))
            assert result.params.dtype == dtype
