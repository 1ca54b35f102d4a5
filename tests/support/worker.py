"""Programs that the scaling tests run in processes of their own."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import optax_vr as vr
from optax_vr._solver.data import sharding
from optax_vr._solver.default import spending

jax.config.update("jax_enable_x64", True)
N, DIM = 1003, 7
rng = np.random.default_rng(0)
X = rng.normal(size=(N, DIM))
Y = np.sign(X @ rng.normal(size=DIM) + rng.logistic(size=N))
X, Y = X[np.argsort(Y)], np.sort(Y)  # so that shards differ
loss, START = vr.losses.objective("logistic", 1 / N), np.zeros(DIM)


def assert_optimal(params, rows=N):
    """The gradient over all rows, in NumPy. A norm of 1e-8 is a gap far below 1e-8 here."""
    x, y, w = X[:rows], Y[:rows], np.asarray(params)
    assert np.linalg.norm(-(y / (1 + np.exp(y * (x @ w)))) @ x / rows + w / N) < 1e-8


def four_devices():
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = Mesh(np.array(jax.devices()).reshape(2, 2), ("a", "b"))
    half = vr.solve(loss, START, (X, Y), mesh=mesh, max_outer=3)
    assert (
        half.loss == np.float64(half.loss)
        and abs(half.loss - loss(np.asarray(half.params), (X, Y))) < 1e-14
    )
    assert_optimal(vr.solve(loss, START, (X, Y), mesh=mesh, resume=half).params)

    line = jax.make_mesh((4,), ("rows",))
    placed = jax.device_put((X[:1000], Y[:1000]), NamedSharding(line, PartitionSpec("rows")))
    assert_optimal(vr.solve(loss, START, placed, vr.adasvrg()).params, 1000)
    assert_optimal(vr.linear.fit(X, Y, fit_intercept=False, mesh=mesh).params.coef)
    lasso = lambda x: vr.linear.fit(x, Y[:1000], l1=0.05).params.coef
    np.testing.assert_allclose(lasso(placed[0]), lasso(X[:1000]), atol=1e-7)

    assert_optimal(vr.solve(loss, START, (X, Y), vr.saga(0.5), mesh=mesh, tol=1e-9).params)
    whole_gradient = lambda _, cost, w, full_value_fn: (-jax.grad(full_value_fn)(w), cost)
    descent = optax.GradientTransformationExtraArgs(lambda _: vr.Cost(), whole_gradient)
    moved = vr.solve(loss, START, (X, Y), descent, mesh=mesh, batch_size=N, max_outer=1, tol=0)
    np.testing.assert_allclose(moved.params, -jax.grad(loss)(START, (X, Y)), atol=1e-14)

    rows = jax.device_put((X[:1000], Y[:1000]), NamedSharding(mesh, PartitionSpec(("a", "b"))))
    whole = lambda data: vr.solve(loss, START, data, vr.svrg(0.1), mesh=mesh, tol=0).params
    text = jax.jit(whole).lower(rows).compile().as_text()
    assert not re.search(r"all-gather|all-to-all|collective-permute|collective-broadcast", text)
    reduced = re.findall(r"= (.*?) all-reduce", text)
    assert reduced and set(re.findall(r"\[(.*?)\]", " ".join(reduced))) <= {"", str(DIM)}

    options = {"seeds": 3, "max_outer": 4, "tol": 0}
    spread = vr.sweep(loss, START, (X, Y), vr.loopless_svrg, [0.1, 0.3, 1], **options, max_lanes=2)
    alone = vr.sweep(
        loss, START, (X, Y), vr.loopless_svrg, [0.1, 0.3, 1], **options, devices=jax.devices()[3:]
    )
    np.testing.assert_allclose(spread.params, alone.params, atol=1e-12)


def blocks_on_three_devices():
    """The rows are sorted, and their number divides by neither the devices nor the blocks."""
    jax.config.update("jax_num_cpu_devices", 3)
    spending.loops_at_once = lambda sizes: True
    x = rng.normal(size=(800_003, DIM)).cumsum(axis=1)
    y = x @ rng.normal(size=DIM) + rng.normal(size=len(x))
    x, y = x[np.argsort(y)], np.sort(y)
    squares, mesh = vr.losses.objective("squared"), Mesh(np.array(jax.devices()), ("rows",))
    result = vr.solve(squares, START, (x, y), mesh=mesh)
    assert (result.status, result.method) == (vr.Status.CONVERGED, "preconditioned_svrg")
    least = np.linalg.lstsq(x, y)[1][0] / len(y)
    found = np.mean((x @ np.asarray(result.params) - y) ** 2)
    assert found - least < 1e-9 and abs(result.loss - found) < 1e-13 and result.passes < 20


def two_processes(port, process, folder):
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, int(process), coordinator_bind_address=f"127.0.0.1:{port}"
    )
    mine = slice(0, 400) if process == "0" else slice(400, N)  # the first sees one class only
    mesh = Mesh(np.array(jax.devices()), ("rows",))
    options = {"mesh": mesh, "checkpoint": folder, "checkpoint_every": 10}
    vr.solve(loss, START, (X[mine], Y[mine]), max_outer=2, **options)
    assert_optimal(vr.solve(loss, START, (X[mine], Y[mine]), **options).params)
    assert_optimal(vr.linear.fit(X[mine], Y[mine], fit_intercept=False, mesh=mesh).params.coef)
    single = np.float32(X)
    expected = vr.linear.fit(X, Y)
    for labels in ([0.1, 0.7], [2**53, 2**53 + 1], ["no", "yes, twice"]):
        with jax.enable_x64(False):
            y = np.array(labels)[(Y > 0).astype(int)]
            result = vr.linear.fit(single[mine], y[mine].tolist(), mesh=mesh)
            counts = sharding.from_all_processes([2**24 + 1.0], mesh)
        assert result.classes.tolist() == labels and np.sum(counts) == 2**25 + 2
        np.testing.assert_allclose(result.params.coef, expected.params.coef, atol=1e-3)


def _penalised(w, batch, l2):
    return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean() + l2 * w @ w


def _wide_enough_for_lapack_to_share_out():
    rows = rng.normal(size=(600, 100)) * np.logspace(0, 1.5, 100)
    return np.zeros(100), (rows, np.sign(rows[:, 0] + rng.normal(size=600)))


def default_on_two_devices():
    jax.config.update("jax_num_cpu_devices", 2)
    start, data = _wide_enough_for_lapack_to_share_out()
    grid = {"l2": np.logspace(-4, -1, 32)}
    runs = vr.sweep(_penalised, start, data, vr.auto_svrg(), loss_grid=grid, seeds=2)
    assert (runs.status == vr.Status.CONVERGED).all()


def default_from_two_threads():
    start, data = _wide_enough_for_lapack_to_share_out()
    fit = jax.jit(jax.vmap(lambda l2: vr.solve(_penalised, start, data, args=(l2,)).status))
    penalties = np.logspace(-4, -1, 32)
    compiled = fit.lower(penalties).compile()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda l2: np.asarray(compiled(l2)), [penalties] * 4))
    assert (np.array(found) == vr.Status.CONVERGED).all()


def a_loss_that_factors_a_matrix():
    jax.config.update("jax_num_cpu_devices", 2)

    def with_log_determinant(w, batch):
        lower = jax.numpy.linalg.cholesky(np.eye(len(w)) + w[:, None] * w)
        return _penalised(w, batch, 0.0) + jax.numpy.log(lower.diagonal()).sum()

    start, data = _wide_enough_for_lapack_to_share_out()
    steps = np.logspace(-5, -4, 16)
    runs = vr.sweep(with_log_determinant, start, data, vr.svrg, steps, seeds=4, tol=0, max_outer=2)
    assert (runs.loss < np.log(2)).all()


def resumable(**options):
    method = vr.adasvrg(termination="adaptive")
    return vr.solve(loss, START, (X, Y), method, batch_size=200, max_outer=30, tol=0, **options)


def checkpointed(folder, cache):
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    result = resumable(checkpoint=folder)
    np.savez(f"{folder}.npz", result.params, *result.history)


def endless(folder):
    options = {"tol": 0, "progress": True, "checkpoint": folder, "checkpoint_every": 10**5}
    vr.solve(loss, START, (X, Y), vr.svrg(1e-9), batch_size=1, max_outer=10**6, **options)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
