"""`train_step`, and Flax's modules with dropout and BatchNorm."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import RIDGE_DATA, RIDGE_START, by_hand, import_nnx, ridge, squares

import optax_vr as vr
from optax_vr.flax import TrainState

X, Y = RIDGE_DATA
ROWS = np.random.default_rng(0).integers(200, size=(600, 10))
FREEZE = optax.transforms.freeze({"w": False, "b": True})


def trained(optimizer, rows=ROWS, data=RIDGE_DATA):
    step = vr.train_step(squares, optimizer)

    def body(carry, batch):
        *carry, value = step(*carry, batch, data)
        return tuple(carry), value

    start = jax.tree.map(jnp.asarray, RIDGE_START)
    (params, state), values = jax.lax.scan(body, (start, optimizer.init(start)), (X[rows], Y[rows]))
    return np.r_[params["w"], params["b"]], state, values


@pytest.mark.parametrize(
    "make",
    [
        lambda **m: vr.adasvrg(termination="adaptive", **m),
        lambda **m: vr.hybrid_adasvrg(switch_at=30, **m),
        lambda **m: optax.chain(vr.scale_by_svrg(**m), optax.adam(0.1)),
        lambda **m: optax.adamw(0.1),
    ],
)
def test_it_is_the_step_by_hand_with_the_epoch_filled_in(make):
    found, _, values = trained(make(), ROWS[:90])
    iterates = by_hand(make(inner_steps=20), squares, RIDGE_START, RIDGE_DATA, ROWS[:90])[0]
    np.testing.assert_allclose(found, np.r_[iterates[-1]["w"], iterates[-1]["b"]], rtol=1e-9)
    assert values[-1] == pytest.approx(squares(iterates[-2], (X[ROWS[89]], Y[ROWS[89]])))


def updates_with_snapshots(optimizer, sizes):
    start = jax.tree.map(jnp.asarray, RIDGE_START)
    step, state, found = jax.jit(vr.train_step(squares, optimizer)), optimizer.init(start), []
    for number, size in enumerate(sizes):
        found += [number] * bool(vr.needs_full_grad(state))
        rows = np.random.default_rng(number).permutation(200)[:size]
        start, state, _ = step(start, state, (X[rows], Y[rows]), RIDGE_DATA)
    return found


@pytest.mark.parametrize(
    "optimizer",
    [
        vr.svrg(0.01),
        vr.loopless_svrg(0.01),
        vr.auto_svrg(),
        vr.hybrid_adasvrg(0.1, switch_at=0, termination="fixed"),
    ],
    ids=["fixed", "geometric", "default", "hybrid"],
)
def test_a_short_batch_does_not_lengthen_a_loop(optimizer):
    """Batches of one row come at every place in a loop, its opening included."""
    even = updates_with_snapshots(optimizer, [50] * 90)
    uneven = updates_with_snapshots(optimizer, ([50] * 4 + [1]) * 18)
    assert any(number % 5 == 4 for number in uneven) and len(even) > 10
    # A loop of a single update that opens on the short batch needs a second to find that out.
    lengths = zip(np.diff(even), np.diff(uneven), strict=False)
    assert all(found == wanted or (wanted, found) == (1, 2) for wanted, found in lengths)


def test_the_default_stays_at_its_answer():
    """Once the gradient is rounding, loops are undone at random and curvature is measured anew."""
    for seed in range(3):
        rows = np.random.default_rng(seed).integers(200, size=(2000, 10))
        found, _, values = trained(vr.auto_svrg(), rows)
        np.testing.assert_allclose(found, ridge(), atol=1e-6)
        assert values[400:].max() < 10


SEARCH = optax.scale_by_backtracking_linesearch(10)


@pytest.mark.parametrize(
    ("parts", "wanted"),
    [
        ((vr.auto_svrg(),), ridge()),
        ((FREEZE, vr.auto_svrg()), ridge(frozen=True)),
        ((FREEZE, vr.svrg(0.1)), ridge(frozen=True)),
        ((vr.scale_by_svrg(), optax.add_decayed_weights(0.5), optax.sgd(0.1)), ridge(0.5)),
        ((vr.scale_by_svrg(), optax.sgd(0.2), SEARCH), ridge()),
    ],
    ids=["default", "frozen default", "frozen svrg", "decay", "line search"],
)
def test_chains_reach_their_answer(parts, wanted):
    found = trained(optax.chain(*parts))[0]
    np.testing.assert_allclose(found, wanted, atol=1e-6)
    assert parts[0] is not FREEZE or found[-1] == 0.5


def test_an_optimizer_that_takes_the_loss_and_needs_no_data():
    found = trained(optax.lbfgs(), np.tile(np.arange(200), (20, 1)), None)[0]
    np.testing.assert_allclose(found, ridge(), atol=1e-7)


def test_what_is_wrong_is_named():
    with pytest.raises(TypeError, match="pass all rows"):
        trained(vr.svrg(0.1), data=None)
    with pytest.raises(ValueError, match="weight decay, before"):
        trained(optax.chain(optax.add_decayed_weights(0.1), vr.svrg(0.1)))
    with pytest.raises(ValueError, match="MultiSteps"):
        trained(optax.MultiSteps(vr.svrg(0.1), 2))
    with pytest.raises(TypeError, match="Optax transformation"):
        vr.train_step(squares, optax.adam)


class Linen(nn.Module):
    @nn.compact
    def __call__(self, x):
        x = nn.BatchNorm(use_running_average=False, momentum=0.5)(x)
        return nn.Dense(1)(nn.Dropout(0.5, deterministic=False)(nn.Dense(8)(x)))[:, 0]


def linen_model():
    """The parameters; the rest; and a loss of both, with the new rest as its aux."""
    variables = Linen().init(jax.random.key(0), X[:2])

    def loss(params, batch, rest):
        key, following = jax.random.split(rest["key"])
        given = {"params": params, "batch_stats": rest["batch_stats"]}
        out, new = Linen().apply(given, batch[0], rngs={"dropout": key}, mutable="batch_stats")
        return jnp.mean((out - batch[1]) ** 2), new | {"key": following}

    rest = {"batch_stats": variables["batch_stats"], "key": jax.random.key(1)}
    return variables["params"], rest, loss


def nnx_model():
    nnx = import_nnx()
    rngs = nnx.Rngs(0)
    layers = nnx.Linear(3, 8, rngs=rngs), nnx.Dropout(0.5, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)
    model = nnx.Sequential(nnx.BatchNorm(3, momentum=0.5, rngs=rngs), *layers)
    graph, params, rest = nnx.split(model, nnx.Param, ...)

    def loss(params, batch, rest):
        model = nnx.merge(graph, params, rest, copy=True)
        value = jnp.mean((model(batch[0])[:, 0] - batch[1]) ** 2)
        return value, nnx.split(model, nnx.Param, ...)[2]

    return params, rest, loss


def running_mean(rest):
    (mean,) = (x for path, x in jax.tree.leaves_with_path(rest) if "mean" in str(path))
    return mean


@pytest.mark.parametrize("model", [linen_model, nnx_model])
def test_both_gradients_see_one_mask_and_the_statistics_move_once(model):
    """With no step, the two gradients of a batch cancel only if their masks are the same."""
    (params, rest, loss), data = model(), jax.tree.map(np.float32, RIDGE_DATA)
    optimizer = optax.chain(vr.scale_by_svrg(), optax.trace(0.0), optax.scale(0.0))
    step = jax.jit(vr.train_step(loss, optimizer, has_aux=True))
    state, mean, values = optimizer.init(params), 0, []
    batch = jax.tree.map(lambda x: x[:20], data)
    for _ in range(3):
        params, state, (value, rest) = step(params, state, batch, data, rest)
        mean, values = (mean + batch[0].mean(axis=0)) / 2, [*values, float(value)]
        np.testing.assert_allclose(running_mean(rest), mean, rtol=1e-5)
        assert optax.tree.norm(optax.tree.sub(state[1].trace, state[0].full_grad)) < 1e-5
    assert len(set(values)) == 3  # a new mask at every step


def test_train_state_forwards_keywords_and_replaces_fields():
    class WithStatistics(TrainState):
        rest: dict

    (params, rest, loss), data = linen_model(), jax.tree.map(np.float32, RIDGE_DATA)
    optimizer = optax.chain(vr.scale_by_svrg(inner_steps=2), optax.adam(0.1))

    @jax.jit
    def step(state, batch):
        on = lambda rows: lambda p: loss(p, rows, state.rest)[0]
        grads, rest = jax.grad(loss, has_aux=True)(state.params, batch, state.rest)
        return state.apply_gradients(
            grads=grads, rest=rest, value_fn=on(batch), full_value_fn=on(data)
        )

    state = WithStatistics.create(apply_fn=None, params=params, tx=optimizer, rest=rest)
    other, own = jax.jit(vr.train_step(loss, optimizer, has_aux=True)), optimizer.init(params)
    for rows in ROWS[:5]:
        batch = jax.tree.map(lambda x, rows=rows: x[rows], data)
        state, (params, own, (_, rest)) = step(state, batch), other(params, own, batch, data, rest)
    assert state.step == 5 and state.tx is optimizer and type(state) is WithStatistics
    assert optax.tree.norm(optax.tree.sub(state.params, params)) < 1e-5
    np.testing.assert_allclose(running_mean(state.rest), running_mean(rest), rtol=1e-6)
