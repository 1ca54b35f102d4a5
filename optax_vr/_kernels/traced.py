"""The kernels of a user's loss, as JAX code. On a mesh they run once on each device."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core import derivatives, random, trees
from optax_vr._core.types import Array, Count, Point, ValueFn
from optax_vr._curvature.kernels import Minibatches, Sketch
from optax_vr._kernels.objective import Objective
from optax_vr._kernels.rows import count, take
from optax_vr._proximal.operators import Proximal

T = TypeVar("T")


class TracedKernels(Minibatches):
    """`objective` takes the parameters as one vector, and so does `prox`."""

    def __init__(self, objective: Objective, prox: Proximal | None = None) -> None:
        self.objective, self.prox = objective, prox
        self.sizes, self.constrained = objective.sizes, prox is not None

    @property
    def held(self) -> int:
        return count(self.objective.data)

    def loss_on(self, indices: Array) -> ValueFn:
        real = jnp.asarray(self.objective.real_rows).astype(jnp.uint32)
        batch = take(self.objective.data, jax.lax.rem(jnp.asarray(indices), real))
        return lambda x: self.objective.mean_loss(x, batch).astype(x.dtype)

    def average(self, tree: T) -> T:
        shards = self.objective.shards
        return tree if shards is None else trees.scale(1 / shards.mesh.size, shards.total(tree))

    def evaluate(self, x: Array, rows: Array | None = None) -> Point:
        if rows is not None:
            return Point(x, *self.average(jax.value_and_grad(self.loss_on(rows))(x)))
        value, grad = self.objective.evaluate(x)
        return Point(x, value.astype(x.dtype), grad)

    def products(
        self, x: Array, directions: Array, span: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        gradient = jax.jit(lambda x: self.evaluate(x, rows).grad)
        return derivatives.products(gradient, x, directions, span), gradient(x)

    def sketch(self, point: Point, key: Array, first: Count = 0) -> Sketch:
        """`first` groups have been added before, from other chunks of a stream."""
        buckets, size, x = self.sizes.buckets, self.objective.local(self.sizes.group), point.params
        groups = -(-self.held // size)

        def add(i: Array, total: Array) -> Array:
            value, grad = jax.value_and_grad(self.loss_on(random.group(key, i, size, groups)))(x)
            # A loss may be undefined on so few rows, as a mean with weights is if all are zero.
            change = jnp.append(grad - point.grad, value - point.value)
            bucket = jax.lax.rem(first + i, jnp.int32(buckets))
            old = jax.lax.dynamic_index_in_dim(total, bucket, allow_negative_indices=False)
            new = old + jnp.where(jnp.isnan(change), 0, change)[None]
            return jax.lax.dynamic_update_index_in_dim(
                total, new, bucket, 0, allow_negative_indices=False
            )

        blank = jnp.zeros((buckets, len(x) + 1), x.dtype)
        total = jax.lax.fori_loop(jnp.int32(0), jnp.int32(groups), add, blank)
        return Sketch(self.average(total), np.int32(groups))

    def proximal(self, function: Callable[..., T], *args: object) -> T:
        return function(self.prox, *args)
