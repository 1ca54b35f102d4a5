"""What the figures show, read back from their lines."""

import functools

import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from problems import ROOT, classification, logistic, newton

import optax_vr as vr

PROBLEM = logistic, np.zeros(5), classification()
STEPS = [0.01, 0.1, 0.3]


@functools.cache
def studies():
    options = {"max_passes": 20, "tol": 0, "batch_size": 4}
    found = {
        name: vr.sweep(*PROBLEM, method, STEPS, seeds=3, **options)
        for name, method in (("SVRG", vr.svrg), ("Adam", optax.adam))
    }
    return found | {"AdaSVRG": vr.solve(*PROBLEM, vr.adasvrg(), **options)}


@pytest.fixture(autouse=True)
def _closing_figures():
    yield
    plt.close("all")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def test_a_dict_shows_each_at_its_best_setting():
    least, sweep = newton(*PROBLEM)[1], studies()["SVRG"]
    ax, best = vr.plots.convergence(studies(), least=least), sweep.best("loss")
    assert legend(ax)[::2] == [f"SVRG, step {best}", "AdaSVRG"] and ax.get_yscale() == "log"
    ends = [ax.lines[i].get_ydata()[-1] + least for i in (0, 2)]
    expected = np.median(sweep.loss[STEPS.index(best)]), studies()["AdaSVRG"].loss
    np.testing.assert_allclose(ends, expected, rtol=1e-12)


def test_sensitivity_has_a_line_for_each_sweep_and_a_level_for_a_run():
    ax = vr.plots.sensitivity(studies(), by="suboptimality")
    seen = min(np.nanmin(x.history.loss) for x in studies().values())
    expected = np.c_[STEPS, np.median(studies()["Adam"].loss, axis=1) - seen]
    np.testing.assert_allclose(ax.lines[1].get_xydata(), expected)
    assert legend(ax) == list(studies()) and len(set(ax.lines[2].get_ydata())) == 1


@pytest.mark.parametrize("plot", [vr.plots.convergence, vr.plots.sensitivity])
def test_lines_differ_in_colour_and_in_dash(plot):
    lines = plot(studies()).lines
    assert len({x.get_color() for x in lines}) == len({x.get_linestyle() for x in lines}) == 3


def test_a_comparison_is_shown_by_its_loss():
    study = vr.Comparison.load(ROOT / "tests" / "fixtures" / "comparison_v1.npz")
    ax = vr.plots.sensitivity(study, by="loss")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata()[:2], np.median(study.runs["svrg"].loss[:2], 1)
    )
    assert vr.plots.convergence(study, by="loss").get_ylabel() == "loss"


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"by": "metric"}, "given a metric"),
        ({"by": "grad_norm", "least": 0.0}, "does not apply"),
        ({"by": "accuracy"}, "choose from"),
        ({"least": 10.0}, "lower loss"),
    ],
)
def test_an_option_that_does_not_apply_is_an_error(options, cause):
    for plot in (vr.plots.convergence, vr.plots.sensitivity):
        with pytest.raises(ValueError, match=cause):
            plot(studies(), **options)
    assert not plt.get_fignums()
