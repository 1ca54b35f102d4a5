"""Streaming, memory, growth with the rows, and a sweep on two CPU devices. Linux only.

Each measurement runs in a fresh process, so that its memory and devices are its own.
"""

import functools
import multiprocessing
import re
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from common import arguments, dense_problem, load, race

import optax_vr as vr

ROWS, COLUMNS = 2_600_000, 200  # 4.2 GB
DENSE = [(100_000, 60), (1_000_000, 60), (100_000, 600), (5000, 1000), (5000, 10_000)]
LOOK_UP = [(100_000, 100_000), (1_000_000, 100_000), (100_000, 1_000_000)]
LOOK_UP += [(100_000, 400_000), (100_000, 4_000_000)]


def megabytes(field: str) -> float:
    status = Path("/proc/self/status").read_text()
    return int(re.findall(rf"{field}:\s+(\d+)", status)[0]) / 1024


def with_peak(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the most anonymous memory seen while waiting for it."""
    seen, done = [megabytes("RssAnon")], threading.Event()

    def watch() -> None:
        while not done.wait(0.002):
            seen.append(megabytes("RssAnon"))

    threading.Thread(target=watch, daemon=True).start()
    try:
        return call(), max(seen)
    finally:
        done.set()


def write_rows(folder: Path) -> None:
    rng, y = np.random.default_rng(0), np.empty(ROWS)
    X, w = (
        np.lib.format.open_memmap(folder / "X.npy", "w+", float, (ROWS, COLUMNS)),
        rng.normal(size=COLUMNS),
    )
    for first in range(0, ROWS, 50_000):
        part = X[first : first + 50_000] = rng.uniform(-0.2, 0.2, (50_000, COLUMNS))
        y[first : first + 50_000] = np.sign(part @ w + rng.logistic(size=50_000))
    X.flush()
    np.save(folder / "y.npy", y)


def mapped_problem(folder: Path) -> tuple[Any, ...]:
    data = np.load(folder / "X.npy", mmap_mode="r"), np.load(folder / "y.npy")
    return vr.losses.objective("logistic", 1 / ROWS), np.zeros(COLUMNS), data


def stream(folder: Path, as_batches: bool) -> None:
    loss, start, (X, y) = mapped_problem(folder)
    batches = lambda: ((X[i : i + 4096], y[i : i + 4096]) for i in range(0, ROWS, 4096))
    began = time.perf_counter()
    result, peak = with_peak(
        lambda: vr.solve(loss, start, batches if as_batches else (X, y), tol=1e-7)
    )
    kind, seconds = "batches" if as_batches else "mapped", time.perf_counter() - began
    print(
        f"{X.nbytes / 1e9:.1f} GB {kind}: {result}; {seconds:.0f} s, peak anonymous {peak:.0f} MB"
    )


def mapped_against_memory(folder: Path) -> None:
    loss, start, (X, y) = mapped_problem(folder)
    run = functools.partial(vr.solve, loss, start, max_outer=2, tol=0)
    held = jax.device_put((np.array(X), y))
    times = race({"mapped": lambda: run((X, y)), "memory": lambda: run(held)}, 1)
    a, b = (t.warm for t in times.values())
    print(f"two outer loops: mapped {a:.1f} s, in memory {b:.1f} s, ratio {a / b:.2f}")


def news20(shared: Path, loss: str) -> None:
    X, y = load(shared, "news20", classes=loss == "multinomial")
    began = time.perf_counter()
    result, seconds = vr.linear.fit(X, y, loss=loss), time.perf_counter() - began
    print(f"news20, {loss}: {result}; {seconds:.0f} s, peak resident {megabytes('VmHWM'):.0f} MB")


def growth(n: int) -> None:
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((n, 2000), density=0.01, format="csr", rng=rng)
    y = np.sign(X @ rng.normal(size=2000) + rng.logistic(size=n))
    before = megabytes("RssAnon")
    times, peak = with_peak(lambda: race({"": lambda: vr.linear.fit(X, y)}, 2)[""])
    print(f"sparse fit, {n} rows: {times.warm:.2f} s, {peak - before:.0f} MB beyond the data")


def default_growth(n: int, d: int, look_up: bool) -> None:
    """Twelve loops of `solve` on dense columns of unlike sizes, or on effects of unlike popularity.

    Both call for a preconditioner at every size. An easy problem's plain steps would cost less.
    """
    rng = np.random.default_rng(0)
    if look_up:
        truth, X = rng.normal(size=d), (d ** rng.uniform(size=(n, 8))).astype(int)
    else:
        units = np.geomspace(0.01, 100, d)
        X = (rng.normal(size=(n, d)) + rng.normal(1, size=(n, 1))) * units
        truth = rng.normal(size=d) / units / d**0.5
    predict = lambda w, X: w[X].sum(axis=1) if look_up else X @ w
    data = jax.device_put((X, np.sign(predict(truth, X) + rng.logistic(size=n))))
    by_row = vr.losses.logistic if look_up else vr.losses.squared
    loss = lambda w, b: by_row(predict(w, b[0]), b[1]).mean() + w @ w / (2 * n)
    run = lambda: vr.solve(loss, np.zeros(d), data, max_outer=12)
    times, peak = with_peak(lambda: race({"": run}, 1)[""])
    gradient = functools.partial(jax.jit(jax.value_and_grad(loss)), jax.device_put(truth), data)
    bare = race({"": gradient}, 5)[""].warm
    print(
        f"solve, {n} rows, {d} {'effects' if look_up else 'columns'}: "
        f"{1e3 * times.warm / times.result.passes:.1f} ms a pass, "
        f"{times.result.passes:.0f} passes, {peak:.0f} MB at the peak; "
        f"a bare gradient {1e3 * bare:.1f} ms"
    )


def sweep_growth(shared: Path, steps: int) -> None:
    problem, before = dense_problem(shared, "mushrooms"), megabytes("RssAnon")
    run = lambda: vr.sweep(*problem, vr.svrg, np.geomspace(0.01, 1, steps), max_outer=2, tol=0)
    print(f"sweep of {5 * steps} runs: {with_peak(run)[1] - before:.0f} MB at the peak")


def devices(shared: Path) -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    for name in ("mushrooms", "w8a"):
        problem = dense_problem(shared, name)
        run = functools.partial(vr.sweep, *problem, vr.svrg, batch_size=64, max_outer=5, tol=0)
        times = race({"one": functools.partial(run, devices=jax.devices()[:1]), "two": run}, 2)
        a, b = (t.warm for t in times.values())
        print(f"6 by 5 sweep, {name}: one device {a:.2f} s, two {b:.2f} s, speed-up {a / b:.2f}")


def main() -> None:
    shared = arguments(__doc__).shared
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for function, *args in [
            (devices, shared),
            *[(sweep_growth, shared, steps) for steps in (2, 20, 200)],
            (news20, shared, "logistic"),
            (news20, shared, "multinomial"),
            (growth, 100_000),
            (growth, 1_000_000),
            *[(default_growth, n, d, False) for n, d in DENSE],
            *[(default_growth, n, d, True) for n, d in LOOK_UP],
            (write_rows, folder),
            (stream, folder, False),
            (stream, folder, True),
            (mapped_against_memory, folder),
        ]:
            process = multiprocessing.get_context("spawn").Process(target=function, args=args)
            process.start()
            process.join()
            if process.exitcode:
                raise SystemExit(f"{function.__name__} failed")


if __name__ == "__main__":
    main()
