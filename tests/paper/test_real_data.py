"""The paper's methods against the authors' results."""

import numpy as np
import pytest
from problems import authors, needs_shared, real_problem

import optax_vr as vr
from optax_vr._solver.results.result import median
from optax_vr._study.compare import METHODS

pytestmark = [needs_shared, pytest.mark.slow]
LOSSES = ("logistic", "squared", "huber")
PAPER = ["a1a", "mushrooms", "phishing", "w8a"]
MAKE = {name: m if callable(m) else (lambda _, m=m: m) for name, m in METHODS.items()}
MAKE["adasvrg_full"] = lambda _: vr.adasvrg(variant="full")


def median_grad_norm(runs):
    return median(runs.grad_norm, runs.failed)


def run(data, loss, method):
    step = float(authors(data, loss).get(method, {}).get("step_size") or 1)
    return vr.sweep(*real_problem(data, loss), MAKE[method], [step], batch_size=64, tol=1e-12)


@pytest.mark.parametrize("data", PAPER)
@pytest.mark.parametrize(
    "method", ["adasvrg", "adasvrg_adaptive", "svrg", "loopless_svrg", "sarah"]
)
def test_within_five_times_the_authors_range(data, method):
    for loss in LOSSES:
        row, (norm,) = authors(data, loss)[method], median_grad_norm(run(data, loss, method))
        assert norm <= 5 * float(row["grad_norm_max"])
        # On this one problem seeds spread from 3e-8 to 9e-5, in a NumPy loop too, and the authors'
        # five all fell in the top third. The median of five is often below their range.
        if (data, loss, method) != ("phishing", "huber", "adasvrg"):
            assert norm >= float(row["grad_norm_min"]) / 5


@pytest.mark.parametrize("data", PAPER)
def test_svrg_bb_diverges_where_the_authors_does(data):
    for loss in LOSSES:
        (norm,) = median_grad_norm(run(data, loss, "svrg_bb"))
        assert (norm > 1) == (float(authors(data, loss)["svrg_bb"]["grad_norm_median"]) > 1)
        assert np.isinf(norm) == (loss == "squared")


@pytest.mark.parametrize("data", PAPER)
def test_the_diagonal_variant_converges_for_every_seed(data):
    assert all(run(data, loss, "adasvrg_diagonal").grad_norm.max() < 1e-2 for loss in LOSSES)


@pytest.mark.parametrize("data", ["a1a", "phishing"])
def test_the_full_variant_converges_for_every_seed(data):
    assert all(run(data, loss, "adasvrg_full").grad_norm.max() < 1e-2 for loss in LOSSES)
