"""Seeded convex problems as people bring them, and their optima by Newton's method in NumPy."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.special

SHAPES = ((200, 4), (1000, 12), (2500, 40))
LOSSES = ("logistic", "squared", "huber", "squared_hinge", "poisson", "multinomial")
CLASSES = 3


class Problem(NamedTuple):
    """mean(loss(X @ w[:-1] + w[-1], y)) + l2 / 2 |w[:-1]|^2, with all numbers in X's dtype."""

    X: np.ndarray
    y: np.ndarray
    loss: str
    l2: float
    start: np.ndarray
    traits: tuple[str, ...]


def make(seed: int, shape: tuple[int, int], loss: str, dtype: type) -> Problem:
    rng, (n, d), traits = np.random.default_rng(seed), shape, []
    digits = 5 if dtype == np.float32 else 9  # that an offset or a near copy may take up

    def has(trait: str, chance: float) -> bool:
        traits.extend([trait] * (drawn := bool(rng.random() < chance)))
        return drawn

    Z = rng.normal(size=shape) + rng.choice([0, 0.5, 3]) * rng.normal(size=(n, 1))
    if has("heavy tails", 0.2):
        Z[:, 0] = rng.lognormal(0, 1.5, n)
    numeric = d
    if has(
        "rare levels", 0.4
    ):  # every level has a column, so with the intercept they are collinear
        levels = max(2, d // 2)
        chances, numeric = np.geomspace(1, 3 / n, levels), d - levels
        Z[:, numeric:] = np.eye(levels)[rng.choice(levels, n, p=chances / chances.sum())]
    z = (Z - Z.mean(axis=0)) @ rng.normal(size=(d, CLASSES))
    z *= rng.choice([0.1, 1, 3]) / z.std(axis=0)
    y = _targets(rng, z, loss, has("large targets", 0.3) * rng.uniform(0, 1), digits)

    X = Z.copy()
    if has("near copy", 0.25):  # what tells the two columns apart still predicts y
        X[:, 1] = X[:, 0] + 10 ** -rng.uniform(1, digits - 1) * X[:, 1]
    some = lambda: rng.random(numeric) < 0.4
    if has("offsets", 0.35):
        X[:, :numeric] += some() * 10 ** rng.uniform(0, digits, numeric)
    if has("scales", 0.5):
        X[:, :numeric] *= 10 ** (some() * rng.uniform(-4, 8, numeric))
    if has("exact copy", 0.15):
        X[:, numeric - 1] = 2 * X[:, 0]
    X = X.astype(dtype)
    l2 = float(dtype(rng.choice([0, 1e-3 / n, 1 / n, 1 / n, 0.1])))

    start = np.zeros((d + 1, CLASSES) if loss == "multinomial" else d + 1)
    problem = Problem(X, y if loss == "multinomial" else y.astype(dtype), loss, l2, start, ())
    if has("near start", 0.25):
        start = newton(problem)[0].clip(-1e30, 1e30) * (
            1 + 10 ** -rng.uniform(1, 6) * rng.normal(size=start.shape)
        )
    elif has("far start", 0.35):
        start = rng.normal(size=start.shape) * 10 ** rng.uniform(-1, 2)
    return problem._replace(start=start.astype(dtype), traits=tuple(traits))


def _targets(
    rng: np.random.Generator, z: np.ndarray, loss: str, size: float, digits: int
) -> np.ndarray:
    if loss == "multinomial":
        return np.argmax(z + rng.gumbel(size=z.shape), axis=1)
    z = z[:, 0]
    if loss == "poisson":
        return rng.poisson(np.exp(np.minimum(z / 2, 5) + 10 * size))
    if loss in ("logistic", "squared_hinge"):  # here the size makes one class rare
        return np.where(z + rng.logistic(size=len(z)) > 3 * size, 1, -1)
    noise = rng.choice([0, 0.01, 1, 1]) * rng.standard_t(4, len(z))
    return (z + noise + (size > 0) * 10 ** (size * (digits - 1))) * 10 ** rng.uniform(-2, 3)


def derivatives(
    loss: str, z: np.ndarray, y: np.ndarray, damping: float = 0
) -> tuple[np.ndarray, ...]:
    """Each row's loss, its slope, and a square root of its curvature, damped where it has none."""
    if loss == "multinomial":
        p, chosen = scipy.special.softmax(z, axis=1), np.eye(CLASSES)[y]
        root = np.sqrt(p)[:, :, None] * (np.eye(CLASSES) - p[:, None, :])
        return -(scipy.special.log_softmax(z, axis=1) * chosen).sum(axis=1), p - chosen, root
    z = z[:, 0]
    r = z - y
    if loss == "logistic":
        p = np.exp(-np.logaddexp(0, y * z))
        parts = np.logaddexp(0, -y * z), -y * p, p * (1 - p)
    elif loss == "squared":
        parts = r * r, 2 * r, np.full_like(r, 2)
    elif loss == "huber":
        far = np.maximum(abs(r), 1)
        parts = (
            np.where(far > 1, far - 0.5, r * r / 2),
            r / far,
            np.where(far > 1, damping / far, 1),
        )
    elif loss == "squared_hinge":
        short = np.maximum(1 - y * z, 0)
        parts = short**2, -2 * y * short, np.where(short > 0, 2, 1e-4 * damping)
    else:
        parts = np.exp(z) - y * z, np.exp(z) - y, np.exp(z)
    return parts[0], parts[1][:, None], np.sqrt(parts[2])[:, None, None]


def value(problem: Problem, w: np.ndarray) -> np.longdouble:
    """In extended precision, since large columns and the intercept cancel."""
    w = w.astype(np.longdouble).reshape(len(w), -1)
    with np.errstate(all="ignore"):
        rows = derivatives(problem.loss, problem.X @ w[:-1] + w[-1], problem.y)[0]
    return rows.mean() + problem.l2 / 2 * np.sum(w[:-1] ** 2)


def newton(problem: Problem) -> tuple[np.ndarray, np.longdouble]:
    """The minimiser and the least loss, by damped steps in an orthonormal basis of the columns."""
    X, (n, d), level = problem.X.astype(float), problem.X.shape, 0.0
    if problem.loss in ("squared", "huber"):  # large targets would round the loss
        level = float(np.median(problem.y))
        problem = problem._replace(y=problem.y.astype(float) - level)
    centred = X - X[0] - (X - X[0]).mean(axis=0)
    stacked = np.r_[centred / n**0.5, problem.l2**0.5 * np.eye(d)]
    scale = np.maximum(np.linalg.norm(stacked, axis=0), 1e-300)
    _, singular, rotation = np.linalg.svd(stacked / scale, full_matrices=False)
    kept = singular > 1e-13
    basis = rotation[kept].T / singular[kept] / scale[:, None]
    A, B = np.c_[centred @ basis, np.ones(n)], problem.l2**0.5 * np.c_[basis, np.zeros(d)]
    u = np.zeros((A.shape[1], problem.start[0].size))
    if problem.loss == "poisson":
        u[-1] = np.log(problem.y.mean())

    def total(u: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return derivatives(problem.loss, A @ u, problem.y)[0].mean() + np.sum((B @ u) ** 2) / 2

    dampings = itertools.cycle([1, 1e-2, 1e-4, 1e-8])
    failures = 0
    for damping in itertools.islice(dampings, 2000 if problem.loss == "huber" else 200):
        _, slope, root = derivatives(problem.loss, A @ u, problem.y, damping)
        grad = (A.T @ slope / n + B.T @ B @ u).ravel()
        half = np.einsum("ij,ikl->ikjl", A, root).reshape(-1, u.size)
        hessian = half.T @ half / n + np.kron(B.T @ B, np.eye(u.shape[1]))
        step, before = np.linalg.lstsq(hessian, grad, rcond=1e-15)[0].reshape(u.shape), total(u)
        for _ in range(60):
            if total(u - step) < before:
                break
            step /= 2
        failures = failures + 1 if total(u - step) >= before - 1e-16 * abs(before) else 0
        u = u - step if total(u - step) < before else u
        if failures == 4:
            break
    coef = basis @ u[:-1]
    w = np.r_[coef, level + u[-1:] - (X[0] + (X - X[0]).mean(axis=0)) @ coef].reshape(
        problem.start.shape
    )
    return w, np.longdouble(total(u))


def gap(problem: Problem, w: np.ndarray) -> float:
    """(f - f*) / (f_null - f*), where f_null is the least loss of an intercept alone."""
    alone = problem._replace(X=np.zeros((len(problem.y), 1)), start=problem.start[:2], l2=1.0)
    best, null = newton(problem)[1], newton(alone)[1]
    return float((value(problem, w) - best) / (null - best))
