"""Beyond 768 parameters: the structured preconditioner, inner loops, and the choice by cost."""

import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.special

import optax_vr as vr
from optax_vr._solver import arguments
from optax_vr._solver.compiling import work
from optax_vr._solver.curvature import partition, sizes, structured
from optax_vr._solver.curvature.check import saddles
from optax_vr._solver.default import spending
from optax_vr._solver.kernels.compiled import CompiledKernels
from optax_vr._solver.kernels.traced import TracedKernels


def condition(loss, start, data, hessian, seed, traced=False):
    """Of P H, with P measured at the start."""
    objective = arguments.in_memory(loss, data, None, "shuffle")
    job = arguments.make_problem(objective, start, vr.svrg(1), None, (), False, frozenset()).job
    x = job.layout.ravel(start)

    def measure(kernels, x, key):
        blank = structured.identity(x, kernels.sizes)
        return structured.measure(kernels, kernels.evaluate(x), blank, key).preconditioner

    run = jax.jit(measure, static_argnums=0) if traced else measure
    kernels = TracedKernels(job.flat_objective) if traced else CompiledKernels(job)
    with np.errstate(all="ignore"):
        found = jax.device_get(run(kernels, x, np.uint32([seed, 7])))
    root = np.linalg.cholesky(hessian)
    values = np.linalg.eigvalsh(root.T @ np.array([found(column) for column in root.T]).T)
    return values.max() / values.min()


def after_scaling(hessian):
    unit = np.diag(hessian) ** -0.5
    return np.linalg.cond(unit[:, None] * hessian * unit)


@pytest.mark.parametrize(("offsets", "traced"), [(10, True), (400, False)])
def test_units_and_offsets_are_undone_also_beyond_the_block(offsets, traced):
    n, d, rng = 4000, 800, np.random.default_rng(3)
    levels = d - offsets - 1
    X = np.c_[
        rng.normal(size=(n, offsets)), np.eye(levels)[rng.integers(levels, size=n)], np.ones(n)
    ]
    y = X[:, 0] + rng.normal(size=n)
    X[:, :offsets] += np.geomspace(3, 300, offsets)
    X[:, :offsets] *= 10 ** rng.uniform(-1, 4, offsets)
    loss = lambda w, b: jnp.mean((b[0] @ w - b[1]) ** 2) / 2 + w[:-1] @ w[:-1] / (2 * n)
    hessian = (X.T @ X + np.diag(np.arange(d) < d - 1)) / n
    assert (
        0 < condition(loss, np.zeros(d), (X, y), hessian, 0, traced) < after_scaling(hessian) / 1e3
    )


def layer(n, d, k, rng):
    """A softmax on correlated features that are not centred."""
    X = rng.normal(size=(n, d)).cumsum(axis=1) / 3 + 2
    y = (X @ rng.normal(size=(d, k)) / d + rng.gumbel(size=(n, k))).argmax(axis=1)

    def loss(p, batch):
        fit = optax.softmax_cross_entropy_with_integer_labels(batch[0] @ p["w"] + p["b"], batch[1])
        return fit.mean() + 1e-4 * sum((x**2).sum() for x in p.values())

    return loss, {"b": np.zeros(k), "w": np.zeros((d, k))}, (X, y)


def test_a_layer_gets_kronecker_factors():
    n, d, k = 4000, 100, 8
    loss, start, data = layer(n, d, k, np.random.default_rng(0))
    X = np.c_[np.ones(n), data[0]]
    hessian = np.kron(X.T @ X / n, np.eye(k) / k - 1 / k**2)
    # The shift of all classes has no slope, so its curvature does not matter.
    hessian += np.kron(X.T @ X / n, np.full((k, k), 1 / k**2)) + 2e-4 * np.eye((d + 1) * k)
    assert 0 < condition(loss, start, data, hessian, 0) < after_scaling(hessian) / 100


@pytest.mark.parametrize("run", [lambda f: f, jax.jit])
def test_a_layer_is_fitted(run):
    loss, start, (X, y) = layer(2000, 100, 8, np.random.default_rng(1))
    result = run(lambda: vr.solve(loss, start, (X, y)))()
    X, W = np.c_[np.ones(len(y)), X], np.r_[result.params["b"][None], result.params["w"]]
    p = scipy.special.softmax(X @ W, axis=1)
    grad = (X.T @ (p - np.eye(8)[y]) / len(y) + 2e-4 * W).ravel()
    crossed = (X[:, :, None] * p[:, None]).reshape(len(y), -1)
    hessian = np.einsum("ij,kl,ik,im->jkml", X, np.eye(8), p, X, optimize=True).reshape(808, 808)
    hessian = (hessian - crossed.T @ crossed) / len(y) + 2e-4 * np.eye(808)
    assert result.status == vr.Status.CONVERGED and result.passes < 200
    assert grad @ np.linalg.solve(hessian, grad) / 2 < 1e-9


def test_inner_loops_start_late_only_where_they_pay(monkeypatch):
    n, d, rng = 200_000, 800, np.random.default_rng(0)
    first = rng.integers(d, size=n)
    second = np.clip(first + rng.integers(-30, 31, n), 0, d - 1)
    y = (first - second) / 30 + rng.normal(size=n)
    loss = lambda w, b: jnp.mean((w[b[0]] - w[b[1]] - b[2]) ** 2) + w @ w / n
    laplacian, right = np.eye(d), np.bincount(first, y, d) - np.bincount(second, y, d)
    for i, j, sign in (
        (first, first, 1),
        (second, second, 1),
        (first, second, -1),
        (second, first, -1),
    ):
        np.add.at(laplacian, (i, j), sign)
    best = loss(np.linalg.solve(laplacian, right), (first, second, y))
    runs = []
    monkeypatch.setattr(partition, "step_time", lambda sizes: 0.019 * sizes.rows * sizes.row_time)
    monkeypatch.setattr(spending, "loops_at_once", lambda sizes: False)
    for compiling in (1e12, 0):
        monkeypatch.setattr(spending, "COMPILING", compiling)
        runs.append(vr.solve(loss, np.zeros(d), (first, second, y)))
        assert runs[-1].status == vr.Status.CONVERGED and runs[-1].loss - best < 1e-9
    plain, looping = runs
    assert plain.state.spent.inner_loops == 0 < looping.state.spent.inner_loops
    assert looping.passes < 0.8 * plain.passes


@pytest.mark.parametrize(
    ("shapes", "expected"),
    [
        (((3,), (5, 3), (), (4, 2, 6), (6,)), [(0, 6, 3), (19, 9, 6)]),
        (((4, 3), (4, 3), (7,)), [(0, 4, 3), (12, 4, 3)]),
        (((2000, 3), (9, 1), (9,), (0, 4)), []),
    ],
)
def test_matrices_among_the_leaves(shapes, expected):
    assert list(sizes.matrices(shapes)) == expected


def test_work_grows_with_what_a_row_needs_and_not_with_the_rows():
    def of(n, d, function=jnp.square):
        loss = lambda w, X: jax.jit(function)(X @ w).mean()
        return work.of_loss(jax.make_jaxpr(loss)(np.ones((d, 50)), np.ones((n, d))), n)

    assert of(1000, 100).gradient == pytest.approx(of(10_000, 100).gradient, rel=0.02)
    assert of(1000, 1000).product == pytest.approx(10 * of(1000, 100).product, rel=0.2)
    slow, quick = of(1000, 2, jnp.exp), of(1000, 2)
    assert slow.gradient > 3 * quick.gradient and slow.product == quick.product


def test_no_sketch_is_held_while_products_are_taken(monkeypatch):
    sketches, held = [], []
    sketch, products = CompiledKernels.sketch, CompiledKernels.products

    def watched_sketch(*args):
        found = sketch(*args)
        sketches.append(weakref.ref(sums := np.array(found.sums)))
        return found._replace(sums=sums)

    def watched_products(*args):
        held.extend(ref() is not None for ref in sketches)
        return products(*args)

    monkeypatch.setattr(CompiledKernels, "sketch", watched_sketch)
    monkeypatch.setattr(CompiledKernels, "products", watched_products)
    assert vr.solve(*layer(500, 100, 8, np.random.default_rng(0))).status == vr.Status.CONVERGED
    assert len(sketches) > 1 and held and not any(held)


@pytest.mark.optimised
def test_parameters_that_agree_by_chance_start_no_search_for_saddles(monkeypatch):
    rng, n, d = np.random.default_rng(0), 2_000_000, 3000
    first, second = rng.integers(d, size=(2, n), dtype=np.int32)
    skill = rng.normal(size=d)
    y = np.float32(np.sign(skill[first] - skill[second] + rng.logistic(size=n)))
    loss = lambda w, b: jax.nn.softplus(b[2] * (w[b[1]] - w[b[0]])).mean() + w @ w / (2 * n)
    monkeypatch.delattr(saddles, "examine")
    with jax.enable_x64(False):
        result = vr.solve(loss, np.zeros(d, np.float32), (first, second, y))
    assert result.status == vr.Status.CONVERGED
