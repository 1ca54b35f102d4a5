"""Jaxprs in NumPy, against XLA: values, gradients and products, also at NaN and out of bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from jax.scipy import special

import optax_vr as vr
from optax_vr._compiling.interpreter import Interpreted
from optax_vr._compiling.numpy_rules import Unsupported
from optax_vr._core import random

AT = np.array([[0, 3, 3], [-1, 9, -7]])  # repeated, from the end, and outside on both sides
ODD = [0.0, -0.0, np.inf, -np.inf, np.nan, 1e30, -1e30, 1.0, -1.0, 0.5]
PIECEWISE = [jnp.abs, jnp.sign, jnp.floor, jax.nn.relu, optax.huber_loss, lambda x: x.clip(-1, 1)]
ENTRYWISE = [
    *PIECEWISE,
    *(jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.square, jnp.tanh),
    *(jnp.arctan, jax.nn.softplus, jax.nn.sigmoid, special.erf, special.erfc, jnp.isfinite),
    *(lambda x: x**-3, lambda x: x**1.5, lambda x: 2.0**x, lambda x: x % 0.7, lambda x: 1 / x),
    *(lambda x: jnp.minimum(x, 0.3), lambda x: (x > 0) ^ (x <= 1) | ~(x != x)),
]
# Of a 4 by 5 matrix.
FUNCTIONS = {
    "smooth": lambda x: jnp.sin(x) * jnp.cos(x) + jax.nn.softplus(x) * special.erf(x),
    "products": lambda x: x @ x.T @ x[:, 0] + jnp.outer(x[:, 1], x[0]).sum(1) + x[0] @ x[1],
    "einsum": lambda x: jnp.einsum("abc,cad->dba", x.reshape(2, 2, 5), x.reshape(5, 2, 2)),
    "reductions": lambda x: x.max(0) * x.min() + x.sum(1)[0] + jax.nn.logsumexp(x, axis=0),
    "any and all": lambda x: jnp.where((x > 1).any(0) & ~(x > 0).all(0), x, 2 * x),
    "slices": lambda x: (
        jnp.pad(x[::2, 1:], ((1, 0), (0, 2)), constant_values=3).T[::-1] * x[-1, -1]
    ),
    "joins": lambda x: jnp.stack(jnp.unstack(jnp.concatenate(jnp.split(x, [1, 3])[::-1])), 1),
    "windows": lambda x: lax.dynamic_update_slice(
        x, lax.dynamic_slice(x, (3, 1), (2, 2)) ** 2, (0, 9)
    ),
    "identity": lambda x: x @ jnp.eye(5, k=1) * jnp.arange(5) * lax.stop_gradient(x),
    "rows": lambda x: jnp.take(x, AT, axis=0, mode="clip"),
    "entries": lambda x: x[AT, AT[::-1]] + x.ravel()[3 * AT] + x[:, AT].sum(0),
    "filled": lambda x: x.at[AT].get(mode="fill", fill_value=2),
    "along an axis": lambda x: jnp.take_along_axis(x, np.array([[0], [4], [2], [2]]), 1),
    "segments": lambda x: jax.ops.segment_sum(x.T, np.array([0, 2, 2, 7, -1]), 3),
    "written": lambda x: x.at[np.array([2, 0, 9]), 1].set(x[0, :3] ** 2),
    "added": lambda x: x.at[AT[0], 1:3].add(x[:3, :2] ** 2),
    "cross entropy": lambda x: optax.softmax_cross_entropy_with_integer_labels(
        x, AT.ravel()[:4] % 5
    ),
}


def assert_same(function, *args):
    expected = jax.tree.leaves(jax.jit(function)(*args))
    with np.errstate(all="ignore"):
        interpreted = Interpreted(jax.make_jaxpr(function)(*args))
        for _ in range(2):  # the second would show an operand that the first has changed
            for found, value in zip(interpreted(*args), expected, strict=True):
                room = 300 * np.finfo(value.dtype).eps if value.dtype.kind == "f" else 0
                np.testing.assert_allclose(found, value, rtol=room, atol=room, strict=True)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_entrywise_functions(dtype):
    x = np.r_[ODD, np.random.default_rng(0).normal(size=20)].astype(dtype)
    assert_same(lambda x: [f(x) for f in ENTRYWISE], x)
    assert_same(lambda x: [jax.vmap(jax.grad(f))(x) for f in PIECEWISE], x)
    assert_same(jax.vmap(jax.value_and_grad(special.gammaln)), np.exp(x[len(ODD) :]))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_gradients_and_products(name):
    loss, rng = lambda x: (FUNCTIONS[name](x) ** 3).mean(), np.random.default_rng(1)

    def all_three(x, directions):
        product = lambda v: jax.jvp(jax.grad(loss), (x,), (v,))[1]
        return (
            FUNCTIONS[name](x),
            jax.vmap(jax.grad(loss))(directions),
            jax.vmap(product)(directions),
        )

    assert_same(all_three, rng.normal(size=(4, 5)) / 2, rng.normal(size=(3, 4, 5)) / 2)


def test_integers():
    a, b = np.arange(-7, 8, dtype=np.int32), np.int32([3, -4, 2] * 5)
    assert_same(lambda a, b: (a // b, a % b, lax.div(a, b), a * b - a, a.sum(), a / 2), a, b)
    assert_same(
        lambda key: random.group(key, np.arange(7)[:, None], 5, 7), np.uint32([1, 2**32 - 1])
    )


@pytest.mark.parametrize(
    "function",
    [
        jnp.sort,
        lambda x: x.astype(jnp.bfloat16) * 2,
        lambda x: x.astype(int),
        lambda x: lax.fori_loop(0, 3, lambda _, x: x * x, x),
        lambda x: jax.debug.callback(print, x),
    ],
)
def test_anything_else_is_refused(function):
    with pytest.raises(Unsupported):
        Interpreted(jax.make_jaxpr(function)(np.ones(3)))


def test_and_is_then_compiled():
    data = np.random.default_rng(0).normal(size=(50, 3))
    result = vr.solve(lambda w, x: jnp.mean((jnp.sort(x) - w) ** 2), np.zeros(3), data)
    np.testing.assert_allclose(result.params, np.sort(data).mean(axis=0), atol=1e-7)
