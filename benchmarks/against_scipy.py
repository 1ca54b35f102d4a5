"""Seconds to a right answer: default `solve` against the fastest of four of SciPy's solvers.

Each solver has a process of its own, with no disk cache, in float64. SciPy's get derivatives from
`jax.jit`, and are interrupted at the first loss within the gap. `solve` stops by its own rule.
"""

import contextlib
import functools
import os
import time
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import other_models
import scipy.optimize
from common import afresh, arguments, geometric_mean, header, row, shared_module, shared_problems

import optax_vr as vr

GAP = 1e-8
# The most parameters that each peer is tried on.
PEERS = {"trust-ncg": np.inf, "BFGS": 300, "trust-exact": 1000, "L-BFGS-B": np.inf}
LONGEST, HOPELESS = 60.0, 1.5  # a peer gets so many seconds, or this times the best first call's
OWN = {"league": other_models.league, "density": other_models.density}
Seconds = tuple[float, float]  # of the first call, and of the best later one


def entry(shared: Path, name: str) -> tuple[Callable[[], tuple], float | None]:
    """What makes the problem, and its least loss if that is known."""
    if name in OWN:
        return OWN[name], None
    if name.startswith("large "):
        return shared_module(shared, "large").LARGE[name.removeprefix("large ")]
    return shared_problems(shared).RACE[name][:2]


def problem(shared: Path, name: str) -> tuple:
    args = entry(shared, name)[0]()
    loss, start, data = args[0], *jax.block_until_ready(jax.device_put(args[1:]))
    return loss, start, data, float(jax.jit(loss)(start, data))  # which also starts up the compiler


def seconds(call: Callable[[], bool]) -> Seconds:
    found: list[float] = []
    while len(found) < 2 or (len(found) < 8 and sum(found[1:]) < 1):
        began = time.perf_counter()
        if not call():
            return np.inf, np.inf
        found.append(time.perf_counter() - began)
    return found[0], min(found[1:])


def ours(shared: Path, name: str) -> tuple[Seconds, float, float, int]:
    """Also the loss to reach, our passes and our inner loops."""
    loss, start, data, initial = problem(shared, name)
    results = []

    def call() -> bool:
        results[:] = [jax.block_until_ready(vr.solve(loss, start, data))]
        return results[0].status == vr.Status.CONVERGED

    times, (result,) = seconds(call), results
    least = entry(shared, name)[1]
    if least is None:
        least = float(vr.solve(loss, result.params, data, tol=0, max_outer=12).loss)
    target = least + GAP * (initial - least)
    times = times if result.loss <= target else (np.inf, np.inf)
    return times, target, float(result.passes), int(result.state.spent.inner_loops)


def peer(shared: Path, name: str, method: str, target: float, patience: float) -> Seconds:
    loss, start, data, _ = problem(shared, name)
    x, unravel = jax.flatten_util.ravel_pytree(start)
    if x.size > PEERS[method]:
        return np.inf, np.inf
    on_vector = lambda x, data: loss(unravel(x), data)
    evaluate = jax.jit(jax.value_and_grad(on_vector))
    bent = lambda x, data, v: jax.jvp(lambda x: jax.grad(on_vector)(x, data), (x,), (v,))[1]
    at_once = max(16, 2**21 // len(jax.tree.leaves(data)[0]))  # columns of the Hessian

    @jax.jit
    def hessian(x: jax.Array, data: tuple) -> jax.Array:
        column, identity = functools.partial(bent, x, data), jax.numpy.eye(x.size)
        if at_once >= x.size:
            return jax.vmap(column)(identity)
        return jax.lax.map(column, identity, batch_size=at_once)

    product, extra = jax.jit(bent), {"options": {"gtol": 0, "maxiter": 10**6}}
    if method == "L-BFGS-B":
        extra["options"] |= {"ftol": 0, "maxfun": 10**6}
    elif method == "trust-exact":
        extra["hess"] = lambda x: np.asarray(hessian(x, data))
    elif method == "trust-ncg":
        extra["hessp"] = lambda x, v: np.asarray(product(x, data, v))

    def call() -> bool:
        deadline, last = time.perf_counter() + patience, [np.inf]

        def function(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, grad = evaluate(x, data)
            last[0] = float(value)
            if last[0] <= target or time.perf_counter() > deadline:
                raise InterruptedError
            return last[0], np.asarray(grad)

        with contextlib.suppress(InterruptedError, ValueError, np.linalg.LinAlgError):
            scipy.optimize.minimize(function, np.asarray(x), method=method, jac=True, **extra)
        return last[0] <= target

    return seconds(call)


def peers(shared: Path, name: str, target: float, patience: float) -> dict[str, Seconds]:
    found = {}
    for method in PEERS:
        found[method] = afresh(peer, shared, name, method, target, patience)
        patience = min(patience, 1 + HOPELESS * found[method][0])
    return found


def main() -> None:
    args = arguments(__doc__, ("--problems", {"nargs": "+"}))
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    cells = ("ours, s", "fastest peer, s", "its time / ours")
    header(
        "problem", *(f"{x}: {y}" for x in ("first", "warm") for y in cells), "passes", "inner loops"
    )
    ratios = []
    for name in args.problems or [*shared_problems(args.shared).RACE, *OWN]:
        own, target, passes, loops = afresh(ours, args.shared, name)
        theirs = peers(args.shared, name, target, LONGEST)
        shown = []
        for k in (0, 1):
            best, method = min((times[k], method) for method, times in theirs.items())
            ratios.append(min(best, LONGEST) / own[k])
            shown += [f"{own[k]:.3g}", f"{method} {best:.3g}", f"{ratios[-1]:.2f}"]
        row(name, *shown, f"{passes:.0f}", loops)
    for label, some in (("First", ratios[::2]), ("Warm", ratios[1::2])):
        print(f"{label}: {geometric_mean(some):.2f}, from {min(some):.2f} to {max(some):.2f}")


if __name__ == "__main__":
    main()
