"""SVRG with a coefficient, and MARS, against plain NumPy readings of their formulas."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import by_hand, classification, counted, solver_batches

import optax_vr as vr

X, Y = DATA = tuple(x / 2 for x in classification(24, 3))
BATCHES = np.random.default_rng(0).integers(24, size=(11, 4))
START, RATE, EPOCH = np.array([0.5, -0.5, 1.0]), 0.05, 4


def loss(w, batch):
    return jnp.mean((batch[0] @ w.astype(batch[0].dtype) - batch[1]) ** 2)


def gradient(w, rows=slice(None)):
    return 2 * X[rows].T @ (X[rows] @ w - Y[rows]) / len(Y[rows])


def alpha_svrg(coefficient, batches=BATCHES):
    x = START
    for t, rows in enumerate(batches):
        if t % EPOCH == 0:
            w = x
        x = x - RATE * (gradient(x, rows) - coefficient(t) * (gradient(w, rows) - gradient(w)))
    return x


def mars(gamma, b1, exact, batches=BATCHES):
    x, before, last, clipped = START, START, None, []
    for rows in batches:
        g = gradient(x, rows)
        previous = gradient(before, rows) if exact else g if last is None else last
        c = g + gamma * b1 / (1 - b1) * (g - previous)
        clipped.append(np.linalg.norm(c) > 1)
        x, before, last = x - 4 * RATE * c / max(np.linalg.norm(c), 1), x, g
    assert any(clipped) and not all(clipped)
    return x


def with_svrg(coefficient, wrap=lambda x: x):
    estimator = wrap(vr.scale_by_svrg)(inner_steps=EPOCH, coefficient=coefficient)
    return optax.chain(estimator, optax.sgd(RATE))


def with_mars(gamma, wrap=lambda x: x, *, exact):
    return optax.chain(wrap(vr.scale_by_mars)(gamma, 0.9, exact=exact), optax.sgd(4 * RATE))


FALLING = optax.linear_schedule(0.75, 0.0, 8)
KINDS = {
    "coefficient": (with_svrg, lambda c: alpha_svrg(lambda _: c)),
    "mars": (functools.partial(with_mars, exact=False), lambda c: mars(c, 0.9, False)),
    "exact mars": (functools.partial(with_mars, exact=True), lambda c: mars(c, 0.9, True)),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


def scanned(optimizer, start=START):
    step = vr.train_step(loss, optimizer)
    body = lambda carry, batch: (step(*carry, batch, DATA)[:2], None)
    return jax.lax.scan(body, (start, optimizer.init(start)), (X[BATCHES], Y[BATCHES]))[0][0]


@every_kind
def test_under_jit_vmap_and_inject_hyperparams(kind):
    make, reference = KINDS[kind]
    values = np.array([0.0, 0.1, 0.25])
    wanted = list(map(reference, values))
    np.testing.assert_allclose(by_hand(make(0.1), loss, START, DATA, BATCHES)[0][-1], wanted[1])
    for wrap in (lambda x: x, optax.inject_hyperparams):
        found = jax.jit(jax.vmap(lambda value, wrap=wrap: scanned(make(value, wrap))))(values)
        np.testing.assert_allclose(found, wanted, rtol=1e-12)


@every_kind
def test_in_bfloat16(kind):
    make, reference = KINDS[kind]
    with jax.numpy_dtype_promotion("strict"):
        found = scanned(make(0.1), jnp.asarray(START, jnp.bfloat16))
    assert found.dtype == jnp.bfloat16
    np.testing.assert_allclose(found.astype(float), reference(0.1), atol=0.03)


def test_a_schedule_counts_updates():
    for wrap in (lambda x: x, optax.inject_hyperparams):
        wanted = alpha_svrg(lambda t: 0.75 * max(1 - t / 8, 0))
        np.testing.assert_allclose(scanned(with_svrg(FALLING, wrap)), wanted, rtol=1e-6)


def test_a_coefficient_of_one_is_svrg_to_the_last_bit():
    plain = scanned(optax.chain(vr.scale_by_svrg(inner_steps=EPOCH), optax.sgd(RATE)))
    np.testing.assert_allclose(plain, alpha_svrg(lambda _: 1), rtol=1e-12)
    np.testing.assert_array_equal(scanned(with_svrg(1.0)), plain)


def test_the_coefficient_in_solve():
    rows = solver_batches(24, 6)
    batches = [rows(loop, step) for loop in range(3) for step in (3, 0, 1, 2)]
    result = vr.solve(loss, START, DATA, with_svrg(0.5), batch_size=6, max_outer=3, tol=0)
    np.testing.assert_allclose(result.params, alpha_svrg(lambda _: 0.5, batches), rtol=1e-12)


@pytest.mark.parametrize("exact", [False, True])
def test_mars_in_solve_and_sweep(exact):
    rows, sizes = solver_batches(24, 4), []
    batches = [rows(loop, step) for loop in range(2) for step in range(6)]
    options = {"batch_size": 4, "max_outer": 2, "tol": 0}
    result = vr.solve(counted(loss, sizes), START, DATA, with_mars(0.1, exact=exact), **options)
    np.testing.assert_allclose(result.params, mars(0.1, 0.9, exact, batches), rtol=1e-12)
    assert result.passes == pytest.approx(sizes.count(4) / 6) == 2 + 2 * exact
    make = functools.partial(with_mars, exact=exact)
    runs = vr.sweep(loss, START, DATA, make, [0.0, 0.1], seeds=1, **options)
    np.testing.assert_allclose(runs.params[1, 0], result.params, rtol=1e-12)


def test_bad_arguments():
    for make, words in [
        (lambda: vr.scale_by_mars(b1=1.0), "b1 must be below 1"),
        (lambda: vr.scale_by_mars(gamma=-1.0), "gamma must be finite and not negative"),
        (lambda: vr.scale_by_svrg(coefficient="half"), "coefficient must be a number"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            make()
    exact = vr.scale_by_mars(exact=True)
    with pytest.raises(ValueError, match="value_fn"):
        exact.update(START, exact.init(START), START)
