"""The default method on problems that it was not developed on, and its safeguards."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import by_hand, classification, logistic, newton

import optax_vr as vr

N, DIM = 2000, 20
ridge_logistic = vr.losses.objective("logistic", 1 / N)


def features(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(N, DIM)) + 0.5 * rng.normal(size=(N, 1))
    return rng, X, X @ rng.normal(size=DIM) / 4


def poisson():
    rng, X, z = features(1)
    return vr.losses.objective("poisson"), np.zeros(DIM), (X, 1.0 * rng.poisson(np.exp(z)))


def huge_counts():
    rng, X, z = features(2)
    X[:, 0] = 1
    return vr.losses.objective("poisson"), np.zeros(DIM), (X, 1.0 * rng.poisson(np.exp(12 + z / 2)))


def few_active_rows():
    _, X, z = features(7)
    return vr.losses.objective("squared_hinge", 1e-5), np.zeros(DIM), (X, np.sign(z))


def multinomial():
    rng, X, _ = features(3)
    y = np.argmax(X @ rng.normal(size=(DIM, 4)) + rng.gumbel(size=(N, 4)), axis=1)

    def loss(p, batch):
        fit = optax.softmax_cross_entropy_with_integer_labels(
            batch[0] @ p["w"] + p["b"][None], batch[1]
        )
        return fit.mean() + 1e-4 * optax.tree.norm(p, squared=True)

    return loss, {"w": np.zeros((DIM, 4)), "b": np.zeros(4)}, (X, y)


def binary(change):
    rng, X, z = features(4)
    return ridge_logistic, np.zeros(DIM), change(X, np.sign(z + rng.logistic(size=N)))


PROBLEMS = {
    "poisson": poisson,
    "huge counts": huge_counts,
    "few active rows": few_active_rows,
    "multinomial": multinomial,
    "columns": lambda: binary(lambda X, y: (X * np.logspace(-2, 2, DIM), y)),
    "large columns": lambda: binary(lambda X, y: (X * np.logspace(0, 4, DIM), y)),
    "rows": lambda: binary(lambda X, y: (X * np.logspace(-1.5, 1.5, N)[:, None], y)),
    "long rows": lambda: binary(lambda X, y: (X * np.logspace(0, 3, N)[:, None], y)),
    "sorted": lambda: binary(lambda X, y: (X[np.argsort(y)], np.sort(y))),
    "twenty rows": lambda: (logistic, np.zeros(5), classification(20)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_unseen_problems(name):
    loss, start, data = PROBLEMS[name]()
    best, first = newton(loss, start, data)[1], float(loss(start, data))
    for seed in range(5):
        result = vr.solve(loss, start, data, key=seed)
        assert result.status == vr.Status.CONVERGED
        assert result.loss - best <= 1e-8 * (first - best)
        losses = result.history.loss[: result.outer_loops + 1]
        assert np.diff(losses).max() <= 16 * np.finfo(float).eps * np.abs(losses).max()


def test_the_scale_of_the_loss_does_not_matter():
    loss, start, data = PROBLEMS["columns"]()
    scaled = lambda c, p, batch: c * loss(p, batch)
    passes = [
        np.median(
            [
                vr.solve(jax.tree_util.Partial(scaled, c), start, data, key=k).passes
                for k in range(5)
            ]
        )
        for c in (1.0, 1e-6, 1e6)
    ]
    np.testing.assert_allclose(passes, passes[0], rtol=0.1)


def test_float32_stops_at_the_floor():
    loss, start, data = jax.tree.map(
        lambda x: x if callable(x) else np.float32(x), PROBLEMS["sorted"]()
    )
    result = vr.solve(loss, start, data, tol=1e-12)
    assert result.status == vr.Status.STALLED and result.outer_loops < 60
    assert result.params.dtype == np.float32 and 1e-12 < result.grad_norm < 1e-6
    assert vr.solve(loss, start, data, tol=1e-5).status == vr.Status.CONVERGED


def test_a_network_gets_better_and_stays_finite():
    rng, X, z = features(5)
    loss = lambda p, b: jnp.mean((jnp.tanh(b[0] @ p[0]) @ p[1] - b[1]) ** 2)
    start = (0.2 * rng.normal(size=(DIM, 8)), 0.2 * rng.normal(size=8))
    result = vr.solve(loss, start, (X, np.sin(z)), max_outer=40)
    assert not result.failed and result.loss < 0.02 * result.history.loss[0]


def test_a_start_at_the_optimum_converges_at_once():
    data = classification(20)
    result = vr.solve(logistic, np.asarray(newton(logistic, np.zeros(5), data)[0]), data)
    assert (result.status, result.outer_loops) == (vr.Status.CONVERGED, 0)


@pytest.mark.parametrize("route", ["full_value_fn", "full_grad"])
def test_by_hand(route):
    data, batches = classification(), np.random.default_rng(0).integers(48, size=(400, 4))
    _, state = by_hand(vr.auto_svrg(inner_steps=12), logistic, np.zeros(5), data, batches, route)
    np.testing.assert_allclose(state.snapshot, newton(logistic, np.zeros(5), data)[0], atol=1e-8)


def test_l1_meets_its_optimality_conditions():
    loss, start, data = PROBLEMS["multinomial"]()
    result = vr.solve(loss, start, data, l1={"w": 0.02, "b": 0.0})
    w, grad = result.params["w"], jax.grad(loss)(result.params, data)
    assert result.status == vr.Status.CONVERGED and 10 < np.sum(w == 0) < 70
    np.testing.assert_allclose(grad["w"][w != 0], -0.02 * np.sign(w[w != 0]), atol=1e-8)
    assert np.abs(grad["w"]).max() <= 0.02 + 1e-8 and np.abs(grad["b"]).max() < 1e-8
    assert result.loss == pytest.approx(float(loss(result.params, data) + 0.02 * np.abs(w).sum()))


def test_memory_is_linear_in_the_parameters():
    state = jax.eval_shape(vr.auto_svrg(inner_steps=1).init, jnp.zeros(10**6))
    assert sum(x.size for x in jax.tree.leaves(state)) < 48 * 10**6
