"""The default method with bounds against SciPy, and with the group lasso."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from common import arguments, dense_problem, geometric_mean, header, optima, race, raw_tables, row

import optax_vr as vr

BINDING = 0.7  # the box holds this share of the free solution's entries
GAP = 1e-8
GROUP, WEIGHT = 3, 0.02  # neighbours in a group, and the weight of its norm


class Comparison(NamedTuple):
    result: vr.Result
    gap: float  # to SciPy's loss, as a share of it
    same_bounds: bool  # exactly the entries that SciPy has on a bound are on it
    on_bounds: int


def compared(result: vr.Result, loss: Any, data: Any, best: np.ndarray) -> Comparison:
    ours, least = np.asarray(result.params), float(loss(best, data))
    gap = float(loss(ours, data)) / least - 1
    return Comparison(result, gap, np.array_equal(ours == 0, best == 0), int(np.sum(ours == 0)))


def squares(w: jax.Array, batch: tuple) -> jax.Array:
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def non_negative(X: np.ndarray, y: np.ndarray) -> Comparison:
    data = (X, np.float64(y))
    result = vr.solve(squares, np.zeros(X.shape[1]), data, vr.auto_svrg(projection=vr.box(0)))
    return compared(result, squares, data, scipy.optimize.nnls(*data, maxiter=10**5)[0])


def bounded_logistic(X: np.ndarray, y: np.ndarray) -> Comparison:
    """No coefficient is positive. SciPy gets columns of one size, without which it stops short."""
    data, upper = (np.c_[X, np.ones(len(y))], y), np.r_[np.zeros(X.shape[1]), np.inf]
    loss, units = vr.losses.objective("logistic", 1 / len(y)), np.abs(data[0]).max(axis=0)
    both = jax.jit(jax.value_and_grad(lambda z: loss(z / units, data)))
    options = {"ftol": 0, "gtol": 1e-13, "maxiter": 10**5, "maxfun": 10**5, "maxcor": 50}
    start, bounds = np.zeros(len(upper)), scipy.optimize.Bounds(-np.inf, upper)
    best = scipy.optimize.minimize(both, start, jac=True, bounds=bounds, options=options).x
    result = vr.solve(loss, start, data, vr.auto_svrg(projection=vr.box(upper=upper)))
    return compared(result, loss, data, best / units)


def on_tables(tables: dict[str, tuple]) -> None:
    header("table", "problem", "status", "passes", "gap to SciPy", "zeros", "the same as SciPy's")
    for name, (X, y, kind, *_) in tables.items():
        for check in [non_negative] + [bounded_logistic] * (kind == "logistic"):
            result, gap, same, zeros = check(X, y)
            cells = (result.status.name, f"{result.passes:.0f}", f"{gap:.0e}", zeros, same)
            row(name, check.__name__, *cells)


def norms(x: Any) -> np.ndarray:
    return np.sqrt(np.bincount(np.arange(np.size(x)) // GROUP, np.ravel(x) ** 2))


def violation(w: jax.Array, grad: jax.Array) -> float:
    """The largest distance, over the groups, from zero to the subdifferential."""
    units = np.ravel(w) / np.repeat(np.maximum(norms(w), 1e-300), GROUP)[: w.size]
    slopes = norms(np.ravel(grad) + WEIGHT * units)
    return np.where(norms(w) > 0, slopes, slopes - WEIGHT).max()


def group_lasso(tables: dict[str, tuple]) -> None:
    header("table", "status", "passes", "groups at zero", "worst violation", "with tol=1e-6")
    for name, (X, y, _, loss, start) in tables.items():
        groups = np.arange(start.size) // GROUP
        penalty = vr.group_lasso(WEIGHT, groups.reshape(start.shape))
        runs = [vr.solve(loss, start, (X, y), penalty=penalty, tol=tol) for tol in (None, 1e-6)]
        worst = [f"{violation(run.params, jax.grad(loss)(run.params, (X, y))):.0e}" for run in runs]
        zero = f"{np.sum(norms(runs[0].params) == 0)} of {groups[-1] + 1}"
        row(name, runs[0].status.name, f"{runs[0].passes:.0f}", zero, *worst)


def against_lbfgsb(name: str, kind: str, loss: Any, start: Any, data: Any) -> float:
    bound = float(np.quantile(np.abs(vr.solve(loss, start, data).params), BINDING))
    both, seen = jax.jit(jax.value_and_grad(loss)), []

    def noting(w: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(w, data)
        seen.append(float(value))
        return float(value), np.asarray(grad)

    def theirs(most: int) -> None:
        options = {"ftol": 0, "gtol": 0, "maxiter": most, "maxfun": most}
        box = scipy.optimize.Bounds(-bound, bound)
        scipy.optimize.minimize(noting, np.asarray(start), jac=True, bounds=box, options=options)

    method = vr.auto_svrg(projection=vr.box(-bound, bound))
    runs = [vr.solve(loss, start, data, method, key=seed) for seed in range(5)]
    theirs(5000)
    least = min(*seen, *(float(run.loss) for run in runs))
    reached = lambda losses: np.flatnonzero(np.array(losses) - least <= GAP * (seen[0] - least))
    ours = np.median([run.history.passes[reached(run.history.loss)[0]] for run in runs])
    passes = [*reached(seen), len(seen) - 1][0] + 1
    calls = {"ours": lambda: vr.solve(loss, start, data, method), "scipy": lambda: theirs(passes)}
    times = race(calls, 2, rest=0.2)
    speed = times["scipy"].warm / times["ours"].warm
    row(name, kind, f"{ours:.0f}", passes, f"{passes / ours:.1f}", f"{speed:.1f}")
    return passes / ours


def main() -> None:
    shared = arguments(__doc__).shared
    on_tables(raw_tables(shared))
    group_lasso(raw_tables(shared))
    header("data", "loss", "passes", "L-BFGS-B's", "ratio", "its time / ours, warm")
    problems = dict.fromkeys((x["data"], x["loss"]) for x in optima(shared))
    ratios = [against_lbfgsb(*x, *dense_problem(shared, *x)) for x in problems if x[0] != "news20"]
    print(f"\ngeometric mean {geometric_mean(ratios):.1f}, {min(ratios):.1f} to {max(ratios):.1f}")


if __name__ == "__main__":
    main()
