"""The default method and `linear.fit` on real data."""

import numpy as np
import pytest
from common import shared_problems
from problems import SHARED, authors, needs_shared, real, real_problem, reference

import optax_vr as vr

pytestmark = [needs_shared, pytest.mark.slow]
LOSSES = ("logistic", "squared", "huber")


def test_the_default_method_beats_lbfgs_and_the_tuned_methods():
    ratios = []
    for row in reference("optima.csv"):
        args, best = real_problem(row["data"], row["loss"]), float(row["f_star"])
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
    assert min(ratios) >= 1.5 and np.exp(np.mean(np.log(ratios))) >= 6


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


@pytest.mark.parametrize("data", BY_GRADIENT_NORM)
def test_checking_the_answer_costs_under_a_tenth(data):
    for loss, budgets in zip(LOSSES, BY_GRADIENT_NORM[data]):
        solves = [vr.solve(*real_problem(data, loss), key=k) for k in range(3)]
        fits = [vr.linear.fit(*real(data), loss=loss, fit_intercept=False, key=k) for k in range(3)]
        for runs, budget in zip((solves, fits), budgets):
            assert all(run.status == vr.Status.CONVERGED for run in runs)
            assert np.median([run.passes for run in runs]) <= 1.1 * budget


@pytest.mark.parametrize(
    ("name", "best", "lbfgs"), [("probe", 0.141579044952, 339), ("effects", 0.505173115902, 493)]
)
def test_many_parameters_take_a_third_of_the_passes_of_lbfgs(name, best, lbfgs):
    result = vr.solve(*shared_problems(SHARED).MODELS[name]())
    history = result.history
    assert result.status == vr.Status.CONVERGED
    assert history.passes[history.loss - best <= 1e-8 * (history.loss[0] - best)][0] <= lbfgs / 3
