"""A finite sum as the loops see it: whole, or by minibatch."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

from optax_vr import losses
from optax_vr._solver.compiling import explicit_meshes, splitting, staging, work
from optax_vr._solver.curvature.sizes import Sizes, matrices
from optax_vr._solver.data import chunks, rows, sharding
from optax_vr._solver.data.sharding import Shards
from optax_vr._src import sampling
from optax_vr._src.utils import arrays, checks, memory, random, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import (
    Array,
    Count,
    Data,
    Loss,
    Params,
    Scalar,
    Tree,
    Updates,
    ValueFn,
)

_BACKWARD = 16  # the most memory that a gradient is taken to need, over that of its loss


def choose_batch_size(batch_size: int | None, n: int, devices: int = 1) -> int:
    """At most n, and a multiple of the number of devices.

    The default, sqrt(n) / 2, keeps the fixed cost of a step small beside its arithmetic, and
    leaves an epoch enough steps for momentum to make up for the larger batch.
    """
    if n == 0:
        raise ValueError("data has no rows; there is nothing to minimise")
    if n >= 2**31:
        raise ValueError(f"data has {n} rows; the limit is 2^31 - 1, so group rows into blocks")
    wanted = math.isqrt(n) // 2 if batch_size is None else checks.count("batch_size", batch_size)
    return max(1, min(wanted, n) // devices) * devices


@functools.partial(jax.jit, static_argnums=0)
def _penalised(
    by_row: Callable[..., jax.Array], l2: Scalar, params: Params, batch: Data
) -> jax.Array:
    """Only for its cache of shapes."""
    return losses.Penalised(by_row, l2)(params, batch)


@dataclasses.dataclass(frozen=True)
class Differentiated:
    """A loss made of its value and gradient."""

    both: staging.Staged

    def __call__(self, params: Params, batch: Data, *args: Tree) -> jax.Array:
        def both(params: Params, rest: tuple[Tree, ...], values: list[Tree]) -> Tree:
            return dataclasses.replace(self.both, values=values)(params, *rest)

        def linearise(primals: Tree, tangents: Tree) -> tuple[jax.Array, jax.Array]:
            value, grad = both(*primals)
            return value, trees.vdot(grad, tangents[0]).astype(value.dtype)

        loss = jax.custom_jvp(lambda *args: both(*args)[0])
        loss.defjvp(linearise)
        return loss(params, (batch, *args), self.both.values)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The mean of `loss` over `n` rows.

    With `shards`, its methods run once per device, where `data` is that device's rows.
    """

    loss: Loss
    data: Data
    n: int
    batch_size: int
    sampling: str
    shards: Shards | None
    chunk_size: int | None  # rows per call in a full gradient; None to go by memory
    args: tuple[Tree, ...] = dataclasses.field(default=(), kw_only=True)  # the loss's other numbers
    layout: Layout | None = dataclasses.field(default=None, kw_only=True)  # if it takes a vector
    times: work.Work = dataclasses.field(default=work.Work(), kw_only=True)

    @property
    def epoch(self) -> int:
        return max(1, self.n // self.batch_size)

    @property
    def block_steps(self) -> int:
        return sampling.block_steps(self.epoch, self.batch_size)

    @property
    def devices(self) -> int:
        return 1 if self.shards is None else self.shards.mesh.size

    @property
    def sizes(self) -> Sizes:
        assert self.layout is not None
        sizes = Sizes(self.n, self.layout.size, self.batch_size, self.devices)
        sizes = sizes._replace(row_time=self.times.gradient, product_time=self.times.product)
        return sizes._replace(matrices=matrices(self.layout.shapes))

    @property
    def dtype(self) -> np.dtype:
        assert self.layout is not None
        return self.layout.dtype

    @property
    def real_rows(self) -> Count:
        """Of those held here, without the copies that pad a shard."""
        return rows.count(self.data) if self.shards is None else jnp.maximum(self.shards.count, 1)

    def with_data(self, data: Data) -> "Objective":
        return dataclasses.replace(self, data=data)

    def per_device(self, function: Callable[["Objective", Tree], Tree], other: Tree) -> Tree:
        """`function(self, other)`, with each device seeing its own rows if they are sharded."""
        if self.shards is None:
            return function(self, other)
        # Every array is passed, none closed over: `shard_map` cannot close over those of its mesh.
        rest, mesh = splitting.split((self.with_data(None), other)), self.shards.mesh

        def local(data: Data, numbers: Tree) -> Tree:
            objective, other = rest.structure.join(numbers)
            return function(objective.with_data(data), other)

        return sharding.mapped(local, mesh, (P(mesh.axis_names), P()), P(), self.data, rest.numbers)

    def local(self, size: int) -> int:
        """One device's part of a number of rows."""
        return max(1, size // self.devices)

    def own(self, key: Array) -> Array:
        return key if self.shards is None else random.fold(key, self.shards.index)

    def mean_loss(self, params: Params, batch: Data) -> jax.Array:
        params = params if self.layout is None else self.layout.unravel(params)
        return jnp.asarray(self.loss(params, batch, *self.args))

    def value_fn(self, batch: Data) -> ValueFn:
        shards = self.shards
        if shards is None:
            return lambda params: self.mean_loss(params, batch)

        def share(params: Params) -> jax.Array:
            value = self.mean_loss(params, batch)
            return value * (shards.count.astype(value.dtype) / self.n)

        return shards.summed(share)

    @property
    def rows_at_once(self) -> int:
        """The most rows that one call of the loss is given."""
        return self.local(rows.count(self.data))

    def staged(self, params: Params) -> tuple["Objective", jax.ShapeDtypeStruct]:
        """This objective with its loss traced as it is now, and the abstract value of the loss."""
        sizes = (self.rows_at_once, self.local(self.batch_size))  # the first decides the answer
        args = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
            for x in map(jax.typeof, self.args)
        ]
        examples = [(params, rows.abstract(self.data, size), *args) for size in sizes]
        if isinstance(self.loss, losses.Penalised):  # its fields say all about it
            traced = _penalised.trace(self.loss.loss, self.loss.l2, *examples[0])
            times = work.of_loss(checks.jaxpr_of(traced.jaxpr), sizes[0])
            return dataclasses.replace(self, times=times), traced.out_info
        with arrays.full_precision():
            loss = staging.stage(self.loss, examples)
        if getattr(loss.shapes, "shape", None) != ():
            raise TypeError(
                "loss must return a scalar, but gave the shape "
                f"{jax.tree.map(lambda x: x.shape, loss.shapes)}; "
                "return the mean over the batch, and anything else with has_aux=True"
            )
        times = work.of_loss(loss.jaxpr, sizes[0])
        if explicit_meshes.any_explicit(loss.constants):
            with arrays.full_precision():
                both = staging.stage(jax.value_and_grad(self.loss), examples)
            return dataclasses.replace(self, loss=Differentiated(both), times=times), loss.shapes
        return dataclasses.replace(self, loss=loss, times=times), loss.shapes

    @property
    def may_need_chunks(self) -> bool:
        """A quick bound on the memory of a full gradient, which needs no more tracing."""
        loss = getattr(self.loss, "both", self.loss)
        made = memory.bytes_made(loss.jaxpr) if isinstance(loss, staging.Staged) else np.inf
        return self.n > chunks.NEVER_CHUNKED and _BACKWARD * made > chunks.ACTIVATION_BYTES

    def evaluate(self, params: Params) -> tuple[jax.Array, Updates]:
        """The loss and its gradient over all rows."""
        whole = chunks.mean_in_chunks(self.mean_loss, params, self.data, self.chunk_size)
        if self.shards is None:
            return whole
        # The loss cannot mask rows, so the copies that pad this shard are subtracted.
        held = rows.count(self.data)
        whole = trees.scale(held / self.n, whole)
        if held * self.shards.mesh.size > self.n:
            first = jax.value_and_grad(self.mean_loss)(params, rows.window(self.data, 0, 1))
            padding = (held - self.shards.count).astype(whole[0].dtype)
            whole = trees.sub(whole, trees.scale(padding / self.n, first))
        return self.shards.total(whole)

    def draw(self, key: Array, first: Count, steps: int) -> jax.Array:
        """The rows of each of `steps` minibatches, from step `first` of an epoch on."""
        count, size = self.n if self.shards is None else self.real_rows, self.local(self.batch_size)
        return sampling.draw(self.own(key), first, steps, size, count, self.sampling)

    def minibatch(self, drawn: Tree) -> Data:
        whole = self.batch_size == self.n and self.sampling == "shuffle" and self.shards is None
        return self.data if whole else rows.take(self.data, drawn)
