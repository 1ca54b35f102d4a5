"""A finite sum as the loops see it: whole, or by minibatch."""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr import losses
from optax_vr._compiling import staging, untyping
from optax_vr._core import checks, precision, random, trees
from optax_vr._core.types import Count, Loss, Scalar, Tree, ValueFn
from optax_vr._kernels import chunks, rows, sampling
from optax_vr._kernels.sharding import Shards
from optax_vr._methods.method import Context, Point
from optax_vr._proximal.operators import Proximal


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
    by_row: Callable[..., jax.Array], l2: Scalar, params: Tree, batch: Tree
) -> jax.Array:
    """Only for its cache of shapes."""
    return losses.Penalised(by_row, l2)(params, batch)


@dataclasses.dataclass(frozen=True)
class Differentiated:
    """A loss made of its value and gradient."""

    both: staging.Staged

    def __call__(self, params: Tree, batch: Tree, *args: Tree) -> jax.Array:
        def both(params: Tree, rest: tuple[Tree, ...], values: list[Tree]) -> Tree:
            return dataclasses.replace(self.both, values=values)(params, *rest)

        def linearise(primals: Tree, tangents: Tree) -> tuple[jax.Array, jax.Array]:
            value, grad = both(*primals)
            return value, trees.vdot(grad, tangents[0]).astype(value.dtype)

        loss = jax.custom_jvp(lambda *args: both(*args)[0])
        loss.defjvp(linearise)
        return loss(params, (batch, *args), self.both.values)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The mean of `loss` over `n` rows. Subclasses know more about the model or the storage.

    With `shards`, its methods run once per device, where `data` is that device's rows.
    """

    loss: Loss
    data: Tree
    n: int
    batch_size: int
    sampling: str
    shards: Shards | None
    chunk_size: int | None  # rows per call in a full gradient; None to go by memory
    args: tuple[Tree, ...] = dataclasses.field(default=(), kw_only=True)  # the loss's other numbers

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
    def share(self) -> float:
        """Of the rows that `evaluate` sees, among all."""
        return 1.0

    def passes(self, rows: int, dtype: np.dtype) -> Scalar:
        """What evaluating so many rows counts as."""
        return rows / self.n

    def total(self, tree: Tree) -> Tree:
        return tree if self.shards is None else self.shards.total(tree)

    def summed(self, local: ValueFn) -> ValueFn:
        return local if self.shards is None else self.shards.summed(local)

    def local(self, size: int) -> int:
        """One device's part of a number of rows."""
        return max(1, size // self.devices)

    def own(self, key: jax.Array) -> jax.Array:
        return key if self.shards is None else random.fold(key, self.shards.index)

    def mean_loss(self, params: Tree, batch: Tree) -> jax.Array:
        return jnp.asarray(self.loss(params, batch, *self.args))

    def value_fn(self, batch: Tree) -> ValueFn:
        shards = self.shards
        if shards is None:
            return lambda params: self.mean_loss(params, batch)

        def share(params: Tree) -> jax.Array:
            value = self.mean_loss(params, batch)
            return value * (shards.count.astype(value.dtype) / self.n)

        return shards.summed(share)

    @property
    def rows_at_once(self) -> int:
        """The most rows that one call of the loss is given."""
        return self.local(rows.count(self.data))

    def staged(self, params: Tree) -> tuple["Objective", jax.ShapeDtypeStruct]:
        """This objective with its loss traced as it is now, and the abstract value of the loss."""
        sizes = (self.rows_at_once, self.local(self.batch_size))  # the first decides the answer
        args = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
            for x in map(jax.typeof, self.args)
        ]
        examples = [(params, rows.abstract(self.data, size), *args) for size in sizes]
        if isinstance(self.loss, losses.Penalised):  # its fields say all about it
            return self, _penalised.eval_shape(self.loss.loss, self.loss.l2, *examples[0])
        with precision.full():
            loss = staging.stage(self.loss, examples)
        if getattr(loss.shapes, "shape", None) != ():
            raise TypeError(
                "loss must return a scalar, but gave the shape "
                f"{jax.tree.map(lambda x: x.shape, loss.shapes)}; "
                "return the mean over the batch, and anything else with has_aux=True"
            )
        if untyping.any_explicit(loss.constants):
            with precision.full():
                both = staging.stage(jax.value_and_grad(self.loss), examples)
            return dataclasses.replace(self, loss=Differentiated(both)), loss.shapes
        return dataclasses.replace(self, loss=loss), loss.shapes

    def new_cache(self, params: Tree) -> Tree:
        """Room for what `evaluate` notes about a snapshot, for the minibatches that follow it."""
        return ()

    def cache_partition(self, by_row: Tree, shared: Tree) -> Tree:
        return shared

    def evaluate(self, params: Tree, cache: Tree) -> tuple[jax.Array, Tree, Tree]:
        """The loss and gradient over all rows, and the cache brought up to date."""
        whole = chunks.mean_in_chunks(self.mean_loss, params, self.data, self.chunk_size)
        if self.shards is None:
            return *whole, cache
        # The loss cannot mask rows, so the copies that pad this shard are subtracted.
        held = rows.count(self.data)
        whole = trees.scale(held / self.n, whole)
        if held * self.shards.mesh.size > self.n:
            first = jax.value_and_grad(self.mean_loss)(params, rows.window(self.data, 0, 1))
            padding = (held - self.shards.count).astype(whole[0].dtype)
            whole = trees.sub(whole, trees.scale(padding / self.n, first))
        return *self.total(whole), cache

    def first_point(self, params: Tree) -> tuple[Tree, Scalar]:
        """Where to start when asked to start at `params`, and the passes spent on deciding."""
        return params, 0.0

    def gradient_scale(self, params: Tree) -> tuple[jax.Array, float]:
        """A size for gradients that does not vanish at the optimum, and its cost in passes."""
        some = max(1, min(self.batch_size, self.n // 2))
        batch = rows.take(self.data, jnp.arange(self.local(some), dtype=jnp.uint32))
        return trees.norm(jax.grad(self.value_fn(batch))(params)), some / self.n

    def groups(self, key: jax.Array, size: int) -> jax.Array:
        """All rows held, in random groups of one size. The last is filled up with repeats."""
        held, size = rows.count(self.data), self.local(size)
        return sampling.draw(self.own(key), 0, -(-held // size), size, self._real_rows, "shuffle")

    def filled(self, groups: jax.Array) -> Count:
        """How many of those it takes to see every row."""
        return len(groups)

    def some_rows(self, key: jax.Array, size: int) -> jax.Array:
        """Evenly spaced rows from a random first one."""
        size, count = self.local(size), jnp.asarray(self._real_rows).astype(jnp.uint32)
        spaced = jnp.arange(size, dtype=jnp.uint32) * jnp.maximum(count // size, 1)
        return (key[0] % count + spaced) % count

    @property
    def _real_rows(self) -> Count:
        return rows.count(self.data) if self.shards is None else jnp.maximum(self.shards.count, 1)

    def group_loss(self, indices: jax.Array) -> ValueFn:
        return self.value_fn(rows.take(self.data, indices))

    @property
    def bounds_gain(self) -> bool:
        """Whether `gain_bound` mostly spares the stopping rule its measuring."""
        return False

    def gain_bound(
        self, point: Point, prox: Proximal | None, cache: Tree, final: jax.Array
    ) -> tuple[jax.Array, jax.Array] | None:
        """A free bound on the loss left to gain, over what may be left, if the model has one.

        With it comes whether it is tight enough to wait for, in place of measuring.
        """
        return None

    def reported_norm(self, point: Point, prox: Proximal | None, norm: jax.Array) -> jax.Array:
        """The gradient norm in the user's parameters, where the solver's are others."""
        return norm

    def prepare(self, key: jax.Array, cache: Tree) -> tuple[Tree, Scalar]:
        """Completes the cache once a loop is sure to open. Returns it and the passes spent."""
        return cache, 0.0

    def draw(self, key: jax.Array, first: Count, steps: int, cache: Tree) -> Tree:
        """What `minibatch` needs for each of `steps` steps, from step `first` of an epoch on."""
        count = self.n if self.shards is None else jnp.maximum(self.shards.count, 1)
        size = self.local(self.batch_size)
        return sampling.draw(self.own(key), first, steps, size, count, self.sampling)

    def minibatch(self, drawn: Tree, cache: Tree) -> Context:
        """What one update is given."""
        whole = self.batch_size == self.n and self.sampling == "shuffle" and self.shards is None
        return Context(self.value_fn(self.data if whole else rows.take(self.data, drawn)))

    def opening(self, key: jax.Array, cache: Tree) -> Context:
        """What a loop's first update is given: the minibatch that the others leave."""
        drawn = self.draw(key, self.epoch - 1, 1, cache)
        return self.minibatch(jax.tree.map(lambda x: x[0], drawn), cache)
