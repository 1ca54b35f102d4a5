"""NeMoS's `GLM` on a million time bins: our solvers beside its SVRG and L-BFGS."""

import time
import warnings
from typing import Any

import jax
import nemos
import numpy as np
import scipy.signal
from common import arguments, header, row

import optax_vr as vr

BINS, GAP, RIDGE = 10**6, 1e-8, 1e-5
MOST = {"LBFGS": 512, "SVRG": 128, "AutoSVRG": 128, "AdaSVRG": 128}


def recording() -> tuple[np.ndarray, np.ndarray]:
    """A cell tuned to place, heading and speed, each of which drifts; about 0.1 spikes a bin."""
    rng = np.random.default_rng(0)
    drift = lambda: scipy.signal.lfilter([0.045], [1, -0.999], rng.normal(size=BINS))
    place, heading, speed = np.tanh(drift()), 4 * drift() % (2 * np.pi), np.abs(drift())
    splines, cyclic = nemos.basis.BSplineEval, nemos.basis.CyclicBSplineEval
    X = (splines(12) + cyclic(10) + splines(8)).compute_features(place, heading, speed)
    rate = -3 + 1.5 * np.exp(-20 * (place - 0.3) ** 2) + 0.7 * np.cos(heading) + 0.2 * speed
    return np.asarray(X), np.float64(rng.poisson(np.exp(rate)))


def main() -> None:
    arguments(__doc__)
    print("NeMoS", nemos.__version__)
    warnings.simplefilter("ignore")
    vr.register_with_nemos()
    X, y = recording()
    data = jax.device_put((X, y))

    def loss(coef: Any, intercept: Any) -> float:
        z = X @ np.asarray(coef) + np.asarray(intercept)
        return float(np.mean(np.exp(z) - y * z) + RIDGE / 2 * np.sum(np.square(coef)))

    def fit(solver: str, **options: Any) -> tuple[float, float]:
        model = nemos.glm.GLM(
            regularizer="Ridge",
            regularizer_strength=RIDGE,
            solver_name=solver,
            solver_kwargs=options,
        )
        began = time.perf_counter()
        jax.block_until_ready(model.fit(*data).coef_)
        return time.perf_counter() - began, loss(model.coef_, model.intercept_)

    first, least = fit("AutoSVRG")
    whole, start = min(fit("AutoSVRG")[0] for _ in range(3)), loss(0 * X[0], np.log(y.mean()))
    print(f"AutoSVRG to its own stop: {first:.1f} s at first, {whole:.2f} s later")
    gap = lambda value: (value - least) / (start - least)

    def to_gap(solver: str, **options: Any) -> None:
        """Each is stopped at the first iteration that is good enough, found by bisection."""
        run = lambda loops: fit(solver, maxiter=loops, tol=0.0, **options)
        low, high = 0, MOST[solver]
        reached = gap(run(high)[1])
        while reached <= GAP and high - low > max(1, high // 20):
            middle = (low + high) // 2
            low, high = (low, middle) if gap(run(middle)[1]) <= GAP else (middle, high)
        seconds = min(run(high)[0] for _ in range(3 if reached <= GAP else 1))
        jax.clear_caches()
        cold = f"{run(high)[0]:.1f}" if reached <= GAP else f"ends at {reached:.0e}"
        row(solver, options or "", high, f"{seconds:.2f}", cold)

    header("solver", "given", "iterations", "later fit, s", "first fit, s")
    for solver in ("AutoSVRG", "LBFGS", "AdaSVRG"):
        to_gap(solver)
    for step in (3.0, 10.0, 30.0):
        to_gap("SVRG", stepsize=step, batch_size=500)


if __name__ == "__main__":
    main()
