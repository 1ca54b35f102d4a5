"""An objective's rows, as a method may see them."""

import dataclasses

import jax
import jax.numpy as jnp

from optax_vr._compiling.staging import Unmatched
from optax_vr._core import trees
from optax_vr._core.types import Tree, ValueFn
from optax_vr._kernels import rows
from optax_vr._kernels.objective import Objective
from optax_vr._methods.sample import Sample


@dataclasses.dataclass(frozen=True)
class _Held(Sample):
    objective: Objective

    @property
    def count(self) -> int:
        return rows.count(self.objective.data)

    @property
    def batch_size(self) -> int:
        return self.objective.local(self.objective.batch_size)

    @property
    def whole(self) -> bool:
        return self.objective.share == 1

    def loss_on(self, indices: jax.Array) -> ValueFn:
        batch = rows.take(self.objective.data, indices)
        return lambda params: self.objective.mean_loss(params, batch)

    def groups(self, key: jax.Array, size: int) -> jax.Array:
        return self.objective.groups(key, size * self.objective.devices)

    def average(self, tree: Tree) -> Tree:
        devices = self.objective.devices
        return tree if devices == 1 else trees.scale(1 / devices, self.objective.total(tree))

    def evaluate(self, params: Tree) -> tuple[jax.Array, Tree]:
        return self.objective.evaluate(params, ())[:2]


def sample_of(objective: Objective, params: Tree) -> Sample | None:
    """None for a loss that has no second derivative, or none under `vmap` over single rows."""
    sample = _Held(objective)

    def product(params: Tree, indices: jax.Array) -> Tree:
        return jax.jvp(jax.grad(sample.loss_on(indices)), (params,), (params,))

    try:
        jax.eval_shape(jax.vmap(product, (None, 0)), params, jnp.zeros((2, 1), jnp.uint32))
    except Unmatched:
        raise
    except Exception:  # the loss is the user's, and its gradient on a minibatch is known to work
        return None
    return sample
