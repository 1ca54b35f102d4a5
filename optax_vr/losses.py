"""Losses of a linear model.

Each takes predictions `z` and targets `y` and returns one loss per row. `objective` makes of one a
function for `solve` and `sweep`.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Scalar

__all__ = [
    "gamma",
    "huber",
    "logistic",
    "multinomial",
    "objective",
    "poisson",
    "squared",
    "squared_hinge",
    "tweedie",
]

ByRow = Callable[[jax.Array, jax.Array], jax.Array]
_USUAL_POWER = 1.5


def logistic(z: jax.Array, y: jax.Array) -> jax.Array:
    """log(1 + exp(-y z)), for labels -1 and +1."""
    return _softplus(-y * z)


@jax.custom_jvp
@jax.jit  # a loss is traced at every call of `solve`, and this keeps the series out of that
def _softplus(x: jax.Array) -> jax.Array:
    # log(1 + e) = 2 atanh(s) with s = e / (2 + e) <= 1/3. Unlike log1p, its series vectorises.
    e = jnp.exp(-jnp.abs(x))
    s, series = e / (2 + e), jnp.zeros_like(e)
    for k in range(17 if e.dtype == jnp.float64 else 8, -1, -1):
        series = series * (s * s) + 1 / (2 * k + 1)
    return jnp.maximum(x, 0) + 2 * s * series


# This derivative does not use the value, so a step that needs only gradients skips it.
_softplus.defjvp(lambda x, tangent: (_softplus(x[0]), tangent[0] * jax.nn.sigmoid(x[0])))


def squared(z: jax.Array, y: jax.Array) -> jax.Array:
    """(z - y)^2, with no factor of a half."""
    return (z - y) ** 2


def huber(z: jax.Array, y: jax.Array) -> jax.Array:
    """r^2 / 2 where |r| <= 1, else |r| - 1/2, with r = z - y."""
    r = z - y
    inside = jnp.abs(r) <= 1
    return jnp.where(inside, r * r / 2, jnp.abs(r) - 0.5)


def squared_hinge(z: jax.Array, y: jax.Array) -> jax.Array:
    """max(0, 1 - y z)^2, for labels -1 and +1."""
    return jax.nn.relu(1 - y * z) ** 2


def poisson(z: jax.Array, y: jax.Array) -> jax.Array:
    """exp(z) - y z, for counts y with mean exp(z)."""
    return jnp.exp(z) - y * z


def gamma(z: jax.Array, y: jax.Array) -> jax.Array:
    """z + y exp(-z), for positive y with mean exp(z)."""
    return z + y * jnp.exp(-z)


def tweedie(z: jax.Array, y: jax.Array, power: Scalar = _USUAL_POWER) -> jax.Array:
    """exp((2 - p) z) / (2 - p) - y exp((1 - p) z) / (1 - p), for y >= 0 with mean exp(z).

    The power p lies strictly between 1 and 2, whose limits are `poisson` and `gamma`.
    """
    rising, falling = 2 - power, 1 - power
    return jnp.exp(rising * z) / rising - y * jnp.exp(falling * z) / falling


def multinomial(z: jax.Array, y: jax.Array) -> jax.Array:
    """Softmax cross-entropy, for one column of `z` per class and class numbers y from 0."""
    return optax.softmax_cross_entropy_with_integer_labels(z, y.astype(jnp.int32))


_ALL = (logistic, squared, huber, squared_hinge, poisson, gamma, tweedie, multinomial)
BY_NAME: dict[str, ByRow] = {f.__name__: f for f in _ALL}


@dataclasses.dataclass(frozen=True)
class Tweedie:
    """With its power as a number of the compiled program."""

    power: Scalar

    def __call__(self, z: jax.Array, y: jax.Array) -> jax.Array:
        return tweedie(z, y, self.power)


def chosen(loss: str, power: float | None) -> tuple[str, ByRow]:
    """Reads the arguments `loss` and `power`. The ends of the range have names of their own."""
    checks.option("loss", loss, BY_NAME)
    if loss != "tweedie":
        if power is not None:
            raise ValueError(f'power is for loss="tweedie", not for loss="{loss}"; leave it out')
        return loss, BY_NAME[loss]
    power = _USUAL_POWER if power is None else float(checks.non_negative("power", power))
    if not 1 <= power <= 2:
        raise ValueError(f"power must be from 1 to 2, where the loss is convex, got {power}")
    limit = {1.0: "poisson", 2.0: "gamma"}.get(power)
    if limit:
        return limit, BY_NAME[limit]
    return loss, Tweedie(power)


@dataclasses.dataclass(frozen=True)
class Penalised:
    loss: ByRow
    l2: Scalar

    def __call__(self, coef: jax.Array, batch: tuple[Any, jax.Array]) -> jax.Array:
        features, y = batch
        z = features @ coef
        if self.loss is not multinomial and jnp.shape(y) != z.shape:
            raise ValueError(f"y has shape {jnp.shape(y)} but X @ coef has {z.shape}; reshape y")
        return jnp.mean(self.loss(z, y)) + self.l2 / 2 * jnp.sum(coef**2)


def objective(
    loss: str, l2: Scalar = 0.0, *, power: float | None = None
) -> Callable[[jax.Array, Any], jax.Array]:
    """The function `(coef, (X, y)) -> mean(loss(X @ coef, y)) + l2 / 2 * |coef|^2`.

    Args:
      loss: the name of a function in this module.
      l2: the strength of the penalty. The paper's experiments use 1 / n.
      power: of the Tweedie loss, from 1 to 2. None is 1.5.

    Examples:
      >>> X, y = jnp.array([[1.0], [2.0]]), jnp.array([2.0, 4.0])
      >>> print(vr.solve(vr.losses.objective("squared"), jnp.zeros(1), (X, y)).params.round(3))
      [2.]
    """
    return Penalised(chosen(loss, power)[1], checks.non_negative("l2", l2))
