"""No gain is missed where one group of rows, or one block of parameters, cannot show it."""

import jax.numpy as jnp
import near_dependences
import numpy as np
import pytest
import random_problems
import truthful_stopping as study

import optax_vr as vr

CONVERGED = vr.Status.CONVERGED


def assert_right_and_said(outcomes):
    assert [x for x in outcomes if not (x.right and x.status == CONVERGED)] == []


def is_false(case, problem):
    status, params = study.run(case, problem)
    return status == CONVERGED and random_problems.gap(problem, params) > study.PROMISED[case.dtype]


@pytest.mark.parametrize("family", ["random intercept", "random slope", "latent classes"])
def test_a_grouped_likelihood_leaves_its_symmetric_start(family):
    assert_right_and_said(study.of_other_families(range(1, 13, 2), names=[family]))


@pytest.mark.slow
def test_a_grouped_likelihood_does_so_under_jit():
    assert_right_and_said(study.of_other_families(range(8), jit=True, names=["random slope"]))


@pytest.mark.parametrize("family", ["rare levels, counts", "rare levels, Student"])
def test_a_level_of_one_row_is_no_plateau(family):
    assert_right_and_said(study.of_other_families(range(1, 17, 2), names=[family]))


@pytest.mark.parametrize("columns", [5, 800])
def test_a_saddle_that_only_three_rows_show_is_left(columns):
    """The penalty gives every group of the other rows a positive curvature there."""

    def loss(w, batch):
        X, y, rare = batch
        return jnp.mean((X @ w[2:] + rare * w[0] * w[1] - y) ** 2) + 1e-3 * w @ w

    for seed in range(3):
        rng, rare = np.random.default_rng(seed), 1.0 * (np.arange(2000) < 3)
        X = rng.normal(size=(2000, columns))
        rows = X, X[:, 0] + 9 * rare + rng.normal(size=2000), rare
        result = vr.solve(loss, np.zeros(columns + 2), rows, key=seed)
        assert result.status == CONVERGED and result.params[0] * result.params[1] > 4


@pytest.mark.parametrize(
    ("seed", "bits", "jit"),
    [
        (0, 32, False),
        (1, 64, False),
        (17, 64, False),
        pytest.param(4, 32, False, marks=pytest.mark.slow),
        pytest.param(17, 64, True, marks=pytest.mark.slow),
    ],
)
@pytest.mark.optimised
def test_a_total_among_many_columns_is_found(seed, bits, jit):
    case = study.Case("auto_svrg", bits, (2400, 800), "squared", seed, jit)
    problem = near_dependences.wide(seed, case.shape, case.loss, case.dtype)
    status, params = study.run(case, problem)
    assert problem.traits and status == CONVERGED
    assert near_dependences.gap(problem, params) <= study.PROMISED[case.dtype]


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_timestamps_in_float32_are_never_falsely_converged(jit):
    outcomes = list(study.of_near_dependences(range(0, 120 if jit else 16, 2), jit, wide=False))
    assert [x for x in outcomes if x.false] == []
    assert any(x.status == CONVERGED for x in outcomes)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [388, 764, 1084])
def test_durations_below_one_ulp_that_matter_are_not_missed_under_jit(seed):
    problem = near_dependences.timestamps(seed, (2000, 4), "logistic", np.float32)
    for key in range(10):
        case = study.Case("auto_svrg", 32, (2000, 4), "logistic", seed + key, jit=True)
        status, params = study.run(case, problem)
        assert status != CONVERGED or near_dependences.is_by_chance(problem, params), key


@pytest.mark.slow
@pytest.mark.parametrize("seed", [910, 925])
def test_a_faint_penalty_is_not_trusted_without_float64(seed):
    """The verdict rests on rounding, so one key would show little."""
    case = study.draw(seed)._replace(caller="auto_svrg", jit=True)
    problem = random_problems.make(seed, case.shape, case.loss, np.float32)
    assert [key for key in range(40) if is_false(case._replace(seed=key), problem)] == []


@pytest.mark.slow
@pytest.mark.parametrize("ulps", [4, 6])
def test_columns_that_differ_by_a_few_ulps_are_no_copies_under_jit(ulps):
    case = study.Case("auto_svrg", 32, (1000, 12), "squared_hinge", seed=0, jit=True)
    for seed in range(20):
        rng = np.random.default_rng(seed)
        X, offset = rng.normal(size=case.shape), 10 ** rng.uniform(0, 4.5)
        y = np.sign(X @ rng.normal(size=12) / 12**0.5 + rng.logistic(size=1000))
        X[:, 1] = X[:, 0] + ulps * 2.0**-23 * offset * X[:, 1]
        X[:, 0] += offset
        rows, start = (np.float32(X), np.float32(y)), np.zeros(13, np.float32)
        problem = random_problems.Problem(*rows, case.loss, seed % 2 * 1e-6, start, ())
        assert not is_false(case._replace(seed=seed), problem), seed
