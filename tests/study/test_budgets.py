"""Budgets in passes, and comparisons that give every method the same."""

import jax
import numpy as np
import optax
import pytest
from problems import classification, logistic

import optax_vr as vr
from optax_vr._study.comparison import summary

PROBLEM = logistic, np.zeros(5), classification(100, 5)
OPTIONS = {"batch_size": 7, "tol": 0}


def assert_ends_with_the_loop_that_reaches(passes, result):
    before, last = np.asarray(result.history.passes)[int(result.outer_loops) - 1 :][:2]
    assert result.status == vr.Status.MAX_OUTER and before < passes <= last == result.passes


@pytest.mark.parametrize(
    "method",
    [vr.svrg(1e-3), optax.adam(1e-3), vr.loopless_svrg(1e-3), vr.armijo_adagrad(inner_steps=1)],
    ids=["svrg", "adam", "loopless", "loops of one step"],
)
def test_given_alone_it_is_the_only_budget(method):
    result = vr.solve(*PROBLEM, method, max_passes=700, **OPTIONS)
    assert result.outer_loops > 200
    assert_ends_with_the_loop_that_reaches(700, result)


def test_the_default_method_and_a_resumed_run():
    first = vr.solve(*PROBLEM, max_passes=3)
    assert first.status == vr.Status.MAX_OUTER and "max_passes" in first.message
    assert vr.solve(*PROBLEM, resume=first, max_passes=500).status == vr.Status.CONVERGED


def test_the_first_of_two_budgets_ends_the_run():
    run = lambda **budget: vr.solve(*PROBLEM, vr.svrg(1e-3), **OPTIONS, **budget)
    assert run(max_passes=100, max_outer=3).outer_loops == 3
    assert_ends_with_the_loop_that_reaches(10, run(max_passes=10, max_outer=30))


def test_under_jit_and_in_a_sweep():
    budget = OPTIONS | {"max_passes": 180}
    result = jax.jit(lambda: vr.solve(*PROBLEM, optax.sgd(1e-3), **budget))()
    assert_ends_with_the_loop_that_reaches(180, result)
    runs = vr.sweep(*PROBLEM, vr.loopless_svrg, [1e-3], seeds=3, **budget)
    for seed in range(3):
        assert_ends_with_the_loop_that_reaches(180, runs[0, seed])


@pytest.mark.parametrize("passes", [-1, float("nan"), "many"])
def test_a_budget_that_is_none_is_refused(passes):
    with pytest.raises((TypeError, ValueError), match="max_passes"):
        vr.solve(*PROBLEM, max_passes=passes)


def test_a_comparison_gives_all_the_passes_of_svrg():
    names = ["svrg", "adam", "adasvrg_adaptive"]
    study = vr.compare(*PROBLEM, names, step_sizes=[1e-3], seeds=2, max_outer=10, **OPTIONS)
    budget = 1 + 10 * (1 + 2 * 13 * 7 / 100)
    np.testing.assert_allclose(study.runs["svrg"].passes, budget)
    for runs in study.runs.values():
        for passes in runs.passes_history[0]:
            before, last = passes[~np.isnan(passes)][-2:]
            assert before < budget <= last + 0.01
    assert "29 passes" in summary(study)
    papers = vr.compare(*PROBLEM, ["adam"], seeds=1, max_outer=10, max_passes=np.inf, **OPTIONS)
    np.testing.assert_allclose(papers.runs["adam"].passes[0], 10 * 14 * 7 / 100)


def test_a_metric_picks_the_step_size_and_is_stored(tmp_path):
    options = {"step_sizes": [1e-3, 0.1], "seeds": 2, "max_passes": 20}
    study = vr.compare(*PROBLEM, ["svrg"], metric=lambda w: w @ w, **options, **OPTIONS)
    runs = study.runs["svrg"]
    assert runs.best == 0 and runs.best_by("grad_norm") == 1 and "a metric of" in summary(study)
    assert study.to_frame().metric[0] == np.median(runs.metric[0])
    study.save(tmp_path / "study")
    loaded = vr.Comparison.load(tmp_path / "study")
    np.testing.assert_equal(loaded.runs, study.runs)
    assert (repr(loaded), summary(loaded)) == (repr(study), summary(study))
