"""A finite sum for every kind of data that is held in memory."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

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
from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.sampling import Drawn
from optax_vr._src.utils import arrays, checks, control, memory, random, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import (
    Array,
    Count,
    Data,
    Params,
    Scalar,
    Tree,
    Updates,
    ValueFn,
)

T = TypeVar("T")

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
class Objective(FiniteSum):
    """A finite sum whose rows may be sparse, taken in chunks, or spread over devices.

    With `shards`, its methods run once per device, where `data` is that device's rows.
    """

    shards: Shards | None = None
    chunk_size: int | None = None  # the rows in one call of a full gradient; None goes by memory
    times: work.Work = dataclasses.field(default=work.Work(), kw_only=True)
    is_mean: bool | None = dataclasses.field(default=None, kw_only=True)  # if that is known

    def in_blocks(self, blocks: int | None = None) -> Self:
        found = super().in_blocks(blocks)
        if self.shards is None:
            return found.with_data(rows.with_room_for_a_copy(self.data))
        size = -(-rows.count(self.data) // (self.devices * found.epoch)) * self.devices
        return dataclasses.replace(found, batch_size=size)

    @property
    def devices(self) -> int:
        return 1 if self.shards is None else self.shards.mesh.size

    @property
    def sizes(self) -> Sizes:
        assert self.layout is not None
        sizes = Sizes(self.n, self.layout.size, self.batch_size, self.devices)
        sizes = sizes._replace(row_time=self.times.gradient, product_time=self.times.product)
        row_bytes = rows.mean_bytes(self.data)
        return sizes._replace(matrices=matrices(self.layout.shapes), row_bytes=row_bytes)

    @property
    def dtype(self) -> np.dtype:
        assert self.layout is not None
        return self.layout.dtype

    @property
    def real_rows(self) -> Count:
        """Of those held here, without the copies that pad a shard."""
        return rows.count(self.data) if self.shards is None else jnp.maximum(self.shards.count, 1)

    @property
    def rows_held(self) -> int:
        """The rows that `gather` can reach. Of a long stream they are a sample."""
        return rows.count(self.data)

    def gather(self, indices: jax.Array) -> Data:
        return rows.take(self.data, indices)

    def with_data(self, data: Data) -> Self:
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
            return dataclasses.replace(self, times=times, is_mean=True), traced.out_info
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

    def __call__(self, params: Params) -> jax.Array:
        """Each chunk is computed anew in a gradient, which would otherwise hold them all."""

        def own_part(x: Params) -> jax.Array:
            size = chunks.size(self.mean_loss, x, self.data, self.chunk_size)
            whole = size >= rows.count(self.data)
            loss = self.mean_loss if whole else jax.checkpoint(lambda *args: self.mean_loss(*args))
            mean = chunks.mean(lambda batch: loss(x, batch), self.data, size)
            return self.own_share(mean, lambda batch: self.mean_loss(x, batch))

        return jax.jit(own_part if self.shards is None else self.shards.summed(own_part))(params)

    def evaluate(self, params: Params) -> tuple[jax.Array, Updates]:
        mean = chunks.value_and_grad(self.mean_loss, params, self.data, self.chunk_size)
        own = self.own_share(mean, lambda batch: jax.value_and_grad(self.mean_loss)(params, batch))
        return own if self.shards is None else self.shards.total(own)

    def own_share(self, mean: Tree, on_rows: Callable[[Data], Tree]) -> Tree:
        """This device's term of a mean over all rows, from the mean over the rows that it holds.

        The loss cannot mask rows, so the copies that pad a shard are subtracted.
        """
        if self.shards is None:
            return mean
        held = rows.count(self.data)
        share = trees.scale(held / self.n, mean)
        if held * self.shards.mesh.size == self.n:
            return share
        padding = (held - self.shards.count).astype(trees.scalar_dtype(mean))
        first = on_rows(rows.window(self.data, 0, 1))
        return trees.sub(share, trees.scale(padding / self.n, first))

    def draw(self, key: Array, first: Count, steps: int) -> Drawn:
        if self.shards is None:
            return super().draw(key, first, steps)
        size, real = self.local(self.batch_size), self.real_rows
        if self.blocks is None:
            own = self.own(key)
            return Drawn(sampling.minibatches(own, first, steps, size, real, self.sampling))
        numbers = sampling.minibatches(key, first, steps, 1, self.blocks, self.sampling)[:, 0]
        return sampling.of_blocks(numbers, self.blocks, size, self.shards.count)

    def take(self, indices: Tree) -> Data:
        whole = self.batch_size == self.n and self.sampling == "shuffle" and self.shards is None
        return self.data if whole else rows.take(self.data, indices)

    def value_fn(self, drawn: Drawn) -> ValueFn:
        own, shards = super().value_fn(drawn), self.shards
        if shards is None:
            return own

        def share(params: Params) -> jax.Array:
            value = own(params)
            return value * (shards.count.astype(value.dtype) / self.n)

        return shards.summed(share if self.blocks is None else own)

    def on_minibatch(self, drawn: Drawn, step: Callable[[ValueFn, T], T], carry: T) -> T:
        """Most minibatches of uneven sparse rows fit in far less room than the longest needs."""
        long = rows.overflows(self.data, drawn.rows)
        if long is None:
            return step(self.value_fn(drawn), carry)

        def on(data: Data, carry: T) -> T:
            return step(self.with_data(data).value_fn(drawn), carry)

        roomy, tight = (functools.partial(on, x) for x in (self.data, rows.tightened(self.data)))
        return jax.lax.cond(control.highest(long), roomy, tight, carry)


def on_one_vector(finite_sum: FiniteSum, layout: Layout) -> Objective:
    """The same sum for the parameters as one vector, unless it takes them so already."""
    fields = {x.name: getattr(finite_sum, x.name) for x in dataclasses.fields(finite_sum)}
    kind = type(finite_sum) if isinstance(finite_sum, Objective) else Objective
    fields["layout"] = finite_sum.layout or layout
    return kind(**fields)
