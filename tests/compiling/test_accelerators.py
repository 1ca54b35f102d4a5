"""What can be checked for GPUs and TPUs without one: lowering, and the precision of products."""

import re

import jax
import numpy as np
import optax
import pytest
from problems import classification

import optax_vr as vr

DATA, START = jax.tree.map(np.float32, (classification(), np.zeros(5)))
GROUPS = vr.group_lasso(0.1, [0, 0, 1, 1, -1])


def loss(w, batch):
    return jax.nn.softplus(-batch[1] * (batch[0] @ w)).mean() + 0.01 * w @ w


CALLS = {
    "solve": lambda data: vr.solve(loss, START, data).params,
    "wide": lambda data: (
        vr.solve(
            lambda w, b: loss(w.mean(axis=0), b),
            START + np.zeros((200, 1), np.float32),
            data,
            tol=0,
        ).params
    ),
    "full": lambda data: vr.solve(loss, START, data, vr.adasvrg(variant="full"), tol=0).params,
    "chain": lambda data: (
        vr.solve(loss, START, data, optax.chain(vr.scale_by_svrg(), optax.lbfgs()), tol=0).params
    ),
    "gradient": jax.grad(
        lambda data: vr.solve(loss, START, data, penalty=GROUPS, tol=0).params.sum()
    ),
    "sweep": lambda data: vr.sweep(loss, START, data, vr.svrg, [0.1, 1.0], seeds=2).params,
}


def products(text):
    found = re.findall(r"stablehlo\.dot_general.*", text)
    assert found
    return found


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", CALLS)
def test_it_lowers_with_every_product_at_full_precision(name, platform):
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(CALLS[name]), platforms=[platform])(DATA).mlir_module()
    assert all("HIGHEST" in line for line in products(text))


def test_the_users_choice_of_precision_stands():
    call = lambda data: vr.solve(loss, START, data, vr.svrg(0.1), tol=0).params
    with jax.default_matmul_precision("high"):
        lines = products(jax.jit(call).lower(DATA).as_text())
    assert all("[HIGH, HIGH]" in line for line in lines if "48x5" in line)
    assert any("48x5" in line for line in lines)
    assert jax.config.jax_default_matmul_precision is None


@pytest.mark.parametrize("method", [vr.auto_svrg, vr.adasvrg, "full"])
def test_by_hand_the_methods_own_products_are_at_full_precision(method):
    if method == "full":
        method = lambda **m: vr.adasvrg(variant="full", projection=vr.box(-1.0, 1.0), **m)
    method, f = method(inner_steps=3), lambda w: ((w - 1) ** 2).sum()
    step = lambda w, state: method.update(w, state, w, value_fn=f, full_value_fn=f)
    text = jax.jit(step).lower(START, method.init(START)).as_text()
    assert all("HIGHEST" in line for line in products(text))
