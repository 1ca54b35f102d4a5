"""SAGA against a NumPy reading, and the blocks that it samples."""

import alone
import jax
import jax.numpy as jnp
import numpy as np
import numpy_methods as ref
import optax
import pytest
from problems import classification, logistic, newton

from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.proximal.constraints import box
from optax_vr._src.saga import saga
from optax_vr._src.train_step import train_step
from optax_vr._src.utils import random

X, Y = DATA = classification(50, 5)
START = np.full(5, 0.1)


def in_numpy(gradient, order, blocks, eta, prox=lambda x: x):
    """The algorithm of Defazio, Bach and Lacoste-Julien, with a table that starts at zero."""
    x, table = START, np.zeros((blocks, 5))
    for t, i in enumerate(order):
        g = gradient(x, i)
        x = prox(x - eta(t) * (g - table[i] + table.mean(axis=0)))
        table[i] = g
    return x


@pytest.mark.parametrize("size", [1, 5])
@pytest.mark.parametrize("kind", ["plain", "schedule", "box and l1"])
def test_iterates(size, kind):
    blocks = np.arange(50).reshape(-1, size)
    order, keywords = np.random.default_rng(0).integers(len(blocks), size=120), {}
    optimizer, eta, prox = saga(0.1, blocks=len(blocks)), lambda t: 0.1, lambda x: x
    if kind == "schedule":
        optimizer = saga(lambda epoch: 0.125 / 2**epoch, blocks=len(blocks))
        eta = lambda t: 0.125 / 2 ** (t // len(blocks))
    elif kind == "box and l1":
        optimizer, keywords = saga(0.1, blocks=len(blocks), projection=box(-0.2, 0.2)), {"l1": 0.05}
        prox = lambda x: np.clip(np.sign(x) * np.maximum(abs(x) - 0.005, 0), -0.2, 0.2)
    step, x, state = jax.jit(train_step(logistic, optimizer)), START, optimizer.init(START)
    for i in order:
        x, state, _ = step(x, state, (X[blocks[i]], Y[blocks[i]]), block=i, **keywords)
    gradient = lambda x, i: ref.gradient(x, X[blocks[i]], Y[blocks[i]])
    np.testing.assert_allclose(x, in_numpy(gradient, order, len(blocks), eta, prox), atol=1e-12)


def weights(rows, epoch):
    """Each step's block, and the weight that its loss gives each row."""
    drawn = rows.draw(random.fold(random.key_data(0), epoch), 0, rows.epoch)
    found = jax.vmap(lambda own: jax.grad(rows.value_fn(own))(jnp.zeros(rows.n)))(drawn)
    return np.asarray(drawn.block), np.asarray(found)


@pytest.mark.parametrize("seed", range(8))
def test_blocks_are_a_fixed_partition_whose_mean_is_the_whole_loss(seed):
    n, size = map(int, np.random.default_rng(seed).integers(1, [200, 30]))
    rows = FiniteSum(lambda w, i: w[i].mean(), np.arange(n), n, size, "shuffle").in_blocks()
    (order, first), (next_order, second) = weights(rows, 0), weights(rows, 1)
    assert sorted(order) == sorted(next_order) == list(range(-(-n // size)))
    assert len(order) < 6 or list(order) != list(next_order)
    np.testing.assert_allclose(first[order.argsort()], second[next_order.argsort()], atol=1e-14)
    np.testing.assert_allclose(first.mean(axis=0), 1 / n)
    members = first > 1e-9
    assert (members.sum(axis=0) == 1).all() and members.sum(axis=1).max() <= size


@pytest.mark.parametrize(
    "labels", [np.arange(1000) // 500, np.arange(1000) % 2], ids=["sorted", "periodic"]
)
def test_neither_sorting_nor_a_period_shows_in_the_blocks(labels):
    rows = FiniteSum(None, None, 1000, 100, "shuffle").in_blocks()
    shares = labels[np.asarray(rows.draw(random.key_data(0), 0, 10).rows)].mean(axis=1)
    assert abs(shares - 0.5).max() < 0.2


@pytest.mark.parametrize("sampling", ["shuffle", "replacement"])
def test_the_runner_reaches_the_minimum_on_sorted_rows_in_uneven_blocks(sampling):
    data = X[Y.argsort()], np.sort(Y)
    rows = FiniteSum(logistic, data, 50, 7, sampling).in_blocks()
    carry = alone.run(rows, saga(0.2), START, 300, tol=1e-11)
    np.testing.assert_allclose(carry.answer, newton(logistic, START, DATA)[0], atol=1e-9)
    assert carry.passes == pytest.approx(int(carry.outer))


def test_rounding_does_not_pile_up_in_the_mean():
    """The first gradients are a million times the last, and float32 keeps their errors."""
    rows = FiniteSum(lambda x, b: jnp.mean((x - b) ** 2), np.float32(X[:, 0]), 50, 5, "shuffle")
    carry = alone.run(rows.in_blocks(), saga(0.05), np.float32(1e6), 200)
    assert float(carry.answer[0]) == pytest.approx(X[:, 0].mean(), abs=1e-5)


def test_errors_name_the_cause():
    def update(optimizer, **keywords):
        return optimizer.update(START, optimizer.init(START), START, **keywords)

    with pytest.raises(ValueError, match=r"table of 1,000,000,000,000 gradients.*memory"):
        saga(0.1, blocks=10**12).init(START)
    with pytest.raises(ValueError, match="blocks is needed"):
        update(saga(0.1), block=0)
    with pytest.raises(ValueError, match="block is missing"):
        update(saga(0.1, blocks=3))
    with pytest.raises(ValueError, match="from 0 to 2, got 3"):
        update(saga(0.1, blocks=3), block=3)
    for block in (3, -1):
        assert np.isnan(jax.jit(lambda i: update(saga(0.1, blocks=3), block=i)[0])(block)).all()
    with pytest.raises(ValueError, match="cannot fill 51 blocks"):
        FiniteSum(logistic, DATA, 50, 5, "shuffle").in_blocks(51)


def test_its_learning_rate_can_be_injected():
    optimizer = optax.inject_hyperparams(saga)(0.5, blocks=2)
    move, _ = jax.jit(optimizer.update)(START, optimizer.init(START), START, block=1)
    np.testing.assert_allclose(move, -0.5 * START)
