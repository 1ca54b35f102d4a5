"""The user's functions are never altered and never stale, and their numbers compile nothing."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import compilations

import optax_vr as vr

ROWS = np.arange(1.0, 17.0) / 8.5  # of mean 1
START = np.zeros(2)
settings = types.SimpleNamespace(value=0.0, array=np.zeros(2))


def fitted(p, rows):
    return jnp.mean((p - rows[:, None]) ** 2, axis=0).sum()


def one_step(loss, method=None):
    """The loss at the start and the point after one full gradient step."""
    method = method or vr.svrg(0.25, inner_steps=1)
    result = vr.solve(loss, START + 0.5, ROWS, method, max_outer=1, tol=0)
    return result.history.loss[0], result.params


def assert_as_jax(loss):
    value, grad = jax.jit(jax.value_and_grad(lambda *args: loss(*args)))(START + 0.5, ROWS)
    first, params = one_step(loss)
    np.testing.assert_allclose([first, *params], [value, *(0.5 - 0.25 * grad)], rtol=1e-13)


class Model:
    def loss(self, p, rows):
        return fitted(p, rows) + settings.value * p @ p

    __call__ = loss

    def __eq__(self, other):
        return True

    def __hash__(self):
        return 0


def in_a_derivative(custom):
    def loss(p, rows):
        value, identity = settings.value, custom(lambda x: x)
        if custom is jax.custom_jvp:
            identity.defjvps(lambda t, *_: value * t)
        else:
            identity.defvjp(lambda x: (x, None), lambda _, t: (value * t,))
        return fitted(identity(p), rows)

    return loss


# Each reads the settings. The first kind holds them as operands, so a change compiles nothing.
LIFTED = {
    "bound method": Model().loss,
    "callable object": Model(),
    "partial": functools.partial(lambda p, r, s: fitted(p, r) + s.value * p[0], s=settings),
    "array changed in place": lambda p, r: fitted(p, r) + settings.array @ jax.nn.relu(p),
    "device array": lambda p, r: fitted(p, r) + jax.nn.softplus(p).sum() * settings.device,
}
KEYED = {
    "branch": lambda p, r: fitted(p, r) + (p[0] if settings.value > 1.5 else p[1]),
    "index": lambda p, r: fitted(p, r) + p[int(settings.value) % 2],
    "exponent": lambda p, r: fitted(p, r) + jnp.sum(p**settings.value),
    "over the batch size": lambda p, r: fitted(p, r) + settings.value / len(r) * p[0],
    "on all rows only": lambda p, r: fitted(p, r) + (settings.value if len(r) > 9 else 1.0) * p[0],
    "inside a loop": lambda p, r: jax.lax.fori_loop(
        0, 2, lambda _, total: total + settings.value * p[0], fitted(p, r)
    ),
    "inside jit": lambda p, r: jax.jit(lambda p: settings.array.copy() @ p)(p) + fitted(p, r),
    "custom_jvp": in_a_derivative(jax.custom_jvp),
    "custom_vjp": in_a_derivative(jax.custom_vjp),
}


def change(value):
    settings.value, settings.array[:], settings.device = value, value, jax.device_put(value)


@pytest.mark.parametrize("name", LIFTED | KEYED)
def test_a_loss_is_read_anew_at_every_call(name):
    loss = (LIFTED | KEYED)[name]
    change(1.25)
    assert_as_jax(loss)
    with compilations() as seen:
        change(2.0 if name in LIFTED else 1.25)
        one_step(loss)
    assert not seen
    change(2.0)
    assert_as_jax(loss)


@pytest.mark.parametrize("bind", [functools.partial, jax.tree_util.Partial])
def test_bound_arguments_arrive_as_they_were_given(bind):
    def loss(p, rows, to, mask, scale):
        assert type(mask) is np.ndarray and type(scale) is float
        pull = jnp.array(list(to.values())) @ p + jnp.sum(p[mask] ** 2)
        return fitted(p, rows) + (pull if scale > 0 else 0)

    assert_as_jax(bind(loss, to={"z": 1.0, "a": 2.0}, mask=np.array([True, False]), scale=1.0))


def test_constants_that_differ_on_a_third_shape():
    def loss(p, rows):
        penalty = settings.value * p @ p
        return fitted(p, rows) + (0.5 * penalty * 2.0 if len(rows) == 4 else penalty)

    for value in (1.0, 3.0):
        change(value)
        result = vr.solve(loss, START, ROWS, vr.svrg(0.1), chunk_size=4, tol=1e-12)
        np.testing.assert_allclose(result.params, 1 / (1 + value))


def test_a_loss_may_close_over_tracers():
    def run(l2):
        loss = lambda p, rows: fitted(p, rows) + l2 * p @ p
        return vr.solve(loss, START, ROWS, vr.svrg(0.1), tol=1e-12).params[0]

    for wrap in (jax.vmap, lambda f: jax.jit(jax.vmap(f))):
        for l2 in (np.array([0.0, 1.0]), np.array([2.0, 3.0])):
            np.testing.assert_allclose(wrap(run)(l2), 1 / (1 + l2))


OWN_STEP = optax.stateless(lambda g, _: -settings.value * g)
SCHEDULED = vr.svrg(lambda k: settings.value / (1 + k), inner_steps=1)
ESTIMATE = vr.scale_by_svrg(inner_steps=1)
# Each moves from 0.5 by the value, as the gradient there is -1.
METHODS = {
    "new step size": lambda: vr.svrg(settings.value, inner_steps=1),
    "schedule": lambda: SCHEDULED,
    "schedule in a chain": lambda: optax.chain(SCHEDULED),
    "new chain": lambda: optax.chain(ESTIMATE, optax.sgd(settings.value)),
    "new step size in a chain": lambda: optax.chain(vr.svrg(settings.value, inner_steps=1)),
    "own transform": lambda: optax.chain(ESTIMATE, OWN_STEP),
    "injected": lambda: optax.inject_hyperparams(vr.svrg)(settings.value, inner_steps=1),
    "projection": lambda: vr.svrg(
        9.0, inner_steps=1, projection=lambda p: jnp.minimum(p, 0.5 + settings.value)
    ),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_method_is_read_anew_and_compiles_once(name):
    for value in (0.1, 0.3):
        change(value)
        with compilations() as seen:
            params = one_step(fitted, METHODS[name]())[1]
        np.testing.assert_allclose(params, 0.5 + value)
    assert not seen


def test_a_sweep_reads_its_factory_anew():
    make = lambda step: vr.svrg(step * settings.value, inner_steps=1)
    for value in (1.0, 2.0):
        change(value)
        with compilations() as seen:
            runs = vr.sweep(fitted, START + 0.5, ROWS, make, [0.1], seeds=1, max_outer=1, tol=0)
        np.testing.assert_allclose(runs.params, 0.5 + 0.1 * value)
    assert not seen


def test_a_second_call_traces_once_and_still_sees_a_change():
    centre, rows = [1.0], []

    def loss(w, batch):
        rows.append(len(batch))
        return jnp.mean((w - batch - centre[0]) ** 2)

    solve = lambda: vr.solve(loss, 0.0, np.zeros(100), vr.svrg(0.25), tol=1e-9).params
    assert solve() == pytest.approx(1)
    rows.clear()
    assert solve() == pytest.approx(1) and rows == [100]
    centre[0] = 2.0
    assert solve() == pytest.approx(2)


ODD_FEATURES = {
    "a column changed in place": lambda X: jnp.abs(X).at[:, 0].apply(jnp.log1p),
    "unsorted dimensions": lambda X: jax.lax.broadcast_in_dim(
        X.reshape(-1, 2, 2), (len(X), 2, 2), (0, 2, 1)
    ).reshape(-1, 4),
    "integer division by zero": lambda X: X + jax.lax.div(jnp.int32(3), (2 * X).astype(jnp.int32)),
}


@pytest.mark.parametrize("name", ODD_FEATURES)
def test_a_loss_means_what_it_means_to_jax(name):
    rng, features = np.random.default_rng(0), ODD_FEATURES[name]
    rows, target = rng.normal(size=(90, 4)), rng.normal(size=90)
    squares = lambda w, batch: jnp.mean((features(batch[0]) @ w - batch[1]) ** 2)
    result = vr.solve(squares, np.zeros(4), (rows, target))
    best = np.linalg.lstsq(features(jnp.asarray(rows)), target, rcond=None)[0]
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params, best, atol=1e-6)
