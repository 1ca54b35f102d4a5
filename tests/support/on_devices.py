"""Programs for two CPU devices, which `test_devices.py` runs in processes of their own."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding

import optax_vr as vr

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
MESH, SPLIT, SHARED = Mesh(np.array(jax.devices()), ("d",)), jax.P("d"), jax.P()
rng = np.random.default_rng(0)
X = rng.normal(size=(64, 3)) + np.linspace(0, 2, 64)[:, None]  # The two shares differ.
Y = X @ [1.0, -2.0, 0.5] + rng.normal(size=64)
START, STEPS = np.full(3, 0.1), 12
PICKS = rng.integers(32, size=(STEPS, 4))  # from each share
METHODS = {
    "auto_svrg": vr.auto_svrg(),
    "adasvrg": vr.adasvrg(),
    "distance, adaptive": vr.adasvrg("distance", termination="adaptive", variant="diagonal"),
    "svrg": vr.svrg(0.02, projection=vr.ball(1.0)),
    "loopless_svrg": vr.loopless_svrg(0.02),
    "sarah": vr.sarah(0.02),
    "svrg_bb": vr.svrg_bb(0.02),
    "multistage": vr.multistage_adasvrg(0.1, epsilon=0.1),
    "hybrid": vr.hybrid_adasvrg(switch_at=3),
    "armijo_adagrad": vr.armijo_adagrad(),
    "saga": vr.saga(0.02, blocks=4),
    "mars": optax.chain(vr.scale_by_mars(exact=True), optax.adam(0.1)),
    "line search": optax.chain(
        vr.scale_by_svrg(), optax.sgd(1.0), optax.scale_by_backtracking_linesearch(9)
    ),
    "adam": optax.adam(0.1),
}
close = functools.partial(np.testing.assert_allclose, rtol=1e-8, atol=1e-10)


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


def trained(optimizer, data, picks=PICKS, start=START, **options):
    step = vr.train_step(loss, optimizer, **options)

    def once(carry, numbered):
        batch = jax.tree.map(lambda x: x[numbered[1]], data)
        *carry, value = step(*carry, batch, data, block=numbered[0] % 4)
        return tuple(carry), value

    first = (jnp.asarray(start), optimizer.init(start))
    (w, _), values = jax.lax.scan(once, first, (np.arange(STEPS), picks))
    return jnp.append(w, values)


def shares(tree):
    return jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[1:]), tree)


def each_device(function, out=SPLIT, **options):
    """Its argument is split by rows."""
    return jax.jit(jax.shard_map(function, mesh=MESH, in_specs=SPLIT, out_specs=out, **options))


def shared_steps():
    for name, optimizer in METHODS.items():
        joined = jax.jit(functools.partial(trained, optimizer))((X, Y), np.c_[PICKS, 32 + PICKS])
        train = functools.partial(trained, optimizer, axis_name="d")
        first, second = jax.pmap(train, "d")(shares((X, Y)))
        np.testing.assert_array_equal(first, second, name)
        close(first, joined, err_msg=name)
        if name in ("auto_svrg", "adasvrg", "saga", "line search", "adam"):
            close(each_device(train, SHARED)((X, Y)), joined, err_msg=name)


def by_hand(optimizer, data, picks=PICKS, gradient=jax.grad, start=START, **keywords):
    def once(carry, rows):
        (w, state), batch = carry, jax.tree.map(lambda x: x[rows], data)
        given = {"value_fn": lambda w: loss(w, batch), "full_value_fn": lambda w: loss(w, data)}
        grads = gradient(given["value_fn"])(w)
        move, state = optimizer.update(grads, state, w, **given, **keywords)
        return (w + move, state), None

    return jax.lax.scan(once, (jnp.asarray(start), optimizer.init(start)), picks)[0][0]


def averaged_gradient(function):
    return lambda w: jax.lax.pmean(jax.grad(function)(w), "d")


def shared_updates():
    """In a checked `shard_map`, `jax.grad` gives the sum over the devices."""
    search = optax.scale_by_backtracking_linesearch(9)
    chain = optax.chain(vr.scale_by_svrg(inner_steps=4), optax.sgd(1.0), search)
    for optimizer in (vr.adasvrg(inner_steps=4), vr.with_linesearch_support(chain)):
        joined = by_hand(optimizer, (jnp.asarray(X), jnp.asarray(Y)), np.c_[PICKS, 32 + PICKS])
        train = functools.partial(by_hand, optimizer, axis_name="d")
        close(each_device(train, SHARED)((X, Y)), joined)
        usual = functools.partial(train, gradient=averaged_gradient)
        close(jax.pmap(usual, "d")(shares((X, Y))), [joined] * 2)
    forgotten = functools.partial(by_hand, vr.svrg(0.1, inner_steps=4), gradient=averaged_gradient)
    with pytest.raises(ValueError, match="axis_name='d'"):
        jax.pmap(forgotten, "d")(shares((X, Y)))
    with pytest.raises(ValueError, match="axis_name='d'"):
        each_device(forgotten)((X, Y))


def a_problem_for_each_device():
    halves = [jax.device_put((X[rows], Y[rows])) for rows in (slice(32), slice(32, None))]

    def own_start():
        return jax.lax.pcast(jnp.asarray(START), "d", to="varying")

    def compare(function, **options):
        alone = [jax.jit(functools.partial(function, start=START))(half) for half in halves]
        found = each_device(lambda data: function(data, start=own_start())[None], **options)
        close(found((X, Y)), alone, rtol=1e-6)

    for name in ("auto_svrg", "saga", "mars", "line search"):
        compare(functools.partial(trained, METHODS[name]))
    compare(functools.partial(by_hand, vr.adasvrg(inner_steps=4)))
    exact = [np.linalg.lstsq(*half)[0] for half in halves]
    found = each_device(lambda data: vr.solve(loss, START, data).params[None])((X, Y))
    np.testing.assert_allclose(found, exact, atol=1e-6)
    options = {"seeds": 1, "tol": 1e-9, "batch_size": 4, "max_outer": 400}
    swept = each_device(
        lambda data: vr.sweep(loss, START, data, vr.svrg, [0.03], **options).params[0]
    )
    np.testing.assert_allclose(swept((X, Y)), exact, atol=1e-6)


def arrays_from_outside():
    """An earlier step on the mesh leaves such replicated arrays, and users close over them."""
    start, data = jax.device_put((START, (X, Y)), NamedSharding(MESH, SHARED))
    halves = [np.linalg.lstsq(X[rows], Y[rows])[0] for rows in (slice(32), slice(32, None))]
    whole = 2 * [np.linalg.lstsq(X, Y)[0]]
    options = {"seeds": 1, "tol": 1e-9, "batch_size": 4, "max_outer": 400}

    def one_start(rows):
        return vr.solve(loss, start, rows, tol=1e-9).params[None]

    def many_starts(rows):
        return vr.solve(loss, rows[0][0], data, tol=1e-9).params[None]

    def swept(rows):
        return vr.sweep(loss, rows[0][0], data, vr.svrg, [0.03], **options).params[0]

    for function, exact in ((one_start, halves), (many_starts, whole), (swept, whole)):
        np.testing.assert_allclose(each_device(function)((X, Y)), exact, atol=1e-6)

    def first_step(rows, start, data, optimizer):
        step = vr.train_step(loss, optimizer)
        return step(start, optimizer.init(start), rows, data, block=0)[0][None]

    for name in ("auto_svrg", "adasvrg", "saga"):
        given, plain = (
            each_device(functools.partial(first_step, start=x, data=y, optimizer=METHODS[name]))
            for x, y in ((start, data), (jnp.asarray(START), jax.device_put((X, Y))))
        )
        close(given((X, Y)), plain((X, Y)), rtol=1e-9)


def work_stays_with_the_data():
    first, second = jax.devices()
    seen, exact = set(), np.linalg.solve(X.T @ X / 64 + 0.5 * np.eye(3), X.T @ Y / 64)
    call = vr._solver.compiling.programs.Program.__call__

    def noting(*args, **options):
        found = call(*args, **options)
        seen.update(*(x.devices() for x in jax.tree.leaves(found)))
        return found

    vr._solver.compiling.programs.Program.__call__ = noting
    weights = jax.device_put(np.full(3, 0.5), first)

    def ridge(w, batch):
        return loss(w, batch) + weights @ w**2

    there = jax.device_put((X, Y), second)
    for start, data in ((START, there), (jax.device_put(START, second), (X, Y))):
        result = vr.solve(ridge, start, data)
        assert result.params.committed and (result.params + 1).devices() == {second}
        np.testing.assert_allclose(result.params, exact, atol=1e-6)
    with jax.default_device(second):
        assert vr.solve(ridge, START, (X, Y), vr.adasvrg()).params.devices() == {second}
    sweep = functools.partial(vr.sweep, ridge, START, method=vr.svrg, step_sizes=[0.02, 0.03])
    sweep(data=there)
    assert seen == {second}
    seen.clear()
    sweep(data=there, devices=[first])
    assert seen == {first}
    np.testing.assert_allclose(sweep(data=(X, Y), batch_size=4).params[1, 0], exact, atol=1e-5)
    sharded = jax.device_put((X, Y), NamedSharding(MESH, SPLIT))
    np.testing.assert_allclose(vr.solve(ridge, START, sharded).params, exact, atol=1e-6)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
