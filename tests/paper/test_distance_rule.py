"""`adasvrg("distance")`: its iterates against NumPy, and the cases in which it could go wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import numpy_methods as ref
import pytest
import scipy.optimize
from problems import by_hand, classification, logistic, needs_shared, newton, real_problem

import optax_vr as vr

DATA, START = classification(240, 5), np.zeros(5)


def test_iterates():
    rng, m, loops = np.random.default_rng(0), 8, 5
    batches = rng.integers(240, size=(loops, m, 6))
    method = vr.adasvrg("distance", inner_steps=m, key=3)
    (probe,), _ = by_hand(method, logistic, START, DATA, batches[0, :1], "full_grad")
    papers = ref.heuristic(DATA, np.asarray(probe))

    def step_size(snapshots):
        first = len(snapshots) == 1
        return papers(snapshots) if first else np.linalg.norm(snapshots[-1] - snapshots[-2])

    expected, _ = ref.svrg_family(
        DATA, START, step_size, [m] * loops, lambda k, t: batches[k, t + 1], variant="scalar"
    )
    iterates, _ = by_hand(method, logistic, START, DATA, batches.reshape(-1, 6))
    np.testing.assert_allclose(iterates[m - 1 :: m], expected[1:], atol=1e-10)


@pytest.mark.parametrize(
    ("options", "batch_size"),
    [
        ({}, 240),
        ({}, 120),
        ({"snapshot": "average"}, 120),
        ({"snapshot": "average"}, 80),
        ({"snapshot": "average"}, 60),
        ({"variant": "diagonal"}, 240),
        ({"variant": "diagonal"}, 8),
        ({"variant": "full"}, 240),
        ({"variant": "full"}, 8),
        ({"termination": "adaptive"}, 8),
    ],
    ids=str,
)
def test_every_form_converges(options, batch_size):
    method = vr.adasvrg("distance", **options)
    result = vr.solve(logistic, START, DATA, method, batch_size=batch_size, tol=1e-9, max_outer=200)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params, newton(logistic, START, DATA)[0], atol=1e-7)


@pytest.mark.parametrize(
    ("variant", "batch_size"), [("scalar", 240), ("scalar", 8), ("diagonal", 8)]
)
def test_a_solution_on_the_boundary(variant, batch_size):
    method = vr.adasvrg("distance", variant=variant, projection=vr.box(-0.1, 0.2))
    result = vr.solve(logistic, START, DATA, method, batch_size=batch_size, tol=1e-9)
    options = {"jac": ref.gradient, "bounds": [(-0.1, 0.2)] * 5, "tol": 1e-15}
    expected = scipy.optimize.minimize(ref.value, START, DATA, **options).x
    assert result.status == vr.Status.CONVERGED and np.isin(expected, [-0.1, 0.2]).any()
    np.testing.assert_allclose(result.params, expected, atol=1e-6)


def test_float32_stays_at_the_answer():
    with jax.enable_x64(False):
        start, data = jax.tree.map(np.float32, (START, DATA))
        result = vr.solve(logistic, start, data, vr.adasvrg("distance"), batch_size=8, tol=0)
    assert np.nanmax(result.history.grad_norm[30:]) < 1e-6


def test_a_loop_that_ends_where_it_began_does_not_end_the_run():
    def squares(w):
        return jnp.sum((w - 1) ** 2)

    method = vr.adasvrg("distance", inner_steps=4)
    state, w = method.init(jnp.zeros(2)), jnp.zeros(2)
    update = jax.jit(lambda w, state: method.update(2 * (w - 1), state, w, **functions))
    functions = {"value_fn": squares, "full_value_fn": squares}
    for _ in range(4):
        state = update(w, state)[1]  # The updates are not applied.
    np.testing.assert_allclose(update(w, state)[0], 2**-0.5, rtol=1e-4)


def test_it_comes_back_from_steps_that_overflow():
    """A probe at which exp has faded shows no curvature, so the paper's first step is huge."""
    rng = np.random.default_rng(0)
    days = rng.uniform(300, 400, (640, 1))
    counts = rng.poisson(10_000 * np.exp(days[:, 0] / 400)).astype(float)
    problem = vr.losses.objective("poisson"), np.zeros(1), (days, counts)
    papers, ours = (
        vr.compare(*problem, [name], seeds=8, batch_size=16, tol=1e-3, max_outer=200).runs[name]
        for name in ("adasvrg", "adasvrg_distance")
    )
    assert (papers.failed).any()
    assert (ours.status == vr.Status.CONVERGED).all()


def test_an_unknown_rule_is_refused():
    with pytest.raises(ValueError, match="distance"):
        vr.adasvrg("distanse")


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "squared", "huber"])
def test_it_is_ahead_of_tuned_svrg(loss):
    runs = vr.compare(*real_problem("a1a", loss), ["adasvrg_distance", "svrg"], max_outer=50).runs
    assert runs["adasvrg_distance"].median_grad_norm[0] < runs["svrg"].median_grad_norm.min()
