"""The paper's methods against the authors' results, and the default method against L-BFGS."""

import functools

import jax
import numpy as np
import pytest
from problems import needs_shared, real, reference

import optax_vr as vr
from optax_vr._job.result import median_grad_norm
from optax_vr._study.compare import METHODS

pytestmark = needs_shared
LOSSES = ("logistic", "squared", "huber")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)
PAPER = ["a1a", "mushrooms", slow("phishing"), slow("w8a")]
MAKE = {name: m if callable(m) else (lambda _, m=m: m) for name, m in METHODS.items()}
MAKE["adasvrg_full"] = lambda _: vr.adasvrg(variant="full")


def chosen_loss(number, l2, w, batch):
    """All three losses in one function, so that they share a compilation."""
    losses = [vr.losses.BY_NAME[name] for name in LOSSES]
    return jax.lax.switch(number, losses, batch[0] @ w, batch[1]).mean() + l2 / 2 * w @ w


def problem(data, loss):
    X, y = real(data)
    loss = jax.tree_util.Partial(chosen_loss, jax.device_put(LOSSES.index(loss)), 1 / len(y))
    return loss, np.zeros(X.shape[1]), (X.toarray(), y)


@functools.cache
def authors(data, loss):
    rows = reference("authors_code.csv")
    return {row["method"]: row for row in rows if (row["data"], row["loss"]) == (data, loss)}


def run(data, loss, method):
    step = float(authors(data, loss).get(method, {}).get("step_size") or 1)
    return vr.sweep(*problem(data, loss), MAKE[method], [step], batch_size=64, tol=1e-12)


@pytest.mark.parametrize("data", PAPER)
@pytest.mark.parametrize(
    "method", ["adasvrg", "adasvrg_adaptive", "svrg", "loopless_svrg", "sarah"]
)
def test_within_five_times_the_authors_range(data, method):
    for loss in LOSSES:
        row, (median,) = authors(data, loss)[method], median_grad_norm(run(data, loss, method))
        assert median <= 5 * float(row["grad_norm_max"])
        # On this one problem seeds spread from 3e-8 to 9e-5, in a NumPy loop too, and the authors'
        # five all fell in the top third. The median of five is often below their range.
        if (data, loss, method) != ("phishing", "huber", "adasvrg"):
            assert median >= float(row["grad_norm_min"]) / 5


@pytest.mark.parametrize("data", PAPER)
def test_svrg_bb_diverges_where_the_authors_does(data):
    for loss in LOSSES:
        (median,) = median_grad_norm(run(data, loss, "svrg_bb"))
        assert (median > 1) == (float(authors(data, loss)["svrg_bb"]["grad_norm_median"]) > 1)
        assert np.isinf(median) == (loss == "squared")


@pytest.mark.parametrize("data", PAPER)
def test_the_diagonal_variant_converges_for_every_seed(data):
    assert all(run(data, loss, "adasvrg_diagonal").grad_norm.max() < 1e-2 for loss in LOSSES)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["a1a", "phishing"])
def test_the_full_variant_converges_for_every_seed(data):
    assert all(run(data, loss, "adasvrg_full").grad_norm.max() < 1e-2 for loss in LOSSES)


@pytest.mark.parametrize("left_out", ["w8a", slow(None)])
def test_the_default_method_beats_lbfgs_and_the_tuned_methods(left_out):
    ratios = []
    for row in (row for row in reference("optima.csv") if row["data"] != left_out):
        args, best = problem(row["data"], row["loss"]), float(row["f_star"])
        passes, norms = [], []
        for seed in range(5):
            result = vr.solve(*args, key=seed, max_outer=80, tol=5e-10)
            history = result.history
            assert not result.failed and np.nanmax(np.diff(history.loss)) < 1e-14
            passes.append(history.passes[history.loss - best <= 1e-8 * (history.loss[0] - best)][0])
            norms.append(history.grad_norm[history.passes <= 150][-1])
        ratios.append(int(row["lbfgs_passes"]) / np.median(passes))
        rivals = [float(r["grad_norm_median"]) for r in authors(row["data"], row["loss"]).values()]
        assert np.median(norms) <= max(1e-9, min(rivals, default=np.inf))
    assert min(ratios) >= 1 / 1.25 and np.exp(np.mean(np.log(ratios))) >= 2


@pytest.mark.parametrize("data", ["mushrooms", "w8a", "german_number"])
def test_fit_reaches_the_optimum(data):
    for row in reference("optima.csv"):
        if row["data"] == data and row["loss"] != "squared":
            result = vr.linear.fit(*real(data), loss=row["loss"], fit_intercept=False)
            assert result.status == vr.Status.CONVERGED
            assert result.loss == pytest.approx(float(row["f_star"]), abs=1e-12)


# Passes of (`solve`, `fit`) for each loss until the gradient norm has fallen by 1e-9, of 3 seeds.
BY_GRADIENT_NORM = {
    "a1a": [(80.0, 16.0), (224.8, 3.0), (161.6, 13.0)],
    "mushrooms": [(57.4, 16.3), (264.8, 13.2), (238.6, 13.2)],
    "phishing": [(29.2, 12.4), (29.2, 13.1), (29.2, 12.1)],
    "w8a": [(77.2, 40.1), (155.5, 20.1), (137.4, 27.4)],
    "a9a": [(71.1, 16.2), (123.2, 15.1), (81.1, 15.1)],
    "german_number": [(84.0, 13.2), (92.9, 12.4), (101.8, 12.8)],
}


@pytest.mark.slow
@pytest.mark.parametrize("data", BY_GRADIENT_NORM)
def test_checking_the_answer_costs_under_a_tenth(data):
    for loss, budgets in zip(LOSSES, BY_GRADIENT_NORM[data]):
        solves = [vr.solve(*problem(data, loss), key=k) for k in range(3)]
        fits = [vr.linear.fit(*real(data), loss=loss, fit_intercept=False, key=k) for k in range(3)]
        for runs, budget in zip((solves, fits), budgets):
            assert all(run.status == vr.Status.CONVERGED for run in runs)
            assert np.median([run.passes for run in runs]) <= 1.1 * budget
