"""For Flax Linen. It needs the `flax` extra, and `import optax_vr` does not import it."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Self

import optax

from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Tree, Updates

if TYPE_CHECKING:
    from flax.training import train_state
else:
    train_state = checks.extra("flax.training.train_state", "flax")

__all__ = ["TrainState"]


class TrainState(train_state.TrainState):
    """Flax's `TrainState`, for optimizers whose `update` takes keywords.

    Examples:
      >>> from optax_vr.flax import TrainState
      >>> loss, params = lambda p: jnp.sum(p["w"] ** 2), {"w": jnp.ones(1)}
      >>> state = TrainState.create(apply_fn=None, params=params, tx=vr.svrg(0.25, inner_steps=5))
      >>> grads = jax.grad(loss)(params)
      >>> print(state.apply_gradients(grads=grads, value_fn=loss, full_value_fn=loss).params["w"])
      [0.5]
    """

    def apply_gradients(self, *, grads: Updates, **kwargs: Tree) -> Self:
        """Keywords that name a field replace it, as in Flax. All others go to `tx.update`."""
        fields = {field.name for field in dataclasses.fields(self)}
        replaced = {name: kwargs.pop(name) for name in fields & kwargs.keys()}
        update = functools.partial(optax.with_extra_args_support(self.tx).update, **kwargs)
        bound = self.replace(tx=optax.GradientTransformation(self.tx.init, update))
        return super(TrainState, bound).apply_gradients(grads=grads, **{"tx": self.tx} | replaced)
