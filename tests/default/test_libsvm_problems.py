"""The default method and `linear.fit` on real data."""

import numpy as np
import pytest
from common import shared_problems
from problems import SHARED, authors, needs_shared, real, real_problem, reference

import optax_vr as vr
from optax_vr._solver.running.rule import GainRule

pytestmark = [needs_shared, pytest.mark.slow]
LOSSES = ("logistic", "squared", "huber")


def test_the_default_method_beats_lbfgs_and_the_tuned_methods():
    ratios = []
    for row in reference("optima.csv"):
        args, best = real_problem(row["data"], row["loss"]), float(row["f_star"])
        passes, norms = [], []
        for seed in range(3):
            result = vr.solve(*args, key=seed, max_outer=80, tol=5e-10)
            history = result.history
            assert not result.failed and np.nanmax(np.diff(history.loss)) < 1e-14
            passes.append(history.passes[history.loss - best <= 1e-8 * (history.loss[0] - best)][0])
            norms.append(history.grad_norm[history.passes <= 150][-1])
        ratios.append(int(row["lbfgs_passes"]) / np.median(passes))
        rivals = [float(r["grad_norm_median"]) for r in authors(row["data"], row["loss"]).values()]
        assert np.median(norms) <= max(1e-9, min(rivals, default=np.inf))
    assert min(ratios) >= 0.4 and np.exp(np.mean(np.log(ratios))) >= 2


@pytest.mark.parametrize("data", ["mushrooms", "w8a", "german_number"])
def test_fit_reaches_the_optimum(data):
    for row in reference("optima.csv"):
        if row["data"] == data and row["loss"] != "squared":
            result = vr.linear.fit(*real(data), loss=row["loss"], fit_intercept=False)
            assert result.status == vr.Status.CONVERGED
            assert result.loss == pytest.approx(float(row["f_star"]), abs=1e-12)


@pytest.mark.parametrize("data", ["a1a", "mushrooms", "a9a"])
def test_the_default_rule_takes_one_check(data, monkeypatch):
    checks, check = [], GainRule.check
    noting = lambda rule, run: checks.append(rule.kernels) or check(rule, run)
    monkeypatch.setattr(GainRule, "check", noting)
    for loss in LOSSES:
        solved = vr.solve(*real_problem(data, loss))
        fitted = vr.linear.fit(*real(data), loss=loss, fit_intercept=False)
        assert solved.status == fitted.status == vr.Status.CONVERGED
        assert solved.loss == pytest.approx(fitted.loss, abs=1e-10)
    assert sum(not kernels.convex for kernels in checks) <= len(LOSSES) + 1  # those of fit are free


@pytest.mark.parametrize(
    ("name", "best", "lbfgs"), [("probe", 0.141579044952, 339), ("effects", 0.505173115902, 493)]
)
def test_many_parameters_take_a_third_of_the_passes_of_lbfgs(name, best, lbfgs):
    result = vr.solve(*shared_problems(SHARED).MODELS[name]())
    history = result.history
    assert result.status == vr.Status.CONVERGED
    assert history.passes[history.loss - best <= 1e-8 * (history.loss[0] - best)][0] <= lbfgs / 3
