"""A gradient through `solve`: its error against closed forms and differences, and what it costs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import arguments, geometric_mean, header, load, race, raw_tables, row

import optax_vr as vr

STEP = 1e-4


def ridge(w: jax.Array, batch: tuple, l2: jax.Array) -> jax.Array:
    X, y, weights = batch
    return jnp.mean(weights * (X @ w[:-1] + w[-1] - y) ** 2) / 2 + l2 * w[:-1] @ w[:-1] / 2


def error(found: Any, wanted: Any) -> float:
    return float(np.linalg.norm(found - wanted) / np.linalg.norm(wanted))


def closed_forms(X: np.ndarray, y: np.ndarray) -> tuple[float, float]:
    """In the penalty, forwards; and of one prediction in the rows' weights, in reverse."""
    n, size = len(y), X.shape[1] + 1
    weights, A = np.random.default_rng(0).uniform(0.5, 2, n), np.c_[X, np.ones(n)]
    fit = lambda l2, weights: vr.solve(ridge, np.zeros(size), (X, y, weights), args=(l2,)).params
    penalised = np.r_[np.ones(size - 1), 0]
    Q, R = np.linalg.qr(np.r_[np.sqrt(weights / n)[:, None] * A, np.diag(penalised / n**0.5)])
    w = np.linalg.solve(R, Q[:n].T @ (np.sqrt(weights / n) * y))
    inverse = lambda v: np.linalg.solve(R, np.linalg.solve(R.T, v))
    in_weights = jax.grad(lambda weights: A[0] @ fit(1 / n, weights))(weights)
    return (
        error(jax.jacfwd(fit)(1 / n, weights), -inverse(penalised * w)),
        error(in_weights, -(A @ inverse(A[0])) * (A @ w - y) / n),
    )


def tuned(kind: str, start: np.ndarray, data: Any, n: int) -> dict[str, Callable[..., jax.Array]]:
    """The solution as a function of one number."""

    def loss(w: jax.Array, batch: tuple, l2: jax.Array) -> jax.Array:
        fit = vr.losses.BY_NAME[kind](batch[0] @ w[:-1] + w[-1], batch[1])
        return fit.mean() + l2 * jnp.sum(w[:-1] ** 2) / 2

    solve = lambda l2, **more: vr.solve(loss, start, data, args=(l2,), **more).params
    weights = np.r_[np.full_like(start[1:], 0.01 if len(start) < 1000 else 1e-4), start[:1]]
    bounds = np.r_[np.full_like(start[1:], 0.05), start[:1] + 1e6]
    box = lambda t: vr.auto_svrg(projection=vr.box(-t * bounds, t * bounds))
    return {
        "ridge": lambda t, **more: solve(t / n, **more),
        "lasso": lambda t, **more: solve(1 / n, l1=t * weights, **more),
        "box": lambda t, **more: solve(1 / n, method=box(t), **more),
    }


def costs(solution: Callable[..., jax.Array], *, jit: bool) -> float:
    """The gradient's time over the solve's, both warm."""
    score = lambda t: jnp.sum(solution(t)[:-1] ** 2)
    wrap = jax.jit if jit else lambda f: f
    value, gradient = wrap(score), wrap(jax.grad(score))
    assert np.isfinite(gradient(1.0))
    times = race({"solve": lambda: value(1.0), "gradient": lambda: gradient(1.0)}, 3)
    return times["gradient"].warm / times["solve"].warm


def differences(solution: Callable[..., jax.Array]) -> float:
    """Softmax's intercepts are left out: they are not determined."""
    exact = lambda t: solution(t, tol=0.0, max_outer=60)[:-1]
    wanted = (exact(1 + STEP) - exact(1 - STEP)) / (2 * STEP)
    found = jax.jacfwd(solution)(1.0)[:-1]
    return error(found, wanted)


def main() -> None:
    shared = arguments(__doc__).shared
    tables = raw_tables(shared)
    header("table", "ridge", "weighted", "scaled: ridge", "scaled: weighted")
    for name, (X, y, *_) in tables.items():
        scaled = (X - X.mean(axis=0)) / np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
        errors = (*closed_forms(X, np.float64(y)), *closed_forms(scaled, np.float64(y)))
        row(name, *(f"{x:.0e}" for x in errors))

    header("table", "tuned", "error", "gradient / solve", "the same under jit")
    ratios = []
    for name in ("cancer", "wine", "diabetes", "bikes", "flights", "easy", "news20"):
        if name == "news20":
            X, y = load(shared, name)
            kind, start = "logistic", np.zeros(X.shape[1] + 1)
        else:
            X, y, kind, _, start = tables[name]
            X = jax.device_put(X)
        for what, solution in tuned(kind, start, (X, y), len(y)).items():
            ratios.append(costs(solution, jit=False))
            jitted = f"{costs(solution, jit=True):.1f}" if what == "ridge" else ""
            row(name, what, f"{differences(solution):.0e}", f"{ratios[-1]:.1f}", jitted)
    print(f"\ngeometric mean {geometric_mean(ratios):.1f}, {min(ratios):.1f} to {max(ratios):.1f}")


if __name__ == "__main__":
    main()
