"""Memory goes by the loops that ran, and what needs its room in advance is refused at once."""

import jax
import numpy as np
import pytest
from problems import classification, logistic

import optax_vr as vr
from optax_vr._src.runner import carry

DATA, START = classification(50, 5), np.zeros(5)


def assert_same_run(endless, bounded):
    loops = int(np.max(bounded.outer_loops))
    np.testing.assert_array_equal(endless.status, bounded.status)
    jax.tree.map(np.testing.assert_array_equal, endless.params, bounded.params)
    for found, wanted in zip(endless.history, bounded.history):
        np.testing.assert_array_equal(found, wanted[..., : loops + 1])


ROUTES = {
    "default": lambda **budget: vr.solve(logistic, START, DATA, **budget),
    "a tol": lambda **budget: vr.solve(logistic, START, DATA, vr.svrg(0.3), tol=1e-5, **budget),
    "a metric": lambda **budget: vr.solve(
        logistic, START, DATA, metric=lambda w: logistic(w, DATA), patience=10**12, **budget
    ),
    "a sweep": lambda **budget: vr.sweep(
        logistic,
        START,
        DATA,
        vr.svrg,
        {"learning_rate": [0.2, 0.5], "inner_steps": [16, 32]},
        seeds=1,
        tol=1e-5,
        max_lanes=1,
        **budget,
    ),
    "linear": lambda **budget: vr.linear.fit(*DATA, **budget),
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_budget_without_limit_gives_the_same_run(route, monkeypatch):
    """The room starts so small here that it has to grow several times."""
    bounded = ROUTES[route](max_outer=400)
    assert np.all(bounded.status == vr.Status.CONVERGED) and np.max(bounded.outer_loops) > 2
    monkeypatch.setattr(carry, "PADDED_LOOPS", 1)
    for budget in (10**9, 10**30):
        assert_same_run(ROUTES[route](max_outer=budget), bounded)


def test_a_lasso_on_working_sets_takes_a_budget_without_limit():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 3000))
    y = X[:, :3].sum(axis=1) + rng.normal(size=100)
    fit = lambda budget: vr.linear.fit(X, y, loss="squared", l1=0.3, max_outer=budget)
    assert_same_run(fit(10**9), fit(400))


@pytest.mark.parametrize("seed", range(4))
def test_a_history_that_has_grown_resumes_exactly(seed, monkeypatch):
    monkeypatch.setattr(carry, "PADDED_LOOPS", 2)
    first, last = np.sort(np.random.default_rng(seed).choice(np.arange(1, 30), 2, replace=False))
    run = lambda **options: vr.solve(logistic, START, DATA, vr.svrg(0.01), key=seed, **options)
    whole = run(max_outer=last)
    assert len(whole.history.loss) == last + 1
    assert_same_run(run(max_outer=last, resume=run(max_outer=first)), whole)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: jax.jit(lambda w: vr.solve(logistic, w, DATA, max_outer=10**9))(START),
            "max_outer can be at most 1,000,000",
        ),
        (lambda: vr.compare(logistic, START, DATA, max_outer=10**9), "max_outer can be at most"),
        (lambda: vr.sweep(logistic, START, DATA, vr.svrg, seeds=10**9), "6,000,000,000 runs"),
        (lambda: vr.sweep(logistic, START, DATA, vr.svrg, range(10**10), seeds=1), "runs"),
        (
            lambda: vr.sweep(
                logistic, START, DATA, vr.svrg, np.ones(10**4), seeds=100, max_outer=10**4
            ),
            "1,000,000 runs would take 400",
        ),
        (lambda: vr.svrg(0.1, inner_steps=10**10), "inner_steps can be at most"),
        (
            lambda: vr.adasvrg(termination="adaptive", inner_steps=10**9).init(START),
            "the ratio test",
        ),
    ],
)
def test_what_needs_its_room_in_advance_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
