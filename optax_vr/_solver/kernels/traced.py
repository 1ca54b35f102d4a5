"""The kernels of a user's loss, as JAX code. On a mesh they run once on each device."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._solver.curvature import columns, partition
from optax_vr._solver.curvature.kernels import Block, Kernels, Sketch, sketch_of
from optax_vr._solver.curvature.sizes import SMALL_KERNEL, Sizes
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.rows import take
from optax_vr._solver.kernels import blocks, mean_test
from optax_vr._solver.utils import draws
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import derivatives, trees
from optax_vr._src.utils.types import Array, Count, Flag, Point, ValueFn

T = TypeVar("T")


class TracedKernels(Kernels):
    """`objective` takes the parameters as one vector, and so does `prox`."""

    def __init__(self, objective: Objective, prox: Proximal | None = None) -> None:
        self.objective, self.prox = objective, prox
        self.sizes, self.constrained = objective.sizes, prox is not None
        self.partition = None if objective.is_mean is False else partition.of(self.sizes)

    @property
    def held(self) -> int:
        """The rows of this device. Of a long stream they are a sample."""
        return self.objective.rows_held

    def loss_on(self, indices: Array) -> ValueFn:
        real = jnp.asarray(self.objective.real_rows).astype(jnp.uint32)
        batch = self.objective.gather(jax.lax.rem(jnp.asarray(indices), real))
        return lambda x: self.objective.mean_loss(x, batch).astype(x.dtype)

    def average(self, tree: T) -> T:
        """The mean over the devices."""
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
        small = self.sizes.products_time(len(directions), rows) < SMALL_KERNEL
        return derivatives.products(gradient, x, directions, span, small=small), gradient(x)

    def sketch(self, point: Point, key: Array, sizes: Sizes, first: Count = 0) -> Sketch:
        """`first` groups have been added before, from other chunks of a stream."""
        buckets, size, x = sizes.buckets, self.objective.local(sizes.group), point.params
        groups = -(-self.held // size)

        def change(rows: Array) -> Array:
            value, grad = jax.value_and_grad(self.loss_on(rows))(x)
            # A loss may be undefined on so few rows, as a mean with weights is if all are zero.
            found = jnp.append(grad - point.grad, value - point.value)
            return jnp.where(jnp.isnan(found), 0, found)

        if sizes.sketch_time < SMALL_KERNEL and isinstance(first, int):
            with contextlib.suppress(
                NotImplementedError
            ):  # as for a callback that cannot be mapped
                every = jax.vmap(change)(draws.group(key, np.arange(groups)[:, None], size, groups))
                every = jax.lax.pad(
                    every, every.dtype.type(0), ((0, -groups % buckets, 0), (0, 0, 0))
                )
                total = every.reshape(-1, buckets, len(x) + 1).sum(axis=0)
                return sketch_of(self.average(total), groups, sizes)

        def add(i: Array, total: Array) -> Array:
            bucket = jax.lax.rem(first + i, jnp.int32(buckets))
            old = jax.lax.dynamic_index_in_dim(total, bucket, allow_negative_indices=False)
            new = old + change(draws.group(key, i, size, groups))[None]
            return jax.lax.dynamic_update_index_in_dim(
                total, new, bucket, 0, allow_negative_indices=False
            )

        blank = jnp.zeros((buckets, len(x) + 1), x.dtype)
        total = jax.lax.fori_loop(jnp.int32(0), jnp.int32(groups), add, blank)
        return sketch_of(self.average(total), groups, sizes)

    def is_mean(self, x: Array) -> Flag:
        if self.objective.is_mean or self.objective.shards is not None:  # Shards have been tested.
            return np.True_
        try:
            return ~mean_test.is_no_mean(self.objective, x)
        except (TypeError, ValueError):  # The loss is not even defined on so few rows.
            return np.False_

    def blocks_at(self, snapshot: Array, order: Array) -> tuple[Callable[[Count], Block], float]:
        """A program keeps no gradients from one loop to the next, so a step takes two."""

        def block_at(t: Count) -> Block:
            def gradient(x: Array) -> Array:
                assert self.partition is not None
                given = (self.objective, self.partition, x, order[t], self.objective.real_rows)
                return self.average(blocks.of_block(*given, by_group=False)[0, :-1])

            return Block(gradient, gradient(snapshot))

        return block_at, 2.0

    def shared_curvatures(self, x: Array, key: Array) -> tuple[Array, Array]:
        """They are the loss's on a row of zeros, to which a linear model adds none."""
        blank = jax.tree.map(jnp.zeros_like, take(self.objective.data, jnp.zeros(1, jnp.uint32)))

        def gradient(x: Array) -> Array:
            return jax.grad(self.objective.mean_loss)(x, blank)

        def products(moves: Array) -> Array:
            return derivatives.products(gradient, x, moves, jnp.ones_like(x), small=True)

        lone, size = columns.lone_curvatures(products, columns.probes(key, 2, x))
        return lone, (lone == 0) & (size > 0)

    def proximal(self, function: Callable[..., T], *args: object) -> T:
        return function(self.prox, *args)
