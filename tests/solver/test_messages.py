"""`result.message` names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse

import optax_vr as vr

ROWS, DIM = 203, 3


def squares(w, batch):
    return jnp.mean((batch["X"] @ w - batch["y"]) ** 2)


def table(rng):
    X = rng.normal(size=(ROWS, DIM))
    return {"X": X, "y": X.sum(axis=1) + rng.normal(size=ROWS), "id": np.arange(ROWS)}


def batches_of(data, order, size=50):
    return [
        jax.tree.map(lambda x, i=i: x[order[i : i + size]], data)
        for i in range(0, len(order), size)
    ]


def uneven(X):
    """The first row is many times as long as the others."""
    extra = np.zeros((ROWS, 97))
    extra[0] = 1
    return scipy.sparse.csr_array(np.c_[X, extra])


START = np.zeros(DIM)
ROUTES = {
    "host": lambda data: vr.solve(squares, START, data),
    "jit": jax.jit(lambda data: vr.solve(squares, START, data, vr.svrg(0.1), tol=1e-6)),
    "sparse": lambda data: vr.solve(squares, np.zeros(100), data | {"X": uneven(data["X"])}),
    "stream": lambda data: vr.solve(
        squares, START, lambda: iter(batches_of(data, np.arange(ROWS))), chunk_size=64
    ),
    "sweep": lambda data: vr.sweep(squares, START, data, vr.svrg, [0.1], seeds=2, tol=1e-6)[0, 1],
}


@pytest.mark.parametrize("route", ROUTES)
def test_it_names_the_leaf_and_the_first_row_that_is_not_finite(route):
    for seed in range(4):
        data, name = table(rng := np.random.default_rng(seed)), "Xy"[seed % 2]
        rows = rng.choice(ROWS, 3, replace=False)
        data[name][rows] = rng.choice([np.nan, np.inf])
        result = ROUTES[route](data)
        assert result.status == vr.Status.NONFINITE
        assert result.message.startswith(f"data['{name}'] holds a NaN or an infinity")
        assert f"first in row {rows.min()}." in result.message


def test_each_lane_of_a_vmap_has_its_own_cause():
    data = table(np.random.default_rng(0))
    targets = np.tile(data["y"], (3, 1))
    targets[1, 7] = np.nan
    runs = jax.vmap(lambda y: ROUTES["jit"](data | {"y": y}))(targets)
    first, second = runs.message.splitlines()
    assert first.startswith("2 CONVERGED, such as run [0]: The gradient norm")
    assert second.startswith("1 NONFINITE, such as run [1]: data['y']") and "row 7." in second


def test_a_number_too_large_for_float32_is_found():
    data = table(np.random.default_rng(0))
    data["X"][11, 2] = 1e200
    with jax.enable_x64(False), np.errstate(over="ignore"):
        assert "first in row 11." in vr.solve(squares, START, data).message


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({}, "CONVERGED", "1e-8 of what the model explains"),
        ({"tol": 1e-3}, "CONVERGED", "within tol=0.001"),
        ({"tol": 1e-30}, "STALLED", "above tol=1e-30"),
        ({"method": vr.svrg(1e-6), "max_outer": 2}, "MAX_OUTER", "Raise max_outer"),
        ({"method": vr.svrg(1e-6), "max_outer": 2, "tol": 0}, "MAX_OUTER", "as tol=0 asks"),
        ({"method": vr.svrg(1e3)}, "DIVERGED", "Lower the step size"),
        ({"method": vr.svrg(1e-6), "callback": lambda _: True}, "STOPPED", "callback"),
        ({"params": START + np.nan}, "NONFINITE", "The start holds"),
        ({"loss": lambda w, b: jnp.log(-squares(w, b))}, "NONFINITE", "outside its domain"),
    ],
)
def test_every_ending_has_its_words(options, status, words):
    given = {"loss": squares, "params": START, "data": table(np.random.default_rng(0))}
    result = vr.solve(**given | options)
    assert result.status.name == status and words in result.message


def test_a_linear_fit_has_one():
    data = table(np.random.default_rng(0))
    message = vr.linear.fit(data["X"], data["y"], loss="squared", max_outer=0).message
    assert "Raise max_outer" in message and "step size" not in message


@pytest.mark.parametrize("seed", range(3))
def test_a_loader_that_shuffles_and_drops_its_last_batch_is_named(seed):
    data = table(rng := np.random.default_rng(seed))
    shuffled = lambda kept: lambda: iter(batches_of(data, rng.permutation(ROWS)[:kept]))
    with pytest.warns(UserWarning, match="other rows from one reading to the next"):
        result = vr.solve(squares, START, shuffled(200))
    assert result.status == vr.Status.STALLED and "keep its last batch" in result.message
    assert result.passes < 150
    np.testing.assert_allclose(result.params, np.linalg.lstsq(data["X"], data["y"])[0], atol=0.1)
    assert vr.solve(squares, START, shuffled(ROWS)).status == vr.Status.CONVERGED
    assert vr.solve(squares, START, shuffled(200), optax.sgd(0.01), max_outer=9).outer_loops == 9
