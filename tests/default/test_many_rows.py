"""On many rows the default is SVRG on fixed blocks, whatever holds the rows."""

import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import scipy.special
from processes import launch, succeed

import optax_vr as vr
from optax_vr._solver import arguments
from optax_vr._solver.curvature import partition
from optax_vr._solver.curvature.sizes import Reading, Sizes
from optax_vr._solver.data import sources
from optax_vr._solver.default import spending
from optax_vr._solver.kernels.compiled import CompiledKernels
from optax_vr._solver.utils import threads

N, D = 150_001, 12
START = np.zeros(D)


@pytest.fixture(autouse=True)
def _compiling_is_free(monkeypatch):
    """So that rows which a test can afford count as many."""
    monkeypatch.setattr(spending, "loops_at_once", lambda sizes: True)


def rows():
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(N, D)).cumsum(axis=1) / 3
    y = np.sign(Z @ rng.normal(size=D) / 2 + rng.logistic(size=N))
    return Z * np.geomspace(0.1, 100, D), y


X, Y = DATA = rows()


def logistic(w, batch):
    return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean() + w @ w / (2 * N)


def assert_right(result, gap=1e-8, most_passes=16):
    """The gain left is half the Newton decrement, in NumPy."""
    w = np.float64(result.params)
    p = scipy.special.expit(-Y * (X @ w))
    grad, hessian = -(Y * p) @ X / N + w / N, (X.T * p * (1 - p)) @ X / N + np.eye(D) / N
    value = np.logaddexp(0, -Y * (X @ w)).mean() + w @ w / (2 * N)
    assert result.status == vr.Status.CONVERGED and result.passes <= most_passes
    assert grad @ np.linalg.solve(hessian, grad) / 2 < gap * (np.log(2) - value)
    assert result.loss == pytest.approx(value, rel=100 * float(np.finfo(result.params.dtype).eps))


def with_a_period(period):
    """Row i is from the (i mod period)-th stretch of the sorted rows."""
    by_label = np.lexsort((X[:, -1], Y))
    return by_label[np.argsort(np.arange(N) % -(-N // period), kind="stable")]


ORDERS = {
    "drawn": np.arange(N),
    "sorted": np.argsort(Y, kind="stable"),
    "period of 50": with_a_period(50),
    "period of 1600": with_a_period(1600),
}


@pytest.mark.parametrize("order", ORDERS)
def test_the_order_of_the_rows_does_not_matter(order):
    result = vr.solve(logistic, START, (X[ORDERS[order]], Y[ORDERS[order]]))
    assert result.method == "preconditioned_svrg"
    assert_right(result)


@pytest.mark.parametrize("order", ORDERS)
def test_the_kept_gradients_sketch_the_covariance(order):
    def to_the_labels(w, batch):
        return jnp.mean((w - batch[0] * batch[1][:, None] - batch[1][:, None]) ** 2) * D / 2

    data = X[ORDERS[order]], Y[ORDERS[order]]
    objective = arguments.in_memory(to_the_labels, data, None, "shuffle")
    job = arguments.make_problem(objective, START, vr.svrg(1), None, (), False, frozenset()).job
    kernels = CompiledKernels(job)
    sketch = kernels.sketch(kernels.snapshot(START), np.zeros(2, np.uint32), kernels.sizes)
    variances = np.var((X + 1) * Y[:, None], axis=0)
    assert sketch.passes == 0
    np.testing.assert_allclose((sketch.grads**2).sum(axis=0), variances, rtol=0.3)


def test_threads_do_not_change_the_answer(monkeypatch):
    def on_cores(count):
        monkeypatch.setattr(threads, "cores", lambda: count)
        return vr.solve(logistic, START, DATA).params

    np.testing.assert_array_equal(on_cores(3), on_cores(1))


def test_a_callback_is_never_entered_twice_at_once(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 4)
    inside, clashes = threading.Lock(), []

    def labels(y):
        clashes.append(inside.locked())
        with inside:
            time.sleep(1e-3)
        return y

    def loss(w, batch):
        y = jax.pure_callback(labels, batch[1], batch[1], vmap_method="expand_dims")
        return logistic(w, (batch[0], y))

    assert vr.solve(loss, START, DATA).method == "preconditioned_svrg"
    assert clashes and not any(clashes)


def test_float32():
    with jax.enable_x64(False):
        result = vr.solve(logistic, np.float32(START), (np.float32(X), np.float32(Y)))
    assert result.method == "preconditioned_svrg"
    assert_right(result, gap=1e-5)


def test_sparse_rows():
    result = vr.solve(logistic, START, (scipy.sparse.csr_array(X), Y))
    assert result.method == "preconditioned_svrg"
    assert_right(result)


@pytest.mark.slow
def test_under_jit():
    result = jax.jit(lambda data: vr.solve(logistic, START, data))(DATA)
    assert result.state.spent.inner_loops > 0
    assert_right(result, most_passes=24)


@pytest.mark.parametrize("order", ["drawn", "sorted"])
def test_a_mapped_file_is_read_a_few_times_and_in_small_parts(order, tmp_path, monkeypatch):
    np.save(tmp_path / "X.npy", X[ORDERS[order]])
    take, counts = sources.take, []

    def counted(arrays, which):
        found = take(arrays, which)
        counts.append(len(found[1]))
        return found

    monkeypatch.setattr(sources, "take", counted)
    data = np.load(tmp_path / "X.npy", mmap_mode="r"), Y[ORDERS[order]]
    result = vr.solve(logistic, START, data, chunk_size=4096)
    assert result.method == "preconditioned_svrg"
    assert_right(result, most_passes=20)
    assert 4 * N < sum(counts) < 20 * N and max(counts) < N / 10


def test_batches_that_come_in_a_new_order_each_time():
    rng = np.random.default_rng(1)

    def batches():
        return ((X[i], Y[i]) for i in np.array_split(rng.permutation(N), 40))

    result = vr.solve(logistic, START, batches)
    assert result.method == "preconditioned_svrg"
    assert_right(result, most_passes=30)


def test_sorted_batches_are_given_up_and_still_right():
    def batches():
        return ((X[i], Y[i]) for i in np.array_split(ORDERS["sorted"], 40))

    assert_right(vr.solve(logistic, START, batches), most_passes=60)


@pytest.mark.slow
def test_sharded_rows():
    succeed(launch("blocks_on_three_devices"))


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path):
    whole = vr.solve(logistic, START, DATA)
    vr.solve(logistic, START, DATA, max_outer=1, checkpoint=tmp_path)
    resumed = vr.solve(logistic, START, DATA, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.params, whole.params)


def test_a_loss_that_is_no_mean_takes_no_blocks():
    def ridge_by_batch(w, batch):
        return jnp.mean((batch[0] @ w - batch[1]) ** 2) + 100 * w @ w / len(batch[1])

    result = vr.solve(ridge_by_batch, START, DATA)
    assert (result.status, result.method) == (vr.Status.CONVERGED, "quasi_newton")
    exact = np.linalg.solve(X.T @ X + 100 * np.eye(D), X.T @ Y)
    assert ridge_by_batch(result.params, DATA) - ridge_by_batch(exact, DATA) < 1e-9


@pytest.mark.optimised
def test_counts_with_rare_levels():
    rng, d = np.random.default_rng(2), 1000
    level = np.minimum(rng.zipf(1.5, 4 * N), d) - 1
    counts = rng.poisson(np.exp(rng.normal(size=d))[level]).astype(float)

    def poisson(w, batch):
        return jnp.mean(jnp.exp(w[batch[0]]) - batch[1] * w[batch[0]]) + w @ w / (8 * N)

    result = vr.solve(poisson, np.zeros(d), (level, counts))
    sizes, totals, w = np.bincount(level, None, d), np.bincount(level, counts, d), result.params
    grad, bend = sizes * np.exp(w) - totals + w, sizes * np.exp(w) + 1
    assert (result.status, result.method) == (vr.Status.CONVERGED, "preconditioned_svrg")
    assert np.sum(grad**2 / bend) / (8 * N) < 1e-9


@pytest.mark.parametrize("seed", range(20))
def test_the_blocks_hold_every_row_and_their_gradients_are_capped(seed):
    rng = np.random.default_rng(seed)
    n, d = int(10 ** rng.uniform(3, 5.5)), int(10 ** rng.uniform(0, 6))
    reading = (Reading.MEMORY, Reading.MAPPED)[seed % 2]
    shape = {"row_bytes": int(10 ** rng.uniform(1, 4)), "reading": reading, "chunk": 500}
    plan = partition.of(Sizes(n, d, 64, row_time=10**7, **shape))
    assert plan.blocks * plan.groups * d <= partition.KEPT_ENTRIES
    every = [plan.indices(b, p, n) for b in range(plan.blocks) for p in range(plan.pieces)]
    expected = np.bincount(np.arange(plan.rows) % n)
    assert plan.rows >= n and np.array_equal(np.bincount(np.ravel(every)), expected)
