"""Every transformation as a citizen of Optax and JAX."""

import functools
import gc
import itertools
import weakref

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax.training.train_state import TrainState
from problems import by_hand, classification, import_nnx, logistic

import optax_vr as vr
from optax_vr._solver.compiling import programs
from optax_vr._solver.storage import names

M = {"inner_steps": 3}
METHODS = {
    "adasvrg": (vr.adasvrg, M),
    "diagonal": (vr.adasvrg, M | {"variant": "diagonal", "termination": "adaptive"}),
    "full": (
        vr.adasvrg,
        M | {"variant": "full", "snapshot": "average", "projection": vr.ball(9.0)},
    ),
    "svrg": (vr.svrg, M | {"learning_rate": 0.1}),
    "loopless_svrg": (vr.loopless_svrg, M | {"learning_rate": 0.1}),
    "sarah": (vr.sarah, M | {"learning_rate": 0.1}),
    "svrg_bb": (vr.svrg_bb, M | {"learning_rate": 0.1}),
    "scale_by_svrg": (vr.scale_by_svrg, M),
    "multistage_adasvrg": (vr.multistage_adasvrg, {}),
    "hybrid_adasvrg": (vr.hybrid_adasvrg, M | {"switch_at": 4}),
    "armijo_adagrad": (vr.armijo_adagrad, M),
    "auto_svrg": (vr.auto_svrg, M),
}
every_method = pytest.mark.parametrize("name", METHODS)
DATA = classification(12, 3)
BATCH = jax.tree.map(lambda x: x[:4], DATA)


def make(name, wrap=lambda factory: factory, **changes):
    factory, options = METHODS[name]
    method = wrap(factory)(**options | changes)
    return optax.chain(method, optax.scale(-0.1)) if name == "scale_by_svrg" else method


def update(method, loss, params, state, **extra):
    value_fn, full = (lambda p: loss(p, BATCH)), (lambda p: loss(p, DATA))
    updates, state = method.update(
        jax.grad(value_fn)(params), state, params, value_fn=value_fn, full_value_fn=full, **extra
    )
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, params)
    return optax.apply_updates(params, updates), state


def mixed_loss(p, batch):
    """In float64, whatever the parameters are in."""
    p = optax.tree.cast(p, jnp.float64)
    return logistic(p["w"] + p["b"], batch) + jnp.sum(p["h"] ** 2) + jnp.sum(p["none"])


def mixed_params():
    return {
        "w": jnp.full(3, 0.5, jnp.float32),
        "b": jnp.array(0.1, jnp.float64),
        "h": jnp.ones((1, 2), jnp.bfloat16),
        "none": jnp.zeros((0, 2), jnp.float32),
        "absent": None,
    }


@every_method
def test_mixed_dtypes_donation_and_no_retrace(name):
    method, traces = make(name), []

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    def step(params, state):
        traces.append(1)
        return update(method, mixed_loss, params, state, an_unknown_keyword="ignored")

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(True),
    ):
        params = mixed_params()
        state = method.init(params)
        for _ in range(12):
            params, state = step(params, state)
    assert len(traces) == 1
    best = getattr(state, "snapshot", params)
    assert mixed_loss(best, DATA) < 0.7 * mixed_loss(mixed_params(), DATA)


@every_method
@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
def test_the_state_is_constant_and_at_least_float32(name, dtype):
    method, params = make(name), jnp.ones(3, dtype)
    loss = lambda p, batch: logistic(p.astype(jnp.float64), batch)
    step = lambda carry: update(method, loss, *carry)
    body = lambda carry, go: (jax.lax.cond(go, step, lambda c: c, carry), None)
    run = lambda: jax.lax.scan(body, (params, method.init(params)), jnp.array([True]))[0][1]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        state = jax.eval_shape(run)
        result = jax.eval_shape(lambda: vr.solve(loss, params, DATA, method))
    assert result.params.dtype == dtype
    for path, leaf in jax.tree.leaves_with_path(state):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            own = jax.tree_util.keystr(path).endswith(".snapshot")
            assert leaf.dtype == (dtype if own else jnp.promote_types(dtype, jnp.float32))


def five_steps(method):
    body = lambda carry, _: (update(method, logistic, *carry), None)
    return jax.lax.scan(body, (jnp.zeros(3), method.init(jnp.zeros(3))), length=5)[0]


@every_method
def test_inject_hyperparams_and_apply_if_finite_change_nothing(name):
    wrapped = optax.apply_if_finite(make(name, optax.inject_hyperparams), 3)
    plain, inner = jax.jit(lambda: (five_steps(make(name))[0], five_steps(wrapped)[0]))()
    np.testing.assert_allclose(inner, plain, atol=1e-9)
    assert np.abs(plain).max() > 0.01


@pytest.mark.parametrize(
    "name", [n for n in METHODS if n not in ("scale_by_svrg", "armijo_adagrad", "auto_svrg")]
)
def test_schedules_count_outer_loops(name):
    state = jax.jit(lambda: five_steps(make(name, learning_rate=lambda k: 0.1 / (1 + k)))[1])()
    if name == "svrg_bb":  # only the first loop is the schedule's
        assert state.loop.outer == 2 and state.loop.step_size != 0.05
    else:
        assert state.loop.step_size == pytest.approx(0.1 / state.loop.outer)


@every_method
def test_init_depends_on_its_argument_alone(name):
    method, params = make(name), {"a": jnp.ones(3), "b": jnp.ones(())}
    before = method.init(params)
    vr.solve(lambda p, _: p["a"] @ p["a"] + p["b"] ** 2, params, DATA, method, max_outer=0, tol=0)
    chex.assert_trees_all_equal(before, method.init(params), jax.jit(method.init)(params))


@every_method
def test_optax_finds_its_own_fields_by_name(name):
    search = optax.scale_by_backtracking_linesearch(3, store_grad=True)
    chain = optax.chain(make(name), optax.trace(0.5), optax.scale_by_adam(), search)
    state = chain.init(params := jnp.ones(3))
    assert optax.value_and_grad_from_state(lambda p: p @ p)(params, state=state)[0] == 3
    for field in ("value", "grad", "trace", "count", "mu", "learning_rate"):
        assert optax.tree.get(state, field) is not None
        assert optax.tree.get(state[0], field) is None


def test_no_field_of_any_state_hides_one_of_optaxs():
    fields = {field for kind in names.WORDS for field in kind._fields}
    assert not fields & {"value", "grad", "trace", "count", "learning_rate"}


@every_method
def test_map_params(name):
    method, params = make(name), {"a": jnp.ones(3), "b": jnp.ones(())}
    state = method.init(params)
    marked = optax.tree.map_params(method, lambda _: "param", state)
    assert jax.tree.structure(marked) == jax.tree.structure(state)
    for path, leaf in jax.tree.leaves_with_path(marked):
        assert isinstance(leaf, str) == isinstance(path[-1], jax.tree_util.DictKey)


@every_method
def test_degenerate_problems_give_a_zero_or_finite_step(name):
    method = make(name)

    @jax.jit
    def run(curvature, slope):
        loss = lambda p, _: curvature * jnp.sum((p - 1) ** 2) + slope * jnp.sum(p)
        body = lambda carry, _: (update(method, loss, *carry), None)
        return jax.lax.scan(body, (jnp.ones(3), method.init(jnp.ones(3))), length=9)[0]

    with jax.debug_nans(True):
        for curvature in (0.0, 1.0):  # flat; and at the optimum, with equal snapshots
            np.testing.assert_array_equal(run(curvature, 0.0)[0], 1)
        params, _ = run(0.0, 1.0)  # no curvature for any rule to divide by
    assert np.isfinite(params).all() and params.sum() < 3


@every_method
def test_complex_parameters_and_masking_are_refused(name):
    with pytest.raises(TypeError, match="complex"):
        make(name).init(jnp.ones(2, complex))
    params = {"a": jnp.ones(2), "b": jnp.ones(2)}
    masked = optax.masked(make(name), {"a": True, "b": False})
    parted = optax.partition({0: make(name), 1: optax.sgd(1.0)}, {"a": 0, "b": 1})
    for wrapped in (masked, parted):
        with pytest.raises(ValueError, match=r"optax.partition\(...\)\), or .* trainable="):
            wrapped.init(params)


@every_method
def test_nnx_and_equinox_models(name):
    """Traced only: the numbers are the next test's."""
    method = make(name)
    nnx = import_nnx()
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    graph, params = nnx.split(model)
    nnx_loss = lambda p, b: jnp.mean((nnx.merge(graph, p)(b[0])[:, 0] - b[1]) ** 2)
    arrays, rest = eqx.partition(eqx.nn.MLP(3, "scalar", 2, 1, key=jax.random.key(0)), eqx.is_array)
    eqx_loss = lambda p, b: jnp.mean((jax.vmap(eqx.combine(p, rest))(b[0]) - b[1]) ** 2)
    for loss, start in ((nnx_loss, params), (eqx_loss, arrays)):
        new, _ = jax.eval_shape(functools.partial(update, method, loss), start, method.init(start))
        chex.assert_trees_all_equal_shapes_and_dtypes(new, start)


def test_nnx_optimizer_and_equinox_solve_reach_the_optimum():
    design = np.c_[DATA[0], np.ones(12)]
    best = np.linalg.lstsq(design, DATA[1], rcond=None)[0]
    nnx = import_nnx()
    model = nnx.Linear(3, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, vr.svrg(0.05, inner_steps=3), wrt=nnx.Param)

    @nnx.jit
    def step(model, optimizer):
        graph, params = nnx.split(model)
        loss = lambda p, b: jnp.mean((nnx.merge(graph, p)(b[0])[:, 0] - b[1]) ** 2)
        value_fn = lambda p: loss(p, BATCH)
        full = lambda p: loss(p, DATA)
        optimizer.update(model, jax.grad(value_fn)(params), value_fn=value_fn, full_value_fn=full)

    for _ in range(900):
        step(model, optimizer)
    np.testing.assert_allclose(model.kernel[:, 0], best[:3], atol=1e-3)
    linear = eqx.nn.Linear(3, "scalar", key=jax.random.key(0))
    with jax.debug_nans(True):
        fitted = vr.solve(
            lambda m, b: jnp.mean((jax.vmap(m)(b[0]) - b[1]) ** 2), linear, DATA
        ).params
    np.testing.assert_allclose(fitted.weight[0], best[:3], atol=1e-6)


def test_partition_after_the_estimator():
    parts = optax.partition({0: optax.sgd(0.2), 1: optax.set_to_zero()}, {"w": 0, "b": 1})
    loss = lambda p, batch: logistic(p["w"] + p["b"], batch)
    result = vr.solve(
        loss, {"w": jnp.zeros(3), "b": 0.5}, DATA, optax.chain(vr.scale_by_svrg(), parts)
    )
    assert result.params["b"] == 0.5 and result.status == vr.Status.CONVERGED


def test_multisteps_is_refused_in_solve_and_its_alternative_is_exact():
    with pytest.raises(ValueError, match=r"MultiSteps.*raise batch_size"):
        vr.solve(logistic, np.zeros(3), DATA, optax.MultiSteps(vr.svrg(0.1), 2))
    batches = np.random.default_rng(0).integers(12, size=(8, 3))
    after = optax.chain(vr.scale_by_svrg(inner_steps=4), optax.MultiSteps(optax.sgd(0.1), 2))
    accumulated = by_hand(after, logistic, np.zeros(3), DATA, batches)[0][-1]
    # The first half of a loop's first large batch is replaced by the full gradient, as is all of it
    # in the reference: at the snapshot the two agree.
    large = by_hand(vr.svrg(0.1, inner_steps=2), logistic, np.zeros(3), DATA, batches.reshape(4, 6))
    np.testing.assert_allclose(accumulated, large[0][-1], atol=1e-12)


def test_apply_if_finite_after_the_estimator_catches_a_bad_snapshot():
    method = optax.chain(vr.scale_by_svrg(inner_steps=2), optax.apply_if_finite(optax.sgd(0.1), 5))
    p = jnp.ones(2)
    updates, state = method.update(p, method.init(p), p, value_fn=jnp.sum, full_grad=p * np.nan)
    assert not updates.any() and not state[1].last_finite


def test_train_state_gets_a_message_that_says_what_to_do():
    state = TrainState.create(
        apply_fn=None, params={"w": jnp.ones(2)}, tx=vr.svrg(0.1, inner_steps=2)
    )
    with pytest.raises(ValueError, match=r"value_fn is missing.*TrainState"):
        state.apply_gradients(grads=state.params)


@pytest.mark.parametrize("seed", range(3))
def test_the_estimators_are_unbiased(seed):
    """Over every minibatch of two rows: SVRG's at any point, and SARAH's over two steps."""
    data = jax.tree.map(jnp.asarray, classification(4, 3, seed))
    w, x, z = np.random.default_rng(seed).normal(size=(3, 3))
    pairs = jnp.array(list(itertools.product(range(4), repeat=4))).reshape(-1, 2, 2)

    def last_estimate(method, batches):
        gradient = jax.grad(logistic)(w, data)
        _, state = method.update(gradient, method.init(w), w, value_fn=jnp.sum, full_grad=gradient)
        for point, rows in zip((x, z), batches):
            value_fn = functools.partial(logistic, batch=(data[0][rows], data[1][rows]))
            move, state = method.update(jax.grad(value_fn)(point), state, point, value_fn=value_fn)
        return -move

    for method in (vr.svrg(1.0, inner_steps=9), vr.sarah(1.0, inner_steps=9)):
        estimates = jax.vmap(functools.partial(last_estimate, method))(pairs)
        assert estimates.std(axis=0).min() > 1e-3
        np.testing.assert_allclose(estimates.mean(axis=0), jax.grad(logistic)(z, data), atol=1e-13)


def test_fifty_fresh_losses_are_not_all_kept():
    """Traced only, which fills the same cache as compiling does."""
    kept = []
    for i in range(50):
        loss = lambda p, rows, i=i: jnp.mean((p - rows - i) ** 2)
        kept.append(weakref.ref(loss))
        jax.eval_shape(
            lambda loss=loss: vr.solve(loss, 0.0, jnp.arange(4.0), optax.sgd(0.1), tol=0)
        )
    gc.collect()
    assert sum(ref() is not None for ref in kept) <= programs._CACHED_OWNERS < 30
