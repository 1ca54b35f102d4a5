"""Fitting only some of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import RIDGE_DATA, RIDGE_START, compilations, ridge, squares

import optax_vr as vr

MASK = {"w": True, "b": False}
WANTED = ridge(frozen=True)[:-1]
METHODS = {
    "default": None,
    "inner loops": vr.auto_svrg(inner_steps=20),
    "adasvrg": vr.adasvrg(),
    "full": vr.adasvrg(variant="full"),
    "hybrid": vr.hybrid_adasvrg(),
    "masks of the whole tree": optax.chain(
        vr.scale_by_svrg(), optax.add_decayed_weights(9.0, {"w": False, "b": True}), optax.sgd(0.05)
    ),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_rest_is_fitted(name):
    result = vr.solve(squares, RIDGE_START, RIDGE_DATA, METHODS[name], trainable=MASK)
    assert result.status == vr.Status.CONVERGED and result.params["b"] is RIDGE_START["b"]
    np.testing.assert_allclose(result.params["w"], WANTED, atol=1e-5)


def test_frozen_leaves_may_be_integers_and_cost_nothing():
    table = np.random.default_rng(0).normal(size=(3000, 400))
    start = {"fit": RIDGE_START, "fixed": {"table": table, "order": np.array([2, 0, 1])}}

    def loss(p, batch, scale):
        value = squares(p["fit"], (batch[0][:, p["fixed"]["order"]], batch[1]))
        return scale * value, p["fixed"]["table"][0, 0]

    options = {"trainable": {"fit": True, "fixed": False}, "args": (2.0,), "has_aux": True}
    result = vr.solve(loss, start, RIDGE_DATA, **options)
    np.testing.assert_allclose(result.params["fit"]["w"], ridge()[[2, 0, 1]], atol=1e-6)
    assert result.params["fixed"]["table"] is table and result.aux == table[0, 0]
    assert sum(x.size for x in jax.tree.leaves(result.state)) < 2000
    start["fixed"]["order"] = np.array([1, 2, 0])
    with compilations() as seen:
        result = vr.solve(loss, start, RIDGE_DATA, **options)
    np.testing.assert_allclose(result.params["fit"]["w"], ridge()[[1, 2, 0]], atol=1e-6)
    assert not seen


def test_penalties_and_bounds_leave_them_alone():
    start = RIDGE_START | {"b": np.array([0.5])}
    solve = lambda **more: vr.solve(squares, start, RIDGE_DATA, trainable=MASK, **more)
    alone = lambda **more: vr.solve(
        lambda w, batch: squares({"w": w, "b": 0.5}, batch), np.zeros(3), RIDGE_DATA, **more
    )
    box = lambda upper: vr.auto_svrg(projection=vr.box(-1.0, upper))
    groups = np.array([0, 0, 1])
    for whole, part in [
        ({"l1": 0.3}, {"l1": 0.3}),
        ({"method": box({"w": 0.2, "b": np.array([0.2])})}, {"method": box(0.2)}),
        (
            {"penalty": vr.group_lasso(0.3, {"w": groups, "b": np.array([2])})},
            {"penalty": vr.group_lasso(0.3, groups)},
        ),
    ]:
        result = solve(**whole)
        np.testing.assert_allclose(result.params["w"], alone(**part).params, atol=1e-6)
        assert result.params["b"] is start["b"]


def test_the_answer_is_differentiable_in_a_frozen_leaf():
    fitted = lambda b: vr.solve(squares, RIDGE_START | {"b": b}, RIDGE_DATA, trainable=MASK)
    slope = jax.jacobian(lambda b: fitted(b).params["w"])(0.5)
    wanted = np.linalg.lstsq(RIDGE_DATA[0], -np.ones(200))[0]
    np.testing.assert_allclose(slope, wanted, atol=1e-7)


def test_in_a_sweep():
    runs = vr.sweep(
        squares, RIDGE_START, RIDGE_DATA, vr.svrg, [0.03, 0.05], seeds=3, trainable=MASK
    )
    np.testing.assert_array_equal(runs.params["b"], np.full((2, 3), 0.5))
    np.testing.assert_allclose(runs.params["w"], np.broadcast_to(WANTED, (2, 3, 3)), atol=1e-5)


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        ({"w": True}, "structure of params"),
        ([True, False], "structure of params"),
        (False, "nothing to train"),
        ({"w": False, "b": False}, "nothing to train"),
        ({"w": jnp.array([True, False, True]), "b": True}, r"trainable\['w'\] must be True or"),
        ({"w": 1, "b": 0}, "must be True or False"),
    ],
)
def test_a_bad_mask(mask, words):
    with pytest.raises((TypeError, ValueError), match=words):
        vr.solve(squares, RIDGE_START, RIDGE_DATA, trainable=mask)
