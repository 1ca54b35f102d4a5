"""Seeded problems that are not convex, or no mean over rows, and a judge of their answers."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

Rng = np.random.Generator
Drawn = tuple[np.ndarray, tuple[np.ndarray, ...]]  # a start and the rows


class Family(NamedTuple):
    loss: Callable[[jax.Array, tuple], jax.Array]
    draw: Callable[[Rng], Drawn]
    strict: bool = False  # whether all its true minima are, so that a flat point is a plateau


def _squares(model: Callable) -> Callable:
    return lambda w, batch: jnp.mean((model(w, batch[0]) - batch[1]) ** 2)


def _noisy(rng: Rng, clean: np.ndarray) -> np.ndarray:
    return clean + rng.choice([0.01, 0.1, 0.3]) * clean.std() * rng.normal(size=clean.shape)


def _symmetric(rng: Rng, size: int) -> np.ndarray:
    return np.full(size, rng.choice([0, 0, 0.1, -1]))


def _factors(w: jax.Array, X: jax.Array) -> jax.Array:
    return X @ w[:8].reshape(4, 2) @ w[8:].reshape(2, 3)


def _network(w: jax.Array, X: jax.Array) -> jax.Array:
    return jnp.tanh(X @ w[:8].reshape(4, 2)) @ w[8:10] + w[10]


def _product(w: jax.Array, X: jax.Array) -> jax.Array:
    return X @ (w[:4] * w[4:8] * w[8])


def _layered(model: Callable, size: int) -> Family:
    def draw(rng: Rng) -> Drawn:
        X = rng.normal(size=(300, 4))
        return _symmetric(rng, size), (X, _noisy(rng, np.asarray(model(rng.normal(size=size), X))))

    return Family(_squares(model), draw)


def _mixture(w: jax.Array, batch: tuple) -> jax.Array:
    each = jax.scipy.stats.norm.logpdf(batch[0][:, None], w[:2], jnp.exp(w[2:4]))
    return -jax.nn.logsumexp(each + jax.nn.log_softmax(w[4:]), axis=1).mean()


def _two_groups(rng: Rng) -> Drawn:
    second = rng.random(400) < rng.uniform(0.2, 0.5)
    return _symmetric(rng, 6), (rng.normal(size=400) + second * rng.uniform(3, 8),)


def _curve(model: Callable, truth: Callable[[Rng], list], start: Callable[[Rng], list]) -> Family:
    def draw(rng: Rng) -> Drawn:
        t = np.sort(rng.uniform(0, 10, 60))
        return np.array(start(rng), float), (t, _noisy(rng, np.asarray(model(truth(rng), t))))

    return Family(_squares(model), draw, strict=True)


def _cox(w: jax.Array, batch: tuple) -> jax.Array:
    X, time, event = batch
    at_risk = jnp.where(time >= time[:, None], X @ w, -jnp.inf)
    return event @ (jax.nn.logsumexp(at_risk, 1) - X @ w) / event.sum()


def _survival(rng: Rng) -> Drawn:
    X, units = rng.normal(size=(150, 3)), 10 ** rng.uniform(-2, 2, 3)
    time = rng.exponential(np.exp(-X @ rng.normal(size=3) / 2))
    return np.zeros(3), (X * units, time, 1.0 * (rng.random(150) < rng.uniform(0.2, 1)))


def _regression(rng: Rng) -> Drawn:
    X, units = rng.normal(size=(1100, 4)), 10 ** rng.uniform(-2, 2, 4)
    weight = rng.lognormal(0, 2, 1100) * (rng.random(1100) < 0.5)
    return np.zeros(4), ((X + 3) * units, _noisy(rng, X @ rng.normal(size=4)), weight)


GROUPS, MEMBERS = 60, 8
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def _by_group(each: jax.Array, group: jax.Array) -> jax.Array:
    return jax.ops.segment_sum(each, group.astype(int), GROUPS)


def _random_intercept(w: jax.Array, batch: tuple) -> jax.Array:
    """A mixed logit, as a mean over groups."""
    X, y, group = batch
    z = (X @ w[:2])[:, None] + w[2] * _NODES.astype(w.dtype)
    each = _by_group((y > 0)[:, None] * z - jax.nn.softplus(z), group)
    return -jax.nn.logsumexp(each, axis=1, b=_WEIGHTS.astype(w.dtype)).mean()


def _random_slope(w: jax.Array, batch: tuple) -> jax.Array:
    """A linear mixed model, per row. While the spread w[3] is zero, it is a mean over rows."""
    X, y, group = batch
    residual, slope = (y - X @ w[:2]) * jnp.exp(-w[2]), w[3] * X[:, 1]
    share = 1 + _by_group(slope**2, group)
    tied = jnp.log(share) - _by_group(slope * residual, group) ** 2 / share
    return w[2] + (residual @ residual + tied.sum()) / (2 * len(y))


def _latent_classes(w: jax.Array, batch: tuple) -> jax.Array:
    """Each group follows one of two regressions."""
    X, y, group = batch
    each = _by_group(-((y[:, None] - X @ w[:4].reshape(2, 2)) ** 2) / 2, group)
    return -jax.nn.logsumexp(each + jax.nn.log_softmax(w[4:]), axis=1).sum() / len(y)


def _grouped(size: int, symmetric: bool = False) -> Callable[[Rng], Drawn]:
    def draw(rng: Rng) -> Drawn:
        group = np.repeat(np.arange(GROUPS), MEMBERS)
        X = np.c_[np.ones(len(group)), rng.normal(size=len(group))]
        own = rng.normal(size=2) + rng.uniform(0.5, 1.2) * rng.normal(size=(GROUPS, 2))
        y = (X * own[group]).sum(axis=1) + rng.normal(size=len(group))
        return _symmetric(rng, size) * symmetric, (X, y, group)

    return draw


def _negative_binomial(w: jax.Array, batch: tuple) -> jax.Array:
    z, size, count = batch[0] @ w[1:], jnp.exp(w[0]), batch[1]
    ways = jax.scipy.special.gammaln(count + size) - jax.scipy.special.gammaln(size)
    ways -= jax.scipy.special.gammaln(count + 1)
    return -(ways + count * z + size * w[0] - (count + size) * jnp.logaddexp(z, w[0])).mean()


def _student(w: jax.Array, batch: tuple) -> jax.Array:
    residual = (batch[1] - batch[0] @ w[1:]) * jnp.exp(-w[0])
    return w[0] + 2.5 * jnp.log1p(residual**2 / 4).mean()


def _rare_levels(targets: Callable[[Rng, np.ndarray], np.ndarray]) -> Callable[[Rng], Drawn]:
    """A bootstrap's resample. Two of the levels had one row each, and now have none or copies."""

    def draw(rng: Rng) -> Drawn:
        level = np.r_[8, 9, rng.integers(8, size=1498)]
        X = np.c_[np.ones(1500), np.eye(10)[level, 1:], rng.normal(size=(1500, 2))]
        y = targets(rng, X @ rng.normal(size=12) / 3 + rng.uniform(0, 3))
        rows = rng.integers(1500, size=1500)
        return np.zeros(13), (X[rows], y[rows])

    return draw


FAMILIES = {
    "factors": _layered(_factors, 14),
    "network": _layered(_network, 11),
    "triple product": _layered(_product, 9),
    "mixture": Family(_mixture, _two_groups),
    "peak": _curve(
        lambda w, t: w[0] * jnp.exp(-(((t - w[1]) / w[2]) ** 2)),
        lambda rng: rng.uniform([1, 3, 0.7], [9, 7, 2]),
        lambda rng: [1, rng.choice([5, 12, 20, 100]), rng.choice([0.1, 1])],
    ),
    "growth": _curve(
        lambda w, t: w[0] * jax.nn.sigmoid(w[1] * t - w[2]),
        lambda rng: rng.uniform([1, 0.8, 3], [99, 1.5, 6]),
        lambda rng: [1, rng.choice([1, 30, 1000]), rng.choice([1, -50, -1000])],
    ),
    "decays": _curve(
        lambda w, t: w[0] * jnp.exp(-w[1] * t) + w[2] * jnp.exp(-w[3] * t),
        lambda rng: rng.uniform([1, 0.05, 1, 1], [5, 0.2, 5, 3]),
        lambda rng: [1, rate := rng.choice([0.1, 1, 1e4]), 1, rate],
    ),
    "Cox": Family(_cox, _survival),
    "weighted mean": Family(lambda w, b: b[2] @ (b[0] @ w - b[1]) ** 2 / b[2].sum(), _regression),
    "sum": Family(lambda w, b: jnp.sum(jnp.logaddexp(0, (b[0] @ w - b[1]) ** 2)), _regression),
    "random intercept": Family(_random_intercept, _grouped(3)),
    "random slope": Family(_random_slope, _grouped(4)),
    "latent classes": Family(_latent_classes, _grouped(6, symmetric=True)),
    "rare levels, counts": Family(
        _negative_binomial,
        _rare_levels(lambda rng, z: rng.negative_binomial(2, 2 / (2 + np.exp(z)))),
    ),
    "rare levels, Student": Family(
        _student, _rare_levels(lambda rng, z: z + rng.standard_t(4, len(z)))
    ),
}


@functools.cache
def _derivatives(name: str) -> tuple[Callable, Callable]:
    loss = FAMILIES[name].loss
    return jax.jit(jax.value_and_grad(loss)), jax.jit(jax.hessian(loss))


def gap(name: str, w: np.ndarray, start: np.ndarray, rows: tuple) -> float:
    """What SciPy's trust-region Newton method gains from close by, over the fall from the start.

    It is 1 on a plateau: where the Hessian is singular, in a family whose minima are strict.
    """
    with jax.enable_x64(True), np.errstate(all="ignore"):
        w, start, rows = jax.tree.map(np.float64, (w, start, rows))
        both, hessian = _derivatives(name)
        value, size = float(both(w, rows)[0]), np.abs(w) + 1e-3 * (np.abs(w).max() or 1)
        bends = np.linalg.eigvalsh(np.nan_to_num(hessian(w, rows) * np.outer(size, size)))
        if not np.isfinite(value) or (FAMILIES[name].strict and abs(bends).min() < 1e-9 * value):
            return 1.0
        nudges = 1e-4 * np.random.default_rng(0).normal(size=len(w)) * np.array([[1], [-1]])

        def scaled(u: np.ndarray) -> tuple[float, np.ndarray]:
            f, g = both(w + size * u, rows)
            return np.fmin(f, 1e300), np.nan_to_num(g * size, posinf=0, neginf=0)

        def bent(u: np.ndarray) -> np.ndarray:
            found = hessian(w + size * u, rows) * np.outer(size, size)
            return np.clip(np.nan_to_num(found), -1e99, 1e99)

        def lowest(nudge: np.ndarray) -> float:
            options = {"gtol": 1e-13, "maxiter": 40, "initial_trust_radius": 1e-2}
            run = functools.partial(scipy.optimize.minimize, scaled, nudge, jac=True, hess=bent)
            try:
                return run(method="trust-exact", options=options).fun
            except UnboundLocalError:  # SciPy's, where no factorisation of a subproblem succeeds
                return run(method="trust-ncg", options=options).fun

        least = min(map(lowest, nudges))
        fall = max(min(float(both(x, rows)[0]) for x in (start, 0 * start + 1e-9)), value) - least
        return max(value - least, 0) / max(fall, abs(least), 1e-300)
