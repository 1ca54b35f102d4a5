"""The losses of a linear model as one function, so that benchmarks and tests compile it once."""

import functools
from collections.abc import Callable

import jax

import optax_vr as vr

NAMES = ("logistic", "squared", "huber", "squared_hinge", "poisson")


def by_row(number: jax.Array, z: jax.Array, y: jax.Array) -> jax.Array:
    return jax.lax.switch(number, [vr.losses.BY_NAME[name] for name in NAMES], z, y)


def named(name: str) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """The choice is an array, which `solve` passes to the program as an argument."""
    if name not in NAMES:
        return vr.losses.BY_NAME[name]
    return functools.partial(by_row, jax.device_put(NAMES.index(name)))


def objective(name: str, l2: float) -> Callable[[jax.Array, tuple], jax.Array]:
    """The same values as `vr.losses.objective`."""
    loss = named(name)
    return lambda w, batch: loss(batch[0] @ w, batch[1]).mean() + l2 / 2 * w @ w
