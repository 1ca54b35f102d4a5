"""What the default method measures and solves, against the same worked out in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special

import optax_vr as vr
from optax_vr._solver import arguments
from optax_vr._solver.curvature import hessians, newton
from optax_vr._solver.curvature.preconditioner import Kronecker, Preconditioner, Regression
from optax_vr._solver.default import line_search, pairs
from optax_vr._solver.kernels.compiled import CompiledKernels
from optax_vr._src.utils.types import Point


def job_of(loss, w, data):
    objective = arguments.in_memory(loss, data, None, "shuffle")
    return arguments.make_problem(objective, w, vr.svrg(1), None, (), False, frozenset()).job


def spectrum(loss, w, data, root, seed=0):
    """The eigenvalues of P H after three measurements, with H = root^T root."""
    kernels, x = CompiledKernels(job_of(loss, w, data)), w.ravel()
    basis, damping, point = (
        np.eye(x.size, dtype=x.dtype),
        hessians.new_damping(x),
        kernels.evaluate(x),
    )
    with np.errstate(all="ignore"):
        for count in np.arange(3):
            key = np.uint32([seed, count])
            basis, damping, *_ = hessians.measure(kernels, point, basis, damping, key, count)
    return np.linalg.svd(root @ np.float64(basis), compute_uv=False) ** 2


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
def test_a_sampled_hessian_misses_no_row(n, dtype, stored):
    X, y = raw_table(n, np.random.default_rng(0))
    # A penalty that is no diagonal, and that alone holds the last parameter.
    X, differences = np.c_[X, np.zeros(n)], np.diff(np.eye(14), axis=0)[-3:] / n**0.5
    penalty = differences.astype(dtype)
    loss = lambda w, b: vr.losses.logistic(b[0] @ w, b[1]).mean() + jnp.sum((penalty @ w) ** 2) / 2
    w = np.eye(14)[0] + np.eye(14)[-1]
    p = scipy.special.expit(X @ w)
    root = np.r_[np.sqrt(p * (1 - p) / n)[:, None] * X, differences]
    for seed in range(3):
        values = spectrum(loss, dtype(w), (stored(dtype(X)), dtype(y)), root, seed)
        assert values[0] < 50 and values[-2] > 0.25 and values[-1] > 0.1


@pytest.mark.parametrize(("n", "tolerance"), [(200, 1.1), (40_000, 1.5)])
def test_rows_of_higher_rank(n, tolerance):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 3)) @ rng.normal(size=(3, 3)) + 5
    loss = lambda w, b: jnp.mean(jnp.sum((b[0] @ w - b[1]) ** 2, axis=1)) / 2
    root = np.kron(scipy.linalg.cholesky(X.T @ X / n), np.eye(4))
    values = spectrum(loss, np.zeros((3, 4)), (X, rng.normal(size=(n, 4))), root)
    assert 1 / tolerance < values.min() and values.max() < tolerance


def test_a_weighted_mean_gets_its_own_hessian():
    rng = np.random.default_rng(2)
    X, weight = rng.normal(size=(500, 3)), np.zeros(500)
    weight[:20], X[:20] = 1, X[:20] * [100, 1, 0.01]
    loss = lambda w, b: jnp.sum(b[1] * (b[0] @ w - 1) ** 2) / (2 * jnp.sum(b[1]))
    values = spectrum(loss, np.zeros(3), (X, weight), X[:20] / 20**0.5)
    np.testing.assert_allclose(values, 1, atol=0.1)


def test_every_form_of_preconditioner_is_its_matrix():
    rng = np.random.default_rng(0)
    diagonal, other, v = rng.uniform(2, 3, 6), rng.normal(size=(2, 2)), rng.normal(size=6)
    whole, block, places = rng.normal(size=(6, 6)), rng.normal(size=(2, 2)), np.array([0, 2])
    patched = np.diag(diagonal)
    patched[np.ix_(places, places)] = block @ block.T
    shear, last = np.eye(6), np.array([4, 5])
    shear[np.ix_(places, last)] = -other @ block
    regression, matrices = (
        Regression(last, other, block),
        (Kronecker(np.array([[2, 3], [4, 5]]), block, other, None),),
    )
    product = np.kron(block @ block.T, other @ other.T)
    for found, matrix in [
        (Preconditioner(diagonal, block, places, regression), shear @ patched @ shear.T),
        (
            Preconditioner(diagonal, matrices=matrices),
            scipy.linalg.block_diag(np.diag(diagonal[:2]), product),
        ),
        (Preconditioner(diagonal, whole), whole @ whole.T),
        (Preconditioner(diagonal, block, places), patched),
        (Preconditioner(diagonal[:3], block, places), np.kron(patched[:3, :3], np.eye(2))),
    ]:
        np.testing.assert_allclose(found(v), matrix @ v)
        assert found.squared_norm(v) == pytest.approx(v @ matrix @ v)


@pytest.mark.parametrize("run", [lambda f: f, jax.jit])
def test_conjugate_gradients_solve_and_bound_the_gain_from_below(run):
    rng = np.random.default_rng(0)
    root, right = rng.normal(size=(20, 8)) * np.geomspace(1, 1e3, 8), rng.normal(size=8)
    A, jacobi = root.T @ root, Preconditioner(1 / (root**2).sum(axis=0))
    exact = np.linalg.solve(A, right)
    found, missed = run(lambda b: newton.solve(lambda v: A @ v, jacobi, b, 1e-12, 50))(right)
    np.testing.assert_allclose(found, exact, rtol=1e-8)
    after = lambda b, k: newton.conjugate_gradients(
        lambda v: A @ v, jacobi, b, lambda x: x.steps < k
    )
    gains = [run(after)(right, k).gain for k in (1, 3, 9)]
    assert missed < 1e-10 and gains[0] < gains[1] < gains[2] == pytest.approx(right @ exact / 2)


@pytest.mark.parametrize("count", [0, 2, 7])
def test_the_compact_form_is_bfgs_on_the_last_pairs(count):
    rng = np.random.default_rng(count)
    root, grad, first = rng.normal(size=(9, 6)), rng.normal(size=6), rng.uniform(1, 2, 6)
    kept, inverse = pairs.new_pairs(grad, 4), np.diag(first)
    for i, s in enumerate(rng.normal(size=(count, 6))):
        y = root.T @ root @ s + rng.normal(size=6) / 10
        kept = pairs.remembered(kept, s, y, np.True_)
        if i >= count - 4:
            turn = np.eye(6) - np.outer(s, y) / (s @ y)
            inverse = turn @ inverse @ turn.T + np.outer(s, s) / (s @ y)
    weights, rest = pairs.first_half(kept, grad)
    np.testing.assert_allclose(pairs.second_half(kept, weights, -first * rest), -inverse @ grad)
    basis, factor = pairs.factors(kept, np.diag(first**0.5))
    np.testing.assert_allclose(basis @ basis.T, inverse, atol=1e-12)
    np.testing.assert_allclose(factor @ basis, np.eye(6), atol=1e-12)
    np.testing.assert_allclose(pairs.restricted(kept, first > 0).inverse, kept.inverse, atol=1e-12)


@pytest.mark.parametrize("name", ["poisson", "huber", "logistic"])
def test_the_search_finds_the_minimum_from_any_length(name):
    rng = np.random.default_rng(4)
    y = np.sign(rng.normal(size=99) + 1) if name == "logistic" else 1.0 * rng.poisson(500, 99)
    both = jax.jit(jax.value_and_grad(lambda w: vr.losses.BY_NAME[name](w + 0 * y, y).mean()))
    at = lambda w: Point(w, *map(np.asarray, both(w)))
    start = at(np.zeros(1))
    best = at(np.full(1, scipy.optimize.brentq(lambda w: at(np.full(1, w)).grad[0], 0.0, 600.0)))
    for step in 10.0 ** np.arange(-12, 13, 3)[:, None]:
        with np.errstate(all="ignore"):
            found = line_search.search(lambda t: at(t * step), start, step, False, 0.0)  # noqa: B023
        assert found.point.value - best.value < 0.5 * (start.value - best.value)


def test_tall_raw_data_gets_a_sampled_hessian_before_its_first_step():
    rng, n = np.random.default_rng(0), 200_000
    X = rng.normal(1, size=(n, 5)) * np.geomspace(1, 1e4, 5)
    y = X[:, 0] + rng.normal(size=n)
    result = vr.solve(vr.losses.objective("squared"), np.zeros(5), (X, y))
    least = np.linalg.lstsq(X, y)[1][0] / n
    first, second = np.asarray(result.history.loss[:2]) - least
    assert second < first / 10 and result.history.passes[1] < 5
    assert result.status == vr.Status.CONVERGED and result.loss == pytest.approx(least, rel=1e-10)
