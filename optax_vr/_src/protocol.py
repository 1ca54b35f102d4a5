"""What passes between an optimizer and `solve`, `sweep` or `train_step`.

Each of those calls any `optax.GradientTransformationExtraArgs`, ours or a user's, as

    update(grads, state, params, value=..., grad=..., value_fn=..., full_value_fn=..., block=...)

The optimizer answers through its state, which may hold a `Cost` and an `About` anywhere.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import optax

from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.utils.types import Array, Count, Scalar, State


class Cost(NamedTuple):
    """The gradients that an optimizer has taken itself so far. Keep it anywhere in the state.

    `solve`, `sweep` and `compare` count these in `passes`, beside the gradients that they hand
    over. An evaluation of the loss or a Hessian-vector product counts as a gradient.

    Attributes:
      batch: the gradients of `value_fn`.
      full: the gradients of `full_value_fn`.

    Examples:
      >>> def update(grads, cost, params, *, full_value_fn, **unused):
      ...     move = -0.25 * jax.grad(full_value_fn)(params)
      ...     return move, cost._replace(full=cost.full + 1)
      >>> descent = optax.GradientTransformationExtraArgs(lambda params: vr.Cost(), update)
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.arange(4.0), descent, batch_size=4, max_outer=3, tol=0)
      >>> float(result.passes)  # three gradients were handed over, and three were taken
      6.0
    """

    batch: Scalar = 0
    full: Scalar = 0


@dataclasses.dataclass(frozen=True)
class Setup:
    """What `solve` and `sweep` know before the first update."""

    epoch: Count  # the number of minibatches, or of blocks, in a pass over the rows
    key: Array  # the raw data of a key that is independent of the minibatches


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class About(optax.EmptyState):
    """What an optimizer tells `solve` and `sweep`. Put it anywhere in the state that `init` makes.

    To JAX it is an empty state, so it costs nothing and is not stored. Its attributes are read
    once, from the result of `init`, and do not survive a `jit` or a `tree.map`.

    Attributes:
      name: what `result.method` says, and what a checkpoint is matched by.
      init: `init(setup)` makes anew the state of which this is a field. `setup.epoch` is the
        number of steps in a pass, and `setup.key` is the raw data of a key from the run's seed.
      sampling: "blocks" if `update` needs its keyword `block`.
      blocks: how many blocks there must be. None leaves that to the batch size.
      projection: the set that the optimizer keeps the parameters in, as in `svrg`. The run then
        starts inside it, and is judged by the gradient mapping.
      proximal: whether `update` takes the keyword `penalty`, and with it a proximal step.

    Examples:
      >>> init = lambda params: vr.About(name="halving")
      >>> halving = optax.GradientTransformation(init, lambda g, state, params: (-g / 2, state))
      >>> vr.solve(lambda p, batch: jnp.mean((p - batch) ** 2), 0.0, jnp.ones(4), halving).method
      'halving'
    """

    name: str = "optax"
    init: Callable[[Setup], State] | None = None
    sampling: str | None = None
    blocks: int | None = None
    projection: ProjectionLike = None
    proximal: bool = False

    def __new__(cls, **attributes: object) -> Self:
        return tuple.__new__(cls)

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()
