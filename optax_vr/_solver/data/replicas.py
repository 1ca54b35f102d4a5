"""The rows of a data-parallel `train_step`, of which each device holds an equal share."""

import dataclasses
from collections.abc import Hashable

import jax
import jax.numpy as jnp

from optax_vr._solver.data import rows
from optax_vr._solver.data.objective import Objective
from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Data, Params, Updates


@dataclasses.dataclass(frozen=True)
class Joined(Objective):
    """It acts as if every device held all shares, one after another.

    A sample of rows is sent to all devices, so they measure what a single device would.
    """

    names: tuple[Hashable, ...] = dataclasses.field(kw_only=True)  # of the devices' axes

    @property
    def rows_held(self) -> int:
        return self.n

    @property
    def real_rows(self) -> int:
        return self.n

    def gather(self, indices: jax.Array) -> Data:
        owners, places = jnp.divmod(indices.astype(jnp.int32), jnp.int32(rows.count(self.data)))
        mine = owners == jax.lax.axis_index(self.names)

        def from_owner(x: jax.Array) -> jax.Array:
            own = jnp.where(mine.reshape(-1, *[1] * (x.ndim - 1)), x, jnp.zeros_like(x))
            return jax.lax.psum(own, self.names).astype(x.dtype)

        return jax.tree.map(from_owner, rows.take(self.data, places))

    def evaluate(self, params: Params) -> tuple[jax.Array, Updates]:
        return jax.lax.pmean(super().evaluate(params), self.names)


def joined(share: FiniteSum, names: tuple[Hashable, ...], layout: Layout) -> Joined:
    """It takes the parameters as one vector."""
    count = jax.lax.axis_size(names)
    sizes = (count * share.n, count * share.batch_size)
    return Joined(share.loss, share.data, *sizes, share.sampling, layout=layout, names=names)
