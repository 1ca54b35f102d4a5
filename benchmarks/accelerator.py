"""Checks this package on whatever device JAX finds, and then times it beside bare JAX.

It makes its own data, and exits with 1 if a check fails. A time is that of a first call, with its
compiling, and then the best of the later ones.
"""

import functools
import sys
import time
import traceback
from collections.abc import Callable

import bare
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special
from common import arguments, header, race, row

import optax_vr as vr

L2, BATCH = 1e-3, 64
LOSS = vr.losses.objective("logistic", L2)
GAPS = {np.float32: 1e-5, np.float64: 1e-8}  # what CONVERGED promises
Rows = tuple[np.ndarray, np.ndarray]


def rows(n: int, d: int, raw: bool = False) -> Rows:
    """Raw columns have units from 0.1 to 100, and offsets of a few times their spread."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d), np.float32).cumsum(axis=1) / d**0.5
    y = np.sign(X @ rng.normal(size=d) / 2 + rng.logistic(size=n))
    return (X + 2) * np.geomspace(0.1, 100, d) if raw else np.float64(X), y


def value(w: np.ndarray, X: np.ndarray, y: np.ndarray) -> float:
    return np.logaddexp(0, -y * (X @ w)).mean() + L2 / 2 * w @ w


def gradient(w: np.ndarray, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    return -(y * scipy.special.expit(-y * (X @ w))) @ X / len(y) + L2 * w


def least_loss(X: np.ndarray, y: np.ndarray) -> float:
    """By Newton's method in NumPy."""
    w = np.zeros(X.shape[1])
    for _ in range(15):
        p = scipy.special.expit(X @ w)
        hessian = (X.T * p * (1 - p)) @ X / len(y) + L2 * np.eye(len(w))
        w -= np.linalg.solve(hessian, gradient(w, X, y))
    return value(w, X, y)


def assert_close(found: jax.Array, expected: np.ndarray, dtype: type) -> None:
    np.testing.assert_allclose(found, expected, atol=3 * np.finfo(dtype).eps ** 0.7)


def papers_iterates(dtype: type) -> None:
    """Algorithm 1 in NumPy, on the same minibatches."""
    (X, y), steps = rows(500, 10), 10
    batches = np.random.default_rng(1).integers(500, size=(3 * steps, 8))
    method, data = vr.adasvrg(0.3, inner_steps=steps), jax.tree.map(jnp.asarray, (X, y))
    step, w, x = jax.jit(vr.train_step(LOSS, method)), jnp.zeros(10), np.zeros(10)
    state = method.init(w)
    for t, i in enumerate(batches):
        if t % steps == 0:
            snapshot, full, total = x, gradient(x, X, y), 0.0
        g = gradient(x, X[i], y[i]) - gradient(snapshot, X[i], y[i]) + full
        total += g @ g
        x = x - 0.3 * g / total**0.5
        with jax.default_matmul_precision("highest"):
            w, state, _ = step(w, state, (data[0][i], data[1][i]), data)
    assert_close(w, x, dtype)


def a_chain(dtype: type) -> None:
    chain = optax.chain(vr.scale_by_adasvrg(), optax.scale_by_learning_rate(0.3))
    solve = functools.partial(vr.solve, LOSS, jnp.zeros(10), rows(500, 10), max_outer=5, tol=0)
    assert_close(solve(chain).params, np.asarray(solve(vr.adasvrg(0.3)).params), dtype)


def a_sweep_against_single_runs(dtype: type) -> None:
    problem, steps = (LOSS, jnp.zeros(10), rows(500, 10)), [0.01, 0.1]
    runs = vr.sweep(*problem, vr.svrg, steps, seeds=2, max_outer=5, tol=0)
    for i, seed in np.ndindex(2, 2):
        alone = vr.solve(*problem, vr.svrg(steps[i]), key=seed, max_outer=5, tol=0)
        assert_close(alone.params, runs.params[i, seed], dtype)


def assert_right(result: vr.Result, params: jax.Array, data: Rows, dtype: type) -> None:
    data = np.float64(dtype(data[0])), data[1]
    least = least_loss(*data)
    gap = (value(np.float64(params), *data) - least) / (np.log(2) - least)
    assert result.status == vr.Status.CONVERGED, result.message
    assert gap < GAPS[dtype], f"the gap is {gap:.1e}"


def default_solve(dtype: type) -> None:
    data = rows(5000, 20, raw=True)
    result = vr.solve(LOSS, jnp.zeros(20), data)
    assert result.params.devices() == {jax.devices()[0]}
    assert_right(result, result.params, data, dtype)


def linear_fit(dtype: type) -> None:
    X, y = rows(5000, 20, raw=True)
    result = vr.linear.fit(dtype(X), y, l2=L2, fit_intercept=False)
    assert_right(result, result.params.coef, (X, y), dtype)


CHECKS = (papers_iterates, a_chain, a_sweep_against_single_runs, default_solve, linear_fit)


def passes(check: Callable[[type], None], dtype: type) -> bool:
    began, verdict = time.perf_counter(), "ok"
    try:
        with jax.enable_x64(dtype == np.float64):
            check(dtype)
    except Exception:
        traceback.print_exc()
        verdict = "FAILED"
    name, seconds = check.__name__.replace("_", " "), time.perf_counter() - began
    row(name, dtype.__name__, verdict, f"{seconds:.1f}")
    return verdict == "ok"


def report(name: str, ours: Callable[[], object], plain: Callable[[], object]) -> None:
    own, other, *_ = race({"ours": ours, "bare": plain}, repeats=2).values()
    seconds = (f"{x:.3g}" for x in (own.first, other.first, own.warm, other.warm))
    row(name, *seconds, f"{own.warm / other.warm:.2f}")


def times() -> None:
    header("work", "first, s", "bare", "warm, s", "bare", "warm over bare")
    start, data = jnp.zeros(50), jax.device_put(rows(8192, 50))
    options = {"batch_size": BATCH, "max_outer": 20, "tol": 0}
    loop = functools.partial(bare.adasvrg, LOSS, BATCH, options["max_outer"])
    single, key = jax.jit(loop), jax.random.key(0)
    report(
        "AdaSVRG",
        lambda: vr.solve(LOSS, start, data, vr.adasvrg(0.5), **options).params,
        functools.partial(single, start, data, 0.5, key),
    )
    mapped = jax.jit(jax.vmap(jax.vmap(loop, (None, None, 0, None)), (None, None, None, 0)))
    for count, seeds in ((6, 5), (100, 10)):
        steps, keys = np.geomspace(0.01, 1, count), jax.random.split(key, seeds)
        report(
            f"a sweep of {count * seeds:,} runs",
            functools.partial(
                vr.sweep, LOSS, start, data, vr.adasvrg, steps, seeds=seeds, **options
            ),
            functools.partial(mapped, start, data, steps, keys),
        )
    start, data = jnp.zeros(100), jax.device_put(rows(1_000_000, 100))
    one_gradient = functools.partial(jax.jit(jax.grad(LOSS)), start, data)
    name = "default solve on 1,000,000 by 100, beside one gradient"
    report(name, functools.partial(vr.solve, LOSS, start, data), one_gradient)


def main() -> int:
    arguments(__doc__)
    device = jax.devices()[0]
    print(f"The device is {device.device_kind}, on the platform {device.platform}.")
    dtypes = [np.float32] if device.platform == "tpu" else list(GAPS)
    header("check", "precision", "verdict", "seconds")
    verdicts = [passes(check, dtype) for check in CHECKS for dtype in dtypes]
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        times()
    return not all(verdicts)


if __name__ == "__main__":
    sys.exit(main())
