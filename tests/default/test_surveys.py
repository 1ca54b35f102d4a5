"""What the default method measures, against Hessians and minima worked out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special

import optax_vr as vr
from optax_vr._kernels.sample import sample_of
from optax_vr._methods.default.surveys import low_rank, matrix
from optax_vr._methods.default.surveys.products import Site
from optax_vr._methods.default.surveys.search import search
from optax_vr._solve.arguments import in_memory


def measured(function, loss, w, data):
    """`seed -> function(site, sample)`, compiled once."""
    objective = in_memory(loss, data, None, "shuffle")

    def run(key):
        value, grad = jax.value_and_grad(loss)(w, objective.data)
        return function(Site(w, value, grad.ravel(), key), sample_of(objective, w))

    compiled = jax.jit(run)
    return lambda seed: compiled(np.uint32([seed, 7]))


def after_surveys(site, sample, count=3):
    def again(i, old):
        here = site._replace(key=site.key + i.astype(jnp.uint32))
        found = matrix.survey_rows(old, here, sample, i == 0).matrix
        return matrix.after_step(found, jnp.ones((), site.grad.dtype))

    return jax.lax.fori_loop(0, count, again, matrix.new_matrix(site.grad.size, site.grad.dtype))


def spectrum(found, hessian_root):
    """The eigenvalues of P H, with H = root^T root."""
    return np.linalg.svd(hessian_root @ np.float64(found.basis), compute_uv=False) ** 2


def raw_table(n, rng):
    """Columns in any units, with offsets, and eight levels that one row each has."""
    X = np.c_[rng.normal(size=(n, 4)), np.zeros((n, 8)), np.ones(n)]
    y = np.sign(X[:, 0] + rng.logistic(size=n))
    X[:, :4] = (X[:, :4] + np.array([0, 200, 0, 50])) * np.array([1, 1e-2, 1e5, 1])
    X[np.arange(8), 4 + np.arange(8)] = 1
    return X, y


@pytest.mark.parametrize(
    ("n", "dtype", "stored"),
    [
        (300, np.float64, np.asarray),
        (40_000, np.float32, np.asarray),
        (5000, np.float64, scipy.sparse.csr_matrix),
    ],
)
def test_the_sketch_finds_the_hessian_and_misses_no_row(n, dtype, stored):
    X, y = raw_table(n, np.random.default_rng(0))
    # A penalty that is no diagonal, and that alone holds the last parameter.
    X, differences = np.c_[X, np.zeros(n)], np.diff(np.eye(14), axis=0)[-3:] / n**0.5
    penalty = differences.astype(dtype)
    loss = lambda w, b: vr.losses.logistic(b[0] @ w, b[1]).mean() + jnp.sum((penalty @ w) ** 2) / 2
    w = np.eye(14)[0] + np.eye(14)[-1]
    p = scipy.special.expit(X @ w)
    root = np.r_[np.sqrt(p * (1 - p) / n)[:, None] * X, differences]
    survey = measured(after_surveys, loss, dtype(w), (stored(dtype(X)), dtype(y)))
    for seed in range(3):
        found = survey(seed)
        values = spectrum(found, root)
        assert not found.ranked and values[0] < 4 and values[-2] > 0.25 and values[-1] > 0.1


@pytest.mark.parametrize(("n", "tolerance"), [(200, 1.1), (400_000, 2.5)])
def test_rows_of_higher_rank(n, tolerance):
    """Few get the exact Hessian, and many a sketch that is scaled to it."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 3)) @ rng.normal(size=(3, 3)) + 5
    loss = lambda w, b: jnp.mean(jnp.sum((b[0] @ w - b[1]) ** 2, axis=1)) / 2
    found = measured(after_surveys, loss, np.zeros((3, 4)), (X, rng.normal(size=(n, 4))))(0)
    values = spectrum(found, np.kron(scipy.linalg.cholesky(X.T @ X / n), np.eye(4)))
    assert found.ranked and 1 / tolerance < values.min() and values.max() < tolerance


def test_a_weighted_mean_gets_its_own_hessian():
    rng = np.random.default_rng(2)
    X, weight = rng.normal(size=(500, 3)), np.zeros(500)
    weight[:20], X[:20] = 1, X[:20] * [100, 1, 0.01]
    loss = lambda w, b: jnp.sum(b[1] * (b[0] @ w - 1) ** 2) / (2 * jnp.sum(b[1]))
    found = measured(after_surveys, loss, np.zeros(3), (X, weight))(0)
    np.testing.assert_allclose(spectrum(found, X[:20] / 20**0.5), 1, atol=0.1)


def test_low_rank_undoes_units_and_offsets():
    n, d, rng = 4000, 300, np.random.default_rng(3)
    X = np.c_[rng.normal(size=(n, 10)), np.eye(d - 11)[rng.integers(d - 11, size=n)], np.ones(n)]
    y = X[:, 0] + rng.normal(size=n)
    X[:, :10] = (X[:, :10] + np.geomspace(3, 300, 10)) * 10 ** rng.uniform(-1, 4, 10)
    loss = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2) / 2 + w[:-1] @ w[:-1] / (2 * n)
    blank = low_rank.new_low_rank(d, 12, np.float64)
    survey = measured(lambda *given: low_rank.survey(blank, *given)[0], loss, np.zeros(d), (X, y))
    root = np.r_[X, np.eye(d)[:-1]] / n**0.5
    assert np.linalg.cond(root / np.linalg.norm(root, axis=0)) ** 2 > 1e6  # what a diagonal leaves
    for seed in range(3):
        diagonal, less = survey(seed)
        values = np.linalg.eigvals((np.diag(diagonal) - less.T @ less) @ root.T @ root).real
        assert 0 < values.max() / values.min() < 1e4


@pytest.mark.parametrize("name", ["poisson", "huber", "logistic"])
def test_the_search_finds_the_minimum_from_any_length(name):
    rng = np.random.default_rng(4)
    y = np.sign(rng.normal(size=99) + 1) if name == "logistic" else 1.0 * rng.poisson(500, 99)
    loss = lambda w, y: vr.losses.BY_NAME[name](w * jnp.ones_like(y), y).mean()
    slope = jax.jit(jax.grad(loss))
    best = scipy.optimize.brentq(lambda w: slope(w, y), 0.0, 600.0)
    length = lambda site: 10.0 ** (site.key[0].astype(float) - 12)
    along = lambda site, sample: search(site, sample, length(site) * jnp.ones(1))[0] * length(site)
    found = measured(along, loss, np.zeros(1), y)
    for exponent in range(0, 25, 3):
        assert loss(found(exponent), y) - loss(best, y) < 0.5 * (loss(0.0, y) - loss(best, y))
