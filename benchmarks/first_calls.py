"""The first call in a fresh process, and the next, each beside a peer."""

import functools
import os
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from common import afresh, arguments, header, load, race, raw_tables, row
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

import optax_vr as vr

REPEATS = 3  # processes; the median counts
Call = Callable[[], object]


def _minimise(ours: bool, loss: Callable, start: jax.Array, data: tuple) -> Call:
    if ours:
        return lambda: vr.solve(loss, start, data)
    solver = optimistix.LBFGS(rtol=1e-6, atol=1e-6)
    return lambda: optimistix.minimise(loss, solver, start, data, max_steps=10_000, throw=False)


def readme(shared: Path, ours: bool) -> Call:
    jax.config.update("jax_enable_x64", False)
    loss = lambda w, b: jnp.mean(jnp.logaddexp(0, -b[1] * (b[0] @ w))) + 1e-4 * w @ w
    return _minimise(ours, loss, jnp.zeros(50), vr.datasets.make_separable(10_000, 50, flip=0.1))


def raw_table(shared: Path, ours: bool) -> Call:
    X, y, _, loss, start = raw_tables(shared)["cancer"]
    return _minimise(ours, loss, jnp.asarray(start), (X, y))


def _model(ours: bool) -> object:
    return (
        vr.linear.Classifier() if ours else LogisticRegression(solver="newton-cholesky", tol=1e-8)
    )


def fit(shared: Path, ours: bool) -> Call:
    return functools.partial(_model(ours).fit, *load(shared, "w8a"))


def folds(shared: Path, ours: bool) -> Call:
    return functools.partial(cross_val_score, _model(ours), *load(shared, "w8a"), cv=5)


TASKS = {
    "the README's `solve`": readme,
    "`solve` on the cancer table": raw_table,
    "`fit` on w8a": fit,
    "five folds of w8a": folds,
}


def timed(task: Callable[[Path, bool], Call], shared: Path, ours: bool) -> tuple[float, float]:
    return race({"": task(shared, ours)}, 3)[""][:2]


def cached(task: Callable[[Path, bool], Call], shared: Path, folder: str) -> float:
    """Seconds for our first call, with JAX's disk cache in `folder`."""
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return race({"": task(shared, True)}, 1)[""].first


def leaves(count: int) -> float:
    """Seconds for a first `solve` with 400 parameters in so many arrays."""
    X, y = vr.datasets.make_separable(2000, 400, flip=0.1)
    loss = lambda p, batch: vr.losses.objective("logistic", 1e-3)(jnp.concatenate(p), batch)
    began = time.perf_counter()
    vr.solve(loss, np.split(np.zeros(400), count), (X, y))
    return time.perf_counter() - began


def main() -> None:
    shared = arguments(__doc__).shared
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    header("work", "first, s", "peer's first, s", "ratio", "cached, s", "warm, s", "peer's, s")
    for name, task in TASKS.items():
        runs = [[afresh(timed, task, shared, x) for x in (True, False)] for _ in range(REPEATS)]
        (first, warm), (their_first, their_warm) = np.median(runs, axis=0)
        with tempfile.TemporaryDirectory() as folder:
            _, from_disk = (afresh(cached, task, shared, folder) for _ in range(2))
        cold = (f"{x:.2f}" for x in (first, their_first, first / their_first, from_disk))
        row(name, *cold, f"{warm:.3f}", f"{their_warm:.3f}")
    one, many = np.median([[afresh(leaves, k) for k in (1, 200)] for _ in range(REPEATS)], axis=0)
    print(f"First `solve` with 1 and with 200 leaves: {one:.1f} s and {many:.1f} s")


if __name__ == "__main__":
    main()
