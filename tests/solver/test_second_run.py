"""A float32 run that rounding stalls is repeated in float64."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import optax_vr as vr

N, rng = 2000, np.random.default_rng(0)
Z = rng.normal(size=(N, 3))
X = np.float32(Z + np.array([0, 4e6, 0]))
Y = np.float32(Z @ [1, 1, -0.5] + rng.normal(size=N))
START = {"coef": np.zeros(3, np.float32), "intercept": 0.0}
CENTRED = np.c_[X - X.mean(axis=0, dtype=float), np.ones(N)]
BEST = np.linalg.lstsq(CENTRED, np.float64(Y), rcond=None)[1][0] / N


def loss(params, batch):
    return jnp.mean((batch[0] @ params["coef"] + params["intercept"] - batch[1]) ** 2)


def exact(params):
    return np.mean((X @ np.float64(params["coef"]) + float(params["intercept"]) - Y) ** 2)


def solve(loss=loss, **options):
    with jax.enable_x64(False):
        return vr.solve(loss, START, (X, Y), **options)


@pytest.mark.parametrize("key", range(3))
def test_the_answer_is_right_after_rounding(key):
    result = solve(key=key)
    assert result.status == vr.Status.CONVERGED and result.grad_norm <= result.tol
    assert exact(result.params) - BEST < 1e-5 * (Y.var() - BEST)
    assert {x.dtype for x in jax.tree.leaves((result.params, result.loss))} == {np.dtype("float32")}
    assert result.loss == pytest.approx(exact(result.params), rel=1e-6)


def test_it_is_one_more_entry_in_the_history():
    result = solve()
    loops, history = int(result.outer_loops), result.history
    assert history.inner_steps[loops] > 1 and np.isnan(history.loss[loops + 1])
    assert history.loss[loops] == result.loss and history.passes[loops] == result.passes
    assert result.passes - history.passes[loops - 1] > history.inner_steps[loops]


def test_resuming_ends_at_the_same_answer():
    whole = solve()
    for earlier in (solve(max_outer=5), whole):
        resumed = solve(resume=earlier)
        assert (resumed.outer_loops, resumed.passes) == (whole.outer_loops, whole.passes)
        jax.tree.map(np.testing.assert_array_equal, resumed.params, whole.params)


@pytest.mark.parametrize("key", range(6))
def test_a_loss_that_insists_on_float32_stalls(key):
    narrow = lambda params, batch: loss(jax.tree.map(jnp.float32, params), batch)
    result = solve(narrow, key=key)
    assert result.status == vr.Status.STALLED and result.outer_loops == result.state.loop.outer


def test_it_has_its_metric_and_its_callback():
    seen, metric = [], lambda p: p["coef"][0]
    result = solve(metric=metric, callback=seen.append)
    assert result.metrics[result.outer_loops] == metric(result.params) == metric(seen[-1].params)
    assert len(seen) == result.outer_loops > result._carry.outer
