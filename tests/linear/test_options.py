"""Offsets, the gamma and Tweedie losses, class weights, penalty factors and bounds."""

import functools

import numpy as np
import pytest
import scipy.sparse
from glum import GeneralizedLinearRegressor, TweedieDistribution
from problems import compilations
from sklearn import linear_model

import optax_vr as vr

N, DIM, L2 = 400, 12, 0.01
rng = np.random.default_rng(0)
X = (rng.normal(size=(N, DIM)) + 1) * (rng.random((N, DIM)) < 0.12)
OFFSET, WEIGHT = rng.normal(size=N) / 2 + 3, rng.integers(0, 4, N).astype(float)
Z = X @ rng.normal(size=DIM) / 2
LABELS, VALUES = (rng.logistic(size=N) < Z + OFFSET - 3.5).astype(int), Z + rng.normal(size=N)
COUNTS, SIZES = rng.poisson(np.exp(Z + OFFSET - 3)), rng.gamma(2, np.exp(Z) / 2)
CLASSES = np.array(["a", "b", "c"])[np.digitize(VALUES, [-1, 0])]
FACTOR = np.r_[0, 0, rng.uniform(0.2, 5, DIM - 2)]
LOWER, UPPER = np.r_[-np.inf, np.full(DIM - 2, -0.1), 0.3], np.r_[np.full(DIM - 1, 0.25), np.inf]
FORMS = pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
newton = {"solver": "newton-cholesky", "tol": 1e-12}


def assert_same(result, coef, intercept, atol=1e-6):
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params.coef, coef, atol=atol)
    np.testing.assert_allclose(result.params.intercept, intercept, atol=atol)


def glum(y, loss, l1=0.0, penalty_factor=None, bounds=None, **rows):
    family = {"logistic": "binomial", "squared": "normal", "tweedie": TweedieDistribution(1.5)}
    factor = np.ones(DIM) if penalty_factor is None else penalty_factor
    model = GeneralizedLinearRegressor(
        family=family.get(loss, loss),
        alpha=(l1 + L2) / (2 if loss == "squared" else 1),
        l1_ratio=l1 / (l1 + L2),
        P1=factor if l1 else "identity",
        P2=factor,
        gradient_tol=1e-11,
        max_iter=1000,
        **dict(zip(["lower_bounds", "upper_bounds"], bounds or ())),
    ).fit(X, y, **rows)
    return model.coef_, model.intercept_


AGAINST_GLUM = {
    "offset": ("poisson", COUNTS, {"offset": OFFSET}),
    "offset, logistic": ("logistic", LABELS, {"offset": OFFSET, "sample_weight": WEIGHT}),
    "offset, squared": ("squared", VALUES, {"offset": OFFSET}),
    "factors": ("squared", VALUES, {"penalty_factor": FACTOR}),
    "factors, L1": ("squared", VALUES, {"penalty_factor": FACTOR, "l1": 0.02}),
    "bounds": ("logistic", LABELS, {"bounds": (LOWER, UPPER)}),
    "all": (
        "tweedie",
        COUNTS * SIZES,
        {"offset": OFFSET, "penalty_factor": FACTOR, "l1": 0.005, "bounds": (LOWER, UPPER)},
    ),
}


@FORMS
@pytest.mark.parametrize("name", AGAINST_GLUM)
def test_options_agree_with_glum(name, form):
    loss, y, options = AGAINST_GLUM[name]
    result = vr.linear.fit(form(X), y, loss=loss, l2=L2, **options)
    coef, intercept = glum(y, loss, **options)
    assert_same(result, coef, intercept)
    for kink in (0, *options.get("bounds", ())):
        np.testing.assert_array_equal(result.params.coef == kink, abs(coef - kink) < 1e-12)
    assert "bounds" not in options or (result.params.coef == UPPER).any()


@FORMS
def test_gamma_and_tweedie_agree_with_scikit_learn(form):
    peer = linear_model.GammaRegressor(alpha=L2, **newton).fit(X, SIZES)
    for options in ({"loss": "gamma"}, {"loss": "tweedie", "power": 2}):
        assert_same(vr.linear.fit(form(X), SIZES, l2=L2, **options), peer.coef_, peer.intercept_)
    fit = functools.partial(vr.linear.fit, form(X), COUNTS * SIZES, loss="tweedie", l2=L2)
    fit()
    for power in (1.1, 1.9):
        peer = linear_model.TweedieRegressor(power=power, alpha=L2, **newton).fit(X, COUNTS * SIZES)
        with compilations() as seen:
            assert_same(fit(power=power), peer.coef_, peer.intercept_)
        assert not seen


@FORMS
@pytest.mark.parametrize(
    ("loss", "y", "weights"),
    [
        ("logistic", LABELS, "balanced"),
        ("logistic", LABELS, {1: 7.0}),
        ("multinomial", CLASSES, "balanced"),
        ("multinomial", CLASSES, {"a": 5, "b": 0.2, "c": 1, "absent": 3}),
    ],
)
def test_class_weights_agree_with_scikit_learn(loss, y, weights, form):
    peer = linear_model.LogisticRegression(class_weight=weights, **newton).fit(X, y, WEIGHT)
    result = vr.linear.fit(form(X), y, loss=loss, class_weight=weights, sample_weight=WEIGHT)
    assert_same(result, np.squeeze(peer.coef_.T), np.squeeze(peer.intercept_))


def test_an_offset_for_each_class_is_a_start_taken_out():
    moved = np.random.default_rng(1).normal(size=(DIM, 3))
    moved -= moved.mean(axis=1, keepdims=True)
    fit = functools.partial(vr.linear.fit, X, CLASSES, loss="multinomial", l2=0.0)
    coef, intercept = fit().params
    assert_same(fit(offset=X @ moved + [50, 0, -50]), coef - moved, intercept - [50, 0, -50])


@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma", "tweedie"])
def test_a_fit_with_an_offset_starts_at_the_best_intercept(loss):
    y = LABELS if loss == "logistic" else SIZES
    result = vr.linear.fit(np.zeros((N, DIM)), y, loss=loss, offset=OFFSET, sample_weight=WEIGHT)
    assert result.history.loss[0] == pytest.approx(result.loss, abs=1e-6)


def test_large_offsets_and_units_in_float32():
    options = {"loss": "poisson", "l2": 0.0}
    expected = vr.linear.fit(X, COUNTS, offset=OFFSET, bounds=(LOWER, UPPER), **options).params
    bounds, moved = (LOWER / 2**40, UPPER / 2**40), np.float32(X * 2**40)
    result = vr.linear.fit(moved, COUNTS, offset=OFFSET + 1e7, bounds=bounds, **options)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params.coef * 2**40, expected.coef, atol=1e-3)
    assert result.params.intercept + 1e7 == pytest.approx(expected.intercept, abs=1e-3)


def test_a_warm_start_is_kept_where_bounds_rule_out_the_null_model():
    fit = functools.partial(vr.linear.fit, X, LABELS, bounds=(2, None))
    first = fit()
    assert first.outer_loops > 1 and fit(init=first.params).outer_loops == 0


def test_a_free_column_that_separates_is_named_unless_it_is_bounded():
    features = np.c_[2 * LABELS - 1, X[:, 1:]]
    with pytest.warns(UserWarning, match="separable"):
        result = vr.linear.fit(features, LABELS, penalty_factor=FACTOR)
    assert result.status != vr.Status.CONVERGED
    result = vr.linear.fit(features, LABELS, penalty_factor=FACTOR, bounds=(-3, 3))
    assert result.status == vr.Status.CONVERGED and result.params.coef[0] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": OFFSET[1:]}, "offset needs an entry for each row"),
        ({"offset": np.where(WEIGHT, 0, -np.inf)}, "offset has -inf at row"),
        ({"offset": CLASSES}, "offset has dtype"),
        ({"offset": OFFSET, "loss": "multinomial"}, "offset .* each row and class"),
        ({"loss": "gamma"}, "y has 0.0 at row .* gamma"),
        ({"loss": "tweedie", "y": VALUES}, "y has -.* tweedie"),
        ({"loss": "tweedie", "power": 0.5}, "power must be from 1 to 2"),
        ({"loss": "tweedie", "power": "1.5"}, "power must be a number"),
        ({"loss": "poisson", "power": 1.5}, "power is for"),
        ({"class_weight": "auto"}, "class_weight must be"),
        ({"class_weight": [1, 2]}, "class_weight must be"),
        ({"class_weight": {"1": 2}}, "class_weight has the label '1'"),
        ({"class_weight": {1: -2}}, "class_weight must be finite"),
        ({"class_weight": {1: 0}}, "class_weight .* at least two classes"),
        ({"class_weight": {1: "x"}}, "class_weight has dtype"),
        ({"class_weight": "balanced", "loss": "squared"}, "class_weight needs classes"),
        ({"penalty_factor": FACTOR[1:]}, "penalty_factor must .* 12 columns"),
        ({"penalty_factor": FACTOR - 1}, "penalty_factor has -1.0 for column 0"),
        ({"penalty_factor": np.nan}, "penalty_factor has nan"),
        ({"bounds": 0}, "bounds must be a pair"),
        ({"bounds": [(0, 1)] * DIM}, "bounds must be a pair"),
        ({"bounds": (LOWER[1:], None)}, "bounds must .* 12 columns"),
        ({"bounds": (UPPER, LOWER)}, "bounds leave no value for column 0"),
        ({"bounds": (np.nan, 1)}, "bounds leave no value"),
    ],
)
def test_a_bad_value_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        vr.linear.fit(X, **{"y": LABELS} | options)
