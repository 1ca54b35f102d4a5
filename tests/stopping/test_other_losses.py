"""Losses that are not convex, not a mean over rows, or awkward to differentiate."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import other_families
import pytest
import scipy.optimize
import truthful_stopping as study
from common import shared_problems
from problems import SHARED, needs_shared

import optax_vr as vr
from optax_vr._solver.data import chunks

CONVERGED, rng = vr.Status.CONVERGED, np.random.default_rng(0)
X = rng.normal(size=(200, 4)) + 0.5
Y = np.outer(X @ [1, 2, 0, -1], [1, -1, 2]) + rng.normal(size=(200, 3)) / 10
TOP = np.linalg.svd(X @ np.linalg.lstsq(X, Y, rcond=None)[0], compute_uv=False)[0]
T = np.linspace(0, 10, 60)


def factors(p, batch):
    return jnp.mean((jnp.outer(batch[0] @ p[:4], p[4:]) - batch[1]) ** 2)


def squares(w, batch):
    return jnp.mean((batch[0] @ w - batch[1][:, 0]) ** 2)


def ridge(l2):
    return np.linalg.solve(X.T @ X / 200 + l2 * np.eye(4), X.T @ Y[:, 0] / 200)


CALLS = {
    "default": lambda *args: vr.solve(*args),
    "traced": lambda *args: jax.jit(lambda: vr.solve(*args))(),
    "inner loops": lambda *args: vr.solve(*args, vr.auto_svrg(inner_steps=20)),
    "svrg": lambda *args: vr.solve(*args, vr.svrg(0.02)),
    "sweep": lambda *args: vr.sweep(*args, vr.svrg, [0.02], seeds=2),
    "in a box": lambda *args: vr.solve(*args, vr.auto_svrg(projection=vr.box(-9.0, 9.0))),
}


@pytest.mark.parametrize("name", CALLS)
def test_factors_leave_the_saddle_at_zero(name):
    result = CALLS[name](factors, np.zeros(7), (X, Y))
    assert np.all(result.status == CONVERGED)
    np.testing.assert_allclose(result.loss, (np.sum(Y**2) - TOP**2) / Y.size, rtol=1e-8)


@pytest.mark.parametrize("start", [0.0, 1e-20, 1e-14])
@pytest.mark.parametrize("size", [3, 900])
def test_a_saddle_at_which_every_parameter_has_a_slope_in_some_row(size, start):
    """The rows' slopes cancel, and the minima are at +-1 in the first parameter alone."""
    rows = np.random.default_rng(0).normal(size=(50, size))
    rows = np.repeat(rows, 2, axis=0) * np.tile([[1], [-1]], (50, 1))
    loss = lambda w, b: (w[0] ** 2 - 1) ** 2 + w[1:] @ w[1:] + jnp.mean(b @ w)
    result = vr.solve(loss, np.full(size, start), rows)
    assert result.status == CONVERGED and abs(result.params[0]) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("centre", [30.0, 1e6])
def test_a_plateau_is_left_or_owned_up_to(centre):
    peak = lambda w, t: w[0] * jnp.exp(-(((t - w[1]) / w[2]) ** 2))
    y = peak([3, 5, 1], T) + np.random.default_rng(0).normal(size=60) / 10
    loss = lambda w, b: jnp.mean((peak(w, b[0]) - b[1]) ** 2)
    result = vr.solve(loss, np.array([1, centre, 0.1]), (T, y))
    assert (result.status == CONVERGED) == (result.loss < 0.02) and not result.failed
    assert centre > 100 or result.status == CONVERGED


def test_a_parameter_that_the_loss_ignores_is_no_plateau():
    result = vr.solve(lambda w, b: factors(w[:7], b), np.r_[np.ones(7), 0, 5], (X, Y))
    assert result.status == CONVERGED and list(result.params[7:]) == [0, 5]


@pytest.mark.parametrize("seed", [106, 187, 646, 707])
def test_merged_components_are_no_minimum(seed):
    """One group of rows takes them for one, or no probe is lower, or a weight has no slope."""
    (outcome,) = study.of_other_families([seed], names=["mixture"])
    assert outcome.status == CONVERGED and outcome.right


@pytest.mark.parametrize("first", [0, pytest.param(20, marks=pytest.mark.slow)])
def test_a_slice_of_the_other_families(first):
    outcomes = list(study.of_other_families(range(1, 20, 2) if first == 0 else range(30, 150)))
    assert [x for x in outcomes if x.false] == []
    assert sum(x.status == CONVERGED for x in outcomes) >= 0.9 * len(outcomes)


@needs_shared
@pytest.mark.slow
def test_certified_curve_fits(monkeypatch):
    monkeypatch.syspath_prepend(SHARED)
    import nist

    right, false, _ = nist.judge(nist.MODELS, SHARED / "data" / "nist")
    assert right >= 21 and false == 0


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("bits", [64, 32])
def test_rows_with_a_slope_and_no_curvature(bits):
    make, least = shared_problems(SHARED).RACE["quantile"]
    with jax.enable_x64(bits == 64):
        result = vr.solve(*make())
    loss, _, data = make()
    assert result.status == CONVERGED
    assert loss(np.float64(result.params), data) - least < (1e-8 if bits == 64 else 1e-5)


def test_risk_sets_are_not_cut_into_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "ACTIVATION_BYTES", 2**16)
    monkeypatch.setattr(chunks, "NEVER_CHUNKED", 10)
    cox, draw, _ = other_families.FAMILIES["Cox"]
    start, data = draw(np.random.default_rng(0))
    result = vr.solve(cox, start, data)
    assert result.status == CONVERGED and result.loss == pytest.approx(cox(result.params, data))
    assert other_families.gap("Cox", np.asarray(result.params), start, data) < 1e-10
    for refused in (
        lambda: vr.solve(cox, start, data, chunk_size=50),
        lambda: vr.solve(cox, start, lambda: iter([data]), chunk_size=50),
        lambda: jax.block_until_ready(jax.jit(lambda x: vr.solve(cox, start, x, tol=1.0))(data)),
    ):
        with pytest.raises(Exception, match=r"not the mean.*chunk_size"):
            refused()


def test_a_sum_is_right_by_default_and_named_where_a_mean_is_needed():
    total = lambda w, batch: len(batch[0]) * squares(w, batch)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = vr.solve(total, np.zeros(4), (X, Y))
        assert vr.solve(squares, np.zeros(4), (X, Y), vr.svrg(9.0)).failed
        vr.solve(total, np.zeros(4), (X, Y), optax.sgd(1e-4), max_outer=10)
    assert result.status == CONVERGED
    np.testing.assert_allclose(result.params, ridge(0), atol=1e-7)
    with pytest.warns(UserWarning, match="needs their mean"):
        vr.solve(total, np.zeros(4), (X, Y), vr.adasvrg())


def in_reverse_mode_only(function, slope):
    custom = jax.custom_vjp(function)
    custom.defvjp(lambda x: (custom(x), slope(custom, x)), lambda s, t: (s * t,))
    return custom


EXP = in_reverse_mode_only(jnp.exp, lambda exp, x: exp(x))
RELU = in_reverse_mode_only(lambda x: jnp.maximum(x, 0), lambda _, x: 1.0 * (x > 0))


@pytest.mark.parametrize("method", [None, vr.auto_svrg(inner_steps=20)])
def test_a_curve_with_no_forward_mode_and_its_derivative(method):
    y = 50 * np.exp(-T / 3) + np.random.default_rng(0).normal(size=60)
    residuals = lambda w, shift=0: w[0] * np.exp(-w[1] * T) - y - shift
    best = lambda shift: (
        scipy.optimize.least_squares(residuals, [50, 0.3], args=(shift,), xtol=1e-15, ftol=1e-15).x
    )
    loss = lambda w, b, shift: jnp.mean((w[0] * EXP(-w[1] * b[0]) - b[1] - shift) ** 2)
    first = lambda x: vr.solve(loss, np.array([30, 0.5]), (T, y), method, args=(x,)).params[0]
    value, slope = jax.value_and_grad(first)(0.0)
    assert value == pytest.approx(best(0)[0], rel=1e-6)
    assert slope == pytest.approx((best(1e-2) - best(-1e-2))[0] / 2e-2, rel=1e-3)


def test_a_projection_and_a_penalty_with_no_forward_mode():
    best = scipy.optimize.nnls(X, Y[:, 0])[0]
    penalty = vr.penalty(lambda w: 0 * RELU(w).sum(), lambda w, step: RELU(w))
    for options in ({"method": vr.auto_svrg(projection=RELU)}, {"penalty": penalty}):
        result = vr.solve(squares, np.ones(4), (X, Y), **options)
        assert result.status == CONVERGED
        np.testing.assert_allclose(result.params, best, atol=1e-6)


@pytest.mark.parametrize("name", ["default", "traced", "sweep"])
def test_a_loss_that_reads_a_ref_sees_each_value(name):
    l2 = jax.new_ref(jnp.array(0.0))
    loss = lambda w, batch: squares(w, batch) + l2[...] * w @ w
    for value in (0.25, 1.0):
        l2[...] = value
        result = CALLS[name](loss, np.zeros(4), (X, Y))
        np.testing.assert_allclose(np.ravel(result.params)[:4], ridge(value), atol=1e-6)


def test_a_nan_gradient_at_a_finite_loss_names_its_leaf():
    loss = lambda p, batch: squares(p["w"] + p["b"], batch) + jnp.linalg.norm(p["w"]) ** 2
    with pytest.warns(UserWarning, match=r"gradient in params\['w'\] is not"):
        result = vr.solve(loss, {"w": np.zeros(4), "b": 0.0}, (X, Y))
    assert result.status == vr.Status.NONFINITE
