"""With the default tolerance, CONVERGED means that little of the loss is left to gain."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import truthful_stopping as study
from common import raw_tables
from problems import SHARED, classification, logistic, needs_shared

import optax_vr as vr
from optax_vr._solver.curvature import sizes

rng = np.random.default_rng(0)
N = 600
A, NOISE, U = rng.normal(size=(N, 3)), rng.normal(size=N), rng.normal(size=N)
Y = A @ [1, -0.5, 0.25] + U + NOISE
squared = vr.losses.objective("squared")
STILL = vr.svrg(0.0)


def passes_as_right(params, data, loss=squared, method=STILL, **options):
    """What the rule says of one point, when the method cannot move from it."""
    return vr.solve(loss, params, data, method, max_outer=0, **options).status == 0


def least_squares(X, y):
    X = X.astype(float)
    centred = np.c_[X[:, :-1] - X[:, :-1].mean(axis=0), X[:, -1]]
    scale = np.linalg.norm(centred, axis=0)
    w = np.linalg.lstsq(centred / scale, y, rcond=None)[0] / scale
    return np.append(w[:-1], w[-1] - X[:, :-1].mean(axis=0) @ w[:-1])


def hidden_effect(offset, scale=1.0, dtype=np.float64):
    """The data, the optimum, and the best point that ignores a column with a large offset."""
    X, y = np.c_[A, scale * (offset + U), np.ones(N)].astype(dtype), Y.astype(dtype)
    without = np.insert(least_squares(np.delete(X, 3, axis=1), y), 3, 0)
    return (X, y), least_squares(X, y).astype(dtype), without.astype(dtype)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(("dtype", "offsets"), [(np.float64, (1e3, 1e9)), (np.float32, (10, 1e5))])
def test_an_offset_hides_nothing(dtype, offsets, traced):
    says = jax.jit(passes_as_right) if traced else passes_as_right
    for scale in (1e-8, 1.0, 1e8):
        for offset in offsets:
            data, best, without = hidden_effect(offset, scale, dtype)
            assert not says(without, data)
            assert offset != offsets[0] or says(best, data)


def test_the_verdict_ignores_the_units_and_the_level_of_the_loss():
    data, best, _ = hidden_effect(5.0)
    for factor, level in [(1e-30, 0.0), (1e30, 0.0), (1.0, 1e12), (1.0, -1e6)]:
        loss = lambda w, batch, a=factor, b=level: a * squared(w, batch) + b
        assert passes_as_right(best, data, loss)
        assert not passes_as_right(best * (1 + 1e-4), data, loss)


@pytest.mark.parametrize("method", [None, vr.adasvrg(variant="diagonal"), vr.svrg(1e-12)])
def test_a_poor_start_buys_nothing(method):
    X = np.c_[np.ones(N), 50 + 10 * U]
    y = np.random.default_rng(1).poisson(np.exp(X @ [0.2, 0.02])).astype(float)
    loss = vr.losses.objective("poisson")
    result = vr.solve(loss, np.full(2, 0.5), (X, y), method)
    slope = X.T @ (np.exp(X @ result.params) - y) / N
    assert (result.status == vr.Status.CONVERGED) == (np.abs(slope).max() < 1e-4)
    assert (result.status == vr.Status.CONVERGED) == (result.grad_norm <= result.tol)
    assert method is not None or result.status == vr.Status.CONVERGED


def test_an_explicit_tolerance_is_on_the_gradient_norm():
    data, _, without = hidden_effect(1e3)
    norm = np.linalg.norm(jax.grad(squared)(without, data))
    assert passes_as_right(without, data, tol=1.01 * norm)
    assert not passes_as_right(without, data, tol=0.99 * norm)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("kind", ["exact fit", "collinear", "lone row", "large targets", "wide"])
def test_the_floor_of_the_precision_is_converged(kind, dtype):
    X, y, first = np.c_[A, U, np.ones(N)], Y, np.arange(N) == 0
    if kind == "exact fit":
        y = X @ np.arange(5.0)
    elif kind == "collinear":
        X[:, 2:4] = np.eye(2)[(U > 0).astype(int)]
    elif kind == "lone row":
        X[:, 3] = first
    elif kind == "large targets":
        y = y + 0.01 / np.finfo(dtype).eps ** 0.75
    else:
        X, y = X[:3], y[:3]
    result = vr.solve(squared, np.zeros(5, dtype), (X.astype(dtype), y.astype(dtype)))
    assert result.status == vr.Status.CONVERGED
    best = X @ np.linalg.lstsq(X, y - y.mean(), rcond=None)[0] + y.mean()
    assert np.mean((X @ np.float64(result.params) - best) ** 2) < study.PROMISED[dtype] * best.var()


def test_a_wide_model_is_searched_for_collinear_columns(monkeypatch):
    monkeypatch.setattr(sizes, "WIDEST", 8)
    others = np.random.default_rng(2).normal(size=(N, 57))
    unseen = np.zeros((N, 5))
    X = np.c_[others[:, :30], 1e7 + U, others[:, 30:], unseen, np.ones(N)]
    loss = lambda w, batch: squared(w, batch) + 1e-3 * jnp.sum(w[-6:-1] ** 2)
    seen = np.delete(np.arange(64), np.s_[-6:-1])
    best, without = np.zeros((2, 64))
    best[seen] = least_squares(X[:, seen], Y)
    without[np.delete(seen, 30)] = least_squares(X[:, np.delete(seen, 30)], Y)
    assert not passes_as_right(without, (X, Y), loss)
    best[-1], X[:, 30] = best[-1] + 1e7 * best[30], U
    for error, right in [(1e-9, True), (1e-2, False)]:
        best[-6:-1] = error * np.arange(5)
        assert passes_as_right(best, (X, Y), loss) == right


SIMPLEX = {"type": "eq", "fun": lambda w: w.sum() - 1}
CONSTRAINTS = {
    "box": (vr.box(-0.2, 0.7), {"bounds": [(-0.2, 0.7)] * 3}),
    "ball": (vr.ball(0.5), {"constraints": {"type": "ineq", "fun": lambda w: 0.25 - w @ w}}),
    "simplex": (
        optax.projections.projection_simplex,
        {"bounds": [(0, 1)] * 3, "constraints": SIMPLEX},
    ),
}


@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_in_any_units(name, dtype):
    projection, options = CONSTRAINTS[name]
    f = lambda w: np.mean((A @ w - Y) ** 2)
    best = scipy.optimize.minimize(f, np.full(3, 0.2), method="SLSQP", tol=1e-15, **options).x
    data, start = (A.astype(dtype), Y.astype(dtype)), np.full(3, 0.2, dtype)
    for factor in (1e-6, 1e6):
        loss = lambda w, batch, factor=factor: factor * squared(w, batch)
        for snapshot in ("last", "average"):
            method = vr.adasvrg(snapshot=snapshot, projection=projection)
            result = vr.solve(loss, start, data, method)
            assert result.status == vr.Status.CONVERGED
            np.testing.assert_allclose(
                result.params, best, atol=1e-3 if dtype == np.float32 else 1e-6
            )
        slow = vr.svrg(1e-4 / factor, projection=projection)
        assert vr.solve(loss, start, data, slow, max_outer=20).status == vr.Status.MAX_OUTER


def test_an_l1_penalty_does_not_hide_an_offset_column():
    data, _, without = hidden_effect(1e7)
    weights = np.array([0, 0, 0, 0.1, 0])
    assert not passes_as_right(without, data, l1=weights)
    assert passes_as_right(without, data, l1=1e3 * weights)


def test_a_loss_with_no_second_derivative():
    def on_host(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    square = jax.custom_vjp(functools.partial(on_host, np.square))
    twice = lambda x: 2 * np.asarray(x)
    square.defvjp(lambda x: (square(x), x), lambda x, t: (on_host(twice, x) * t,))
    loss = lambda w, batch: jnp.mean(square(batch[0] @ w - batch[1]))
    data, best, without = hidden_effect(1e3)
    assert passes_as_right(best, data, loss) and not passes_as_right(without, data, loss)


def test_the_checks_are_counted_and_the_same_everywhere():
    data, start = classification(50), np.full(5, 30.0)
    loss = lambda w, batch: logistic(w, batch) + jnp.exp(w[0] / 3)  # far out, so several checks
    solve = functools.partial(vr.solve, loss, start, data, vr.auto_svrg(inner_steps=16))
    result = solve()
    unchecked = solve(tol=0, max_outer=int(result.outer_loops))
    extra = np.diff(result.history.passes[: result.outer_loops + 1] - unchecked.history.passes)
    checked = np.flatnonzero(extra > 1e-9) + 1
    assert result.status == vr.Status.CONVERGED and len(checked) > 1
    assert extra[checked - 1].min() > 1  # each has a sketch of all rows
    half = solve(max_outer=checked[0])
    np.testing.assert_allclose(solve(resume=half).history, result.history)
    traced = jax.jit(lambda: solve())()
    assert traced.outer_loops == result.outer_loops  # its checks have one more group of products
    assert result.passes < traced.passes < result.passes + len(checked)
    runs = vr.sweep(loss, start, data, lambda _: vr.auto_svrg(), [1.0], seeds=3, max_outer=200)
    assert (runs.status == vr.Status.CONVERGED).all()
    np.testing.assert_allclose(runs.params[0] - result.params, 0, atol=1e-6)


def test_a_stream_is_checked_on_all_its_rows():
    (X, y), best, without = hidden_effect(1e3)
    batches = lambda: ((X[i : i + 70], y[i : i + 70]) for i in range(0, N, 70))
    assert passes_as_right(best, batches, chunk_size=250)
    assert not passes_as_right(without, batches, chunk_size=250)


@pytest.mark.parametrize("bits", [64, 32])
def test_a_slice_of_the_random_study(bits):
    kinds = [("auto_svrg", loss) for loss in study.LOSSES[:-1]] + [("fit", "squared")]
    cases = [
        study.Case(caller, bits, study.SHAPES[1], loss, 10_000 + 10 * i + seed)
        for i, (caller, loss) in enumerate(kinds)
        for seed in range(8)
    ]
    outcomes = list(study.study(cases))
    assert [x for x in outcomes if x.false] == []
    assert [x for x in outcomes if not x.right] == []
    assert sum(x.status != vr.Status.CONVERGED for x in outcomes) <= 1


TABLES = ["cancer", "wine", "digits", "diabetes", "wage", "wage_huber", "bikes", "flights"]


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", TABLES)
def test_raw_tables(name, dtype):
    X, y, kind, loss, start = raw_tables(SHARED)[name]
    figures = (SHARED / "reference" / "README.md").read_text(encoding="utf-8")
    null, best = map(float, re.search(rf"\| {name} \| (\S+) \| (\S+) \|", figures).groups())
    right = lambda w: loss(np.float64(w), (X, y)) - best <= study.PROMISED[dtype] * (null - best)
    for seed in range(2):
        fitted = vr.linear.fit(X.astype(dtype), y, loss=kind, key=seed)
        assert fitted.status == vr.Status.CONVERGED
        assert right(np.concatenate([fitted.params.coef, [fitted.params.intercept]]))
        with jax.enable_x64(dtype == np.float64):
            result = vr.solve(loss, dtype(start), (X.astype(dtype), y), key=seed)
        assert result.status == vr.Status.CONVERGED and right(np.asarray(result.params))


@pytest.mark.parametrize("traced", [False, True])
def test_a_loss_that_is_nan_on_small_groups(traced):
    """A mean with weights, most of them zero, is 0 / 0 on some groups of the sketch."""
    weight = 1.0 * (np.arange(N) % 10 == 0)
    loss = lambda w, b: jnp.sum(b[2] * (b[0] @ w - b[1]) ** 2) / jnp.sum(b[2])
    says = lambda w: passes_as_right(w, (A, Y, weight), loss)
    says = jax.jit(says) if traced else says
    best = np.linalg.lstsq(A[::10], Y[::10], rcond=None)[0]
    assert says(best) and not says(best + 0.01)


def test_measurements_that_overflow_are_no_proof():
    rows = np.float32([3e38, -3e38] * 200 + [1e38])
    loss = lambda w, batch: jnp.sum(w * (batch / len(batch))) + w * w
    assert not passes_as_right(np.float32(0), rows, loss)


@pytest.mark.parametrize("seed", [167, 417, 491, 571, 729, 910, 925, 1187])
def test_where_float32_rounding_could_pass_a_wrong_answer(seed):
    """A biased gradient or Hessian, a faint penalty, a near-exact fit, and an overflowing start."""
    (outcome,) = study.study([study.draw(seed)._replace(caller="auto_svrg")])
    assert outcome.case.bits == 32 and outcome.right


def test_a_faint_penalty_on_the_common_shift_of_a_column_with_a_huge_offset():
    (outcome,) = study.study([study.draw(606)._replace(caller="auto_svrg")])
    assert (outcome.case.bits, outcome.case.loss) == (64, "multinomial") and not outcome.false


def test_last_bits_count_only_if_they_predict():
    first, ulp = np.float32(1.5 + A[:, 0] / 10), np.spacing(np.float32(1.5))
    for bit, copies in ((U > 0, False), (np.roll(U, 1) > 0, True)):
        X, y = np.float32(np.c_[first, first + ulp * bit, np.ones(N)]), np.float32(Y)
        without = np.float32(np.insert(least_squares(X[:, ::2], y), 1, 0))
        with jax.enable_x64(False):
            result = vr.solve(squared, without, (X, y), max_outer=0)
        assert (result.status == vr.Status.CONVERGED) == copies


def test_a_softmax_that_has_drifted_under_a_faint_penalty():
    """A shift common to all classes, in a column so large that its curvature is below rounding."""
    X, y, l2 = np.c_[A * [1, 1, 1e8], np.ones(N)], np.digitize(Y, [-1, 1]), 1e-6
    loss = vr.losses.objective("multinomial", l2)
    best = vr.linear.fit(X, y, loss="multinomial", l2=l2, fit_intercept=False).params.coef
    drifted = best + np.array([0, 0, 0.3, 0])[:, None]
    assert loss(drifted, (X, y)) - loss(best, (X, y)) > 1e-7
    assert passes_as_right(best, (X, y), loss) and not passes_as_right(drifted, (X, y), loss)


@pytest.mark.parametrize("traced", [False, True])
def test_a_softmax_without_a_penalty_may_drift_freely(traced):
    X, y = np.c_[A + 1e5, np.ones(N)], np.digitize(Y, [-1, 1])
    loss = vr.losses.objective("multinomial")
    coef, intercept = vr.linear.fit(A, y, loss="multinomial", l2=0).params
    drifted = np.vstack([coef + 1e3, intercept - 1e5 * coef.sum(axis=0) - 3e8])
    says = functools.partial(passes_as_right, loss=loss)
    assert (jax.jit(says) if traced else says)(drifted, (X, y))


def test_a_float32_answer_with_a_large_offset_is_checked_in_float64():
    data, best, _ = hidden_effect(1e4, dtype=np.float32)
    with jax.enable_x64(False):
        result = vr.solve(squared, np.zeros_like(best), data)
        traced = jax.jit(lambda: vr.solve(squared, result.params, data, max_outer=0).status)()
    exact = lambda w: squared(np.float64(w), jax.tree.map(np.float64, data))
    assert result.status == vr.Status.CONVERGED and result.params.dtype == np.float32
    assert exact(result.params) - exact(least_squares(*data)) < 1e-5 * np.var(data[1])
    assert traced == vr.Status.MAX_OUTER  # there, nothing can vouch for it


def test_many_parameters_that_only_a_smoothness_penalty_holds():
    size, rng = 900, np.random.default_rng(0)
    data = rng.integers(size // 3, size=N) * 3, rng.normal(size=N)
    loss = lambda w, b: jnp.mean((w[b[0]] - b[1]) ** 2) + 0.01 * jnp.sum(jnp.diff(w) ** 2)
    picks, steps = np.eye(size)[data[0]], np.diff(np.eye(size), axis=0)
    best = np.linalg.solve(picks.T @ picks / N + 0.01 * steps.T @ steps, picks.T @ data[1] / N)
    assert passes_as_right(best, data, loss)
    assert not passes_as_right(best + 1e-3 * (np.arange(size) % 3 > 0), data, loss)
