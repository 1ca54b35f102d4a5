"""Each optimizer of `optax` and `optax.contrib` runs, or is refused by name."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_vr as vr

rng = np.random.default_rng(0)
X = rng.normal(size=(32, 3))
DATA = X, X @ rng.normal(size=(3, 2)) + 1
START = {"w": np.full((3, 2), 0.1), "b": np.full(2, 0.1)}
SGD = optax.sgd(0.05)
# These are given to any factory that requires an argument of that name.
ARGUMENTS = {
    "learning_rate": 0.01,
    "base_optimizer": SGD,
    "optimizer": SGD,
    "fast_optimizer": SGD,
    "adv_optimizer": optax.sgd(0.01),
    "inner": SGD,
    "sync_period": 2,
    "slow_step_size": 0.5,
    "l2_norm_clip": 1.0,
    "noise_multiplier": 0.1,
    "key": 0,
}
REFUSED = {"lookahead": r"optax\.lookahead", "dpsgd": r"optax\.contrib\.dpsgd"}
WRAPPERS = ("lookahead", "mechanize", "sam", "schedule_free", "split_real_and_imaginary")


def loss(p, batch):
    return jnp.mean((batch[0] @ p["w"] + p["b"] - batch[1]) ** 2)


def factories():
    for module in (optax, optax.contrib):
        for name, make in inspect.getmembers(module, inspect.isfunction):
            takes = inspect.signature(make).parameters
            is_part = name.startswith(("scale", "_")) or "eval_params" in name
            if name in WRAPPERS or (any("learning_rate" in k for k in takes) and not is_part):
                given = {k: x for k, x in ARGUMENTS.items() if k in takes}
                required = {k: x for k, x in given.items() if takes[k].default is takes[k].empty}
                yield name, make, required | {k: 0 for k in given if k == "key"}
    yield (
        "opaque sam",
        optax.contrib.sam,
        {"optimizer": SGD, "adv_optimizer": SGD, "opaque_mode": True},
    )
    plateau = optax.chain(SGD, optax.contrib.reduce_on_plateau())
    yield "MultiSteps", optax.MultiSteps, {"opt": plateau, "every_k_schedule": 2}


CASES = list(factories())
QUICK = (*REFUSED, "sam", "opaque sam", "sophia", "MultiSteps", "polyak_sgd")


def test_the_search_finds_them():
    assert len(CASES) > 45 and {"adam", "lbfgs", "muon", *QUICK} <= {name for name, *_ in CASES}


@pytest.mark.filterwarnings("ignore:.*vr.Cost")
@pytest.mark.parametrize(
    ("name", "make", "arguments"),
    [pytest.param(*x, id=x[0], marks=() if x[0] in QUICK else pytest.mark.slow) for x in CASES],
)
def test_solve_and_train_step_agree(name, make, arguments):
    optimizer = make(**arguments)
    solve = lambda: vr.solve(loss, START, DATA, optimizer, batch_size=32, max_outer=6, tol=0)
    step = jax.jit(vr.train_step(loss, optimizer))
    params = jax.tree.map(jnp.asarray, START)
    state = optimizer.init(params)
    if name in REFUSED:
        for call in (solve, lambda: step(params, state, DATA)):
            with pytest.raises(ValueError, match=REFUSED[name]):
                call()
        return
    for _ in range(6):
        params, state, _ = step(params, state, DATA)
    result = solve()
    assert result.loss != loss(START, DATA)
    for found, wanted in zip(*map(jax.tree.leaves, (result.params, params))):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-6)
