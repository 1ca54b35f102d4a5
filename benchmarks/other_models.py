"""Convex models that are not linear ones, on raw columns. The default method was not built on them.

Each function gives the first three arguments of `solve`.
"""

import jax
import jax.numpy as jnp
import numpy as np


def _columns(rng: np.random.Generator, n: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Correlated Gaussian columns, and the same in units from 0.1 to 1,000 with offsets."""
    Z = rng.normal(size=(n, d)) + rng.normal(size=(n, 1))
    return Z, (Z + rng.uniform(0, 20, d)) * 10 ** rng.uniform(-1, 3, d)


def choices() -> tuple:
    """A conditional logit: each of 20,000 shoppers takes one of 6 offers, by 12 attributes."""
    rng, n = np.random.default_rng(0), 20_000
    Z, X = (x.reshape(n, 6, 12) for x in _columns(rng, 6 * n, 12))
    taken = np.argmax(Z @ rng.normal(size=12) / 2 + rng.normal(size=6) + rng.gumbel(size=(n, 6)), 1)

    def loss(p: dict, batch: tuple) -> jax.Array:
        utility = batch[0] @ p["taste"] + p["brand"]
        return -jnp.take_along_axis(jax.nn.log_softmax(utility), batch[1][:, None], 1).mean()

    return loss, {"taste": np.zeros(12), "brand": np.zeros(6)}, (X, taken)


def censored() -> tuple:
    """Tobit regression in Olsen's convex form. Its domain ends where the precision is zero."""
    rng, n = np.random.default_rng(1), 30_000
    Z, X = _columns(rng, n, 25)
    y = np.maximum(300 * (Z @ rng.normal(size=25) / 5 + rng.normal(size=n)), 0)

    def loss(p: dict, batch: tuple) -> jax.Array:
        z = batch[0] @ p["coef"] + p["intercept"]
        seen = (p["precision"] * batch[1] - z) ** 2 / 2 - jnp.log(p["precision"])
        return jnp.where(batch[1] > 0, seen, -jax.scipy.stats.norm.logcdf(-z)).mean()

    return loss, {"coef": np.zeros(25), "intercept": 0.0, "precision": 1.0}, (X, y)


def density() -> tuple:
    """A smooth log-density on a 48 by 48 grid, from 50,000 points, read by interpolation."""
    rng, side = np.random.default_rng(2), 48
    centres = rng.uniform(10, 38, (5, 2))
    points = np.clip(
        centres[rng.integers(5, size=50_000)] + 4 * rng.normal(size=(50_000, 2)), 0, 47
    )

    def loss(field: jax.Array, points: jax.Array) -> jax.Array:
        heights = jax.scipy.ndimage.map_coordinates(field, list(points.T), order=1, mode="nearest")
        roughness = sum(jnp.sum(jnp.diff(field, 2, axis) ** 2) for axis in (0, 1))
        return jax.nn.logsumexp(field) - heights.mean() + 1e-3 * roughness

    return loss, np.zeros((side, side)), points


def league() -> tuple:
    """Bradley and Terry's strengths of 1,000 players, from two million games between near ranks."""
    rng, n, d = np.random.default_rng(3), 2_000_000, 1000
    home = rng.integers(d, size=n, dtype=np.int32)
    away = np.clip(home + rng.integers(-40, 41, n, dtype=np.int32), 0, d - 1)
    truth = np.linspace(-10, 10, d) + rng.normal(size=d) / 2
    y = np.sign(truth[home] - truth[away] + rng.logistic(size=n))
    loss = lambda w, b: jax.nn.softplus(b[2] * (w[b[1]] - w[b[0]])).mean() + w @ w / (100 * n)
    return loss, np.zeros(d), (home, away, y)


MODELS = {"choices": choices, "censored": censored, "density": density}
