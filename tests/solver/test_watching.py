"""A metric, early stopping and a callback."""

import csv
import io

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import RIDGE_DATA, RIDGE_START, ridge, squares

import optax_vr as vr

SLOW = vr.svrg(0.003)
HALFWAY = ridge()[:-1] / 2  # which a slow run passes on its way


def metric(params):
    return jnp.sum((params["w"] - HALFWAY) ** 2)


def solve(method=SLOW, **options):
    return vr.solve(squares, RIDGE_START, RIDGE_DATA, method, **{"max_outer": 40} | options)


@pytest.mark.parametrize("method", [None, vr.adasvrg(), optax.adam(0.01)])
def test_a_metric_and_a_callback_see_every_loop_and_change_nothing(method):
    seen, plain = [], solve(method, max_outer=6)
    result = solve(method, max_outer=6, metric=lambda p: float(metric(p)), callback=seen.append)
    np.testing.assert_array_equal(result.history, plain.history)
    assert plain.metrics is None and result.status == plain.status
    loops = int(result.outer_loops)
    assert [x.outer_loops for x in seen] == list(range(1, loops + 1))
    wanted = [metric(RIDGE_START), *(metric(x.params) for x in seen)]
    np.testing.assert_array_equal(result.metrics, np.r_[wanted, [np.nan] * (6 - loops)])
    again = solve(method, max_outer=6, resume=seen[0])  # so a result that was kept is whole
    np.testing.assert_array_equal(again.params["w"], plain.params["w"])


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_patience_returns_the_best_parameters(wrap):
    result = wrap(lambda: solve(metric=metric, patience=3))()
    best = int(np.nanargmin(result.metrics))
    assert result.status == vr.Status.STOPPED and not result.failed
    assert 1 < best == result.outer_loops - 3
    then = solve(max_outer=best)
    np.testing.assert_allclose(result.params["w"], then.params["w"], rtol=1e-12)
    np.testing.assert_allclose([result.loss, result.grad_norm], [then.loss, then.grad_norm])


def test_earlier_parameters_are_never_called_converged():
    result = solve(None, metric=metric, patience=99)
    assert result.status == vr.Status.STOPPED
    assert metric(result.params) == np.nanmin(result.metrics) < metric(solve(None).params)
    level = solve(None, metric=lambda p: 1.0, patience=99)
    assert level.status == vr.Status.CONVERGED
    np.testing.assert_allclose(level.params["w"], ridge()[:-1], atol=1e-6)


def test_a_nan_is_never_the_best():
    broken = lambda p: jnp.where(p["b"] < 1, jnp.nan, metric(p))
    result = solve(metric=broken, patience=8)
    assert np.isnan(result.metrics[0]) and broken(result.params) == np.nanmin(result.metrics)


def test_only_true_stops():
    log = csv.writer(text := io.StringIO())
    assert solve(max_outer=3, callback=lambda r: log.writerow([r.loss])).outer_loops == 3
    assert len(text.getvalue().split()) == 3
    result = solve(callback=lambda r: r.loss < 5)
    assert result.status == vr.Status.STOPPED
    assert result.loss < 5 <= result.history.loss[result.outer_loops - 1]


def test_an_exception_reaches_the_user_and_the_checkpoint_stays_whole(tmp_path):
    def fail(result):
        if result.outer_loops == 4:
            raise KeyError("mine")

    options = {"metric": metric, "patience": 3}
    with pytest.raises(KeyError, match="mine"):
        solve(checkpoint=tmp_path, callback=fail, **options)
    seen, whole = [], solve(**options)
    resumed = solve(checkpoint=tmp_path, callback=seen.append, **options)
    assert seen[0].outer_loops == 5
    for result in (resumed, solve(checkpoint=tmp_path, **options), solve(resume=whole, **options)):
        np.testing.assert_array_equal(result.metrics, whole.metrics)
        np.testing.assert_array_equal(result.params["w"], whole.params["w"])
        assert result.status == vr.Status.STOPPED


def test_a_metric_may_come_and_go_between_resumes():
    later = solve(resume=solve(max_outer=2), metric=metric, max_outer=4)
    np.testing.assert_array_equal(later.metrics[2:], solve(metric=metric).metrics[2:5])
    assert np.isnan(later.metrics[:2]).all()
    np.testing.assert_array_equal(solve(resume=later).params["w"], solve().params["w"])


def test_they_see_frozen_leaves():
    seen, options = [], {"trainable": {"w": True, "b": False}, "max_outer": 1}
    result = solve(metric=lambda p: p["b"], callback=seen.append, **options)
    assert result.metrics.tolist() == [0.5, 0.5] and seen[0].params["b"] == 0.5


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"patience": 2}, "give a metric"),
        ({"metric": metric, "patience": 0}, "patience must be"),
        ({"metric": lambda p: p["w"]}, "one number"),
        ({"metric": 1.0}, "metric must be a function"),
        ({"callback": 1.0}, "callback must be a function"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(**options)


def test_under_jit_the_host_is_missed():
    with pytest.raises(TypeError, match="callbacks need the host"):
        jax.jit(lambda: solve(callback=print))()
    with pytest.raises(TypeError, match="metric is traced"):
        jax.jit(lambda: solve(metric=lambda p: float(p["b"])))()
