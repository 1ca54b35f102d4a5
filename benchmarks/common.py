"""Data, timing and tables for the benchmarks."""

import argparse
import csv
import functools
import importlib.util
import multiprocessing
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import optax_vr as vr

jax.config.update("jax_enable_x64", True)


def arguments(description: str | None, *extra: tuple[str, dict[str, Any]]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--shared",
        type=Path,
        default=Path(__file__).parents[2] / "shared",
        help="a folder with the LIBSVM files in data/ and the optima in reference/",
    )
    for flag, options in extra:
        parser.add_argument(flag, **options)
    parsed = parser.parse_args()
    print(f"jax {jax.__version__}, Python {platform.python_version()}, {jax.devices()}")
    return parsed


def dense_rows(count: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    X = rng.normal(size=(count, 200)) * np.logspace(0, -2, 200) @ rotation
    return X, np.sign(X @ rng.normal(size=200) + rng.logistic(size=len(X)))


def load(shared: Path, name: str, classes: bool = False) -> tuple[Any, np.ndarray]:
    """SciPy CSR rows, or an array for "dense"; labels of -1 and +1, or news20's `classes`."""
    if name == "dense":
        return dense_rows(200_000)
    if name == "news20":
        X, y = vr.datasets.load_libsvm(shared / "data" / "news20.bz2")
        norms = np.sqrt(np.asarray(X.multiply(X).sum(axis=1)))
        X = X.multiply(1 / np.where(norms > 0, norms, 1)).tocsr()
        return X, y if classes else np.where(y > 10, 1.0, -1.0)
    X, y = vr.datasets.load_libsvm(shared / "data" / name)
    return X, vr.datasets.signed_labels(y)


def dense_problem(shared: Path, name: str, loss: str = "logistic") -> tuple[Any, Any, Any]:
    """The loss, start and data for `solve`, on the device."""
    X, y = load(shared, name)
    data = jax.device_put((X if isinstance(X, np.ndarray) else X.toarray(), y))
    return vr.losses.objective(loss, 1 / len(y)), jax.numpy.zeros(X.shape[1]), data


@functools.cache
def shared_module(shared: Path, name: str) -> Any:
    spec = importlib.util.spec_from_file_location(f"shared_{name}", shared / f"{name}.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def shared_problems(shared: Path) -> Any:
    """The module that builds the raw tables and the models on real data."""
    return shared_module(shared, "problems")


@functools.cache
def raw_tables(shared: Path) -> dict[str, tuple]:
    """X, y and the loss's name; and for `solve` the loss, with a free intercept, and the start."""

    def table(X: np.ndarray, y: np.ndarray, kind: str) -> tuple:
        def loss(w: jax.Array, batch: tuple) -> jax.Array:
            fit = vr.losses.BY_NAME[kind](batch[0] @ w[:-1] + w[-1], batch[1])
            return fit.mean() + (w[:-1] ** 2).sum() / (2 * len(y))

        classes = (y.max() + 1,) * (kind == "multinomial")
        return X, y, kind, loss, np.zeros((X.shape[1] + 1, *classes))

    return {name: table(*make()) for name, make in shared_problems(shared).TABLES.items()}


def optima(shared: Path) -> list[dict[str, str]]:
    with open(shared / "reference" / "optima.csv") as file:
        return list(csv.DictReader(file))


class Timing(NamedTuple):
    first: float  # seconds, compiling included
    warm: float  # the best of the later calls
    result: Any


def race(
    calls: dict[str, Callable[[], Any]], repeats: int = 5, rest: float = 0.0
) -> dict[str, Timing]:
    """Times the calls in turns, so that a change in the machine's load falls on all alike.

    `rest` is a pause before each call, for the previous library's threads to stop spinning.
    """
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    results = {}
    for _ in range(1 + repeats):
        for name, call in calls.items():
            time.sleep(rest)
            began = time.perf_counter()
            results[name] = jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - began)
    return {k: Timing(s[0], min(s[1:]), results[k]) for k, s in seconds.items()}


def afresh(function: Callable[..., Any], *args: object) -> Any:
    """Calls it in a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *args).result()


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: Sequence[str]) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))
