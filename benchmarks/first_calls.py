"""The first call in a fresh process, and the next, each beside a peer."""

import functools
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from common import arguments, dense_rows, header, load, race, raw_tables, row
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_score

import optax_vr as vr

REPEATS = 3  # processes; the median counts
SIZES = {"dense": (200_000, 400_000, 800_000), "w8a": (250_000, 500_000, 1_000_000)}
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


def fewer_rows(shared: Path) -> float:
    """The first fit without 2% of the rows, over a warm one with all."""
    X, y = load(shared, "w8a")
    warm, kept = race({"": lambda: vr.linear.fit(X, y)}, 3)[""].warm, np.arange(len(y)) % 50 > 0
    X, y, began = X[kept], y[kept], time.perf_counter()
    vr.linear.fit(X, y)
    return (time.perf_counter() - began) / warm


def one_fit(shared: Path, kind: str, rows: int, ours: bool) -> float:
    """Seconds for a single fit on dense rows, or on w8a's drawn again and again."""
    if kind == "dense":
        X, y = dense_rows(rows)
    else:
        X, y = load(shared, kind)
        drawn = np.random.default_rng(0).integers(len(y), size=rows)
        X, y = X[drawn], y[drawn]
    began = time.perf_counter()
    _model(ours).fit(X, y)
    return time.perf_counter() - began


def afresh(function: Callable, *args: object) -> object:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *args).result()


def main() -> None:
    shared = arguments(__doc__).shared
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    header("work", "first, s", "peer's first, s", "ratio", "cached, s", "warm, s", "peer's, s")
    for name, task in TASKS.items():
        runs = [[afresh(timed, task, shared, x) for x in (True, False)] for _ in range(REPEATS)]
        (first, warm), (their_first, their_warm) = np.median(runs, axis=0)
        with tempfile.TemporaryDirectory() as folder:
            _, from_disk = (afresh(cached, task, shared, folder) for _ in range(2))
        cold = (f"{x:.1f}" for x in (first, their_first, first / their_first, from_disk))
        row(name, *cold, f"{warm:.3f}", f"{their_warm:.3f}")
    ratios = sorted(afresh(fewer_rows, shared) for _ in range(REPEATS))
    print("`fit` on 2% fewer rows, over a warm one:", *(f"{x:.2f}" for x in ratios))
    header("data", "rows", "first `fit`, s", "peer, s", "ratio")
    for kind, sizes in SIZES.items():
        for rows in sizes:
            once = functools.partial(afresh, one_fit, shared, kind, rows)
            ours, theirs = np.median([[once(True), once(False)] for _ in range(REPEATS)], axis=0)
            row(kind, f"{rows:,}", *(f"{x:.1f}" for x in (ours, theirs, ours / theirs)))


if __name__ == "__main__":
    main()
