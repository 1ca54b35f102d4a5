"""Problems and helpers that the tests share."""

import contextlib
import csv
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import shared_loss

import optax_vr as vr
from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.utils import random

ROOT = Path(__file__).parents[2]
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the real data sets, in ../shared, are absent"
)
L2 = 0.05
logistic = vr.losses.objective("logistic", L2)


def classification(n=48, d=5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, d)) * np.linspace(0.5, 2, d)
    return X, np.sign(X @ rng.normal(size=d) + 2 * rng.logistic(size=n))


def newton(loss, start, data):
    """The minimiser by damped Newton steps, independent of the library's methods."""
    flat, unravel = jax.flatten_util.ravel_pytree(start)
    f = jax.jit(lambda w, data: loss(unravel(w), data))
    derivatives = jax.jit(lambda w, data: (jax.grad(f)(w, data), jax.hessian(f)(w, data)))
    w = np.asarray(flat)
    for _ in range(60):
        grad, hessian = map(np.asarray, derivatives(w, data))
        s = 1 / np.sqrt(np.diag(hessian))
        step = s * np.linalg.lstsq(s * hessian * s[:, None], s * grad, rcond=None)[0]
        while not f(w - step, data) <= f(w, data) + 1e-15 * abs(f(w, data)):
            step = step / 2
        w = w - step
    return unravel(w), float(f(w, data))


def solver_batches(n, batch_size, sampling="shuffle", seed=0):
    """`(loop, step) -> rows`, as `solve` draws them. A probe counts as a loop."""
    objective = FiniteSum(None, None, n, batch_size, sampling)
    steps = objective.steps_per_draw

    @functools.cache
    def block(loop, index):
        return np.asarray(
            objective.draw_steps(random.fold(random.key_data(seed), loop), index)[0].rows
        )

    return lambda loop, step: block(loop, step // steps)[step % steps]


def by_hand(method, loss, params, data, batches, route="full_value_fn"):
    """Updates once per batch, as a user would, and returns the iterates and the last state."""

    @jax.jit
    def step(params, state, rows, full_grad):
        value_fn = lambda p: loss(p, jax.tree.map(lambda x: jnp.asarray(x)[rows], data))
        full = {"full_value_fn": lambda p: loss(p, data)} if full_grad is None else {}
        updates, state = method.update(
            jax.grad(value_fn)(params),
            state,
            params,
            value_fn=value_fn,
            full_grad=full_grad,
            **full,
        )
        return optax.apply_updates(params, updates), state

    gradient = jax.jit(jax.grad(loss))
    state, iterates, full_grad = method.init(params), [], None
    if route == "full_grad":
        full_grad = jax.tree.map(jnp.zeros_like, params)
    for rows in batches:
        if route == "full_grad" and vr.needs_full_grad(state):
            full_grad = gradient(params, data)
        params, state = step(params, state, rows, full_grad)
        iterates.append(params)
    return iterates, state


@contextlib.contextmanager
def compilations():
    """Notes what is compiled."""
    seen = []

    def note(event, *_, **__):
        if "backend_compile" in event:
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def counted(loss, sizes):
    """`loss`, noting in `sizes` the rows of each evaluation that really runs."""

    def noting(params, batch):
        leaf = jax.tree.leaves(batch)[0]
        rows = leaf.shape[0]
        # Under a `vmap` over groups of rows, the argument makes it run once for each.
        jax.debug.callback(lambda _: sizes.append(rows), leaf[0])
        return loss(params, batch)

    return noting


@functools.cache
def real(name):
    X, y = vr.datasets.load_libsvm(SHARED / "data" / name)
    return X, vr.datasets.signed_labels(y)


def real_problem(name, loss):
    X, y = real(name)
    return shared_loss.objective(loss, 1 / len(y)), np.zeros(X.shape[1]), (X.toarray(), y)


def reference(name):
    with open(SHARED / "reference" / name) as file:
        return list(csv.DictReader(file))


@functools.cache
def authors(data, loss):
    rows = reference("authors_code.csv")
    return {row["method"]: row for row in rows if (row["data"], row["loss"]) == (data, loss)}


_rng = np.random.default_rng(0)
_X = _rng.normal(size=(200, 3)) + 0.5
RIDGE_DATA = _X, _X @ [1.0, -2.0, 0.5] + 3 + _rng.normal(size=200)
RIDGE_START = {"w": np.zeros(3), "b": np.array(0.5)}


def squares(p, batch):
    return jnp.mean((batch[0] @ p["w"] + p["b"] - batch[1]) ** 2)


def ridge(decay=0.0, frozen=False):
    """(w, b) where the gradient of `squares` plus `decay` times them is zero; or with b fixed."""
    X, y = RIDGE_DATA
    A, target = (X, y - 0.5) if frozen else (np.c_[X, np.ones(len(y))], y)
    found = np.linalg.solve(A.T @ A + decay * len(y) / 2 * np.eye(A.shape[1]), A.T @ target)
    return np.r_[found, 0.5] if frozen else found


def import_nnx():
    """It reads private names of JAX, so it may not import on a JAX that is newer than Flax."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
