"""A mean of losses over rows, as the loops see it: whole, or a minibatch at a time."""

import dataclasses
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp

from optax_vr._src import sampling
from optax_vr._src.sampling import Drawn
from optax_vr._src.utils import derivatives, random
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Count, Data, Loss, Params, Tree, Updates, ValueFn

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class FiniteSum:
    """f(x) = loss(x, data), for arrays with n rows that are held on one device.

    Calling it gives f(x), so it serves as the keyword `full_value_fn`.
    """

    loss: Loss
    data: Data
    n: int
    batch_size: int
    sampling: str  # "shuffle" or "replacement", which is applied to the blocks if there are any
    _: dataclasses.KW_ONLY
    blocks: int | None = None  # their number, if the minibatches are a fixed partition of the rows
    args: tuple[Tree, ...] = ()  # the loss's other arguments
    layout: Layout | None = None  # If this is given, the parameters come as one vector.

    @property
    def epoch(self) -> int:
        return self.blocks or max(1, self.n // self.batch_size)

    @property
    def share(self) -> float:
        """The passes that one minibatch gradient takes."""
        return self.batch_size / self.n if self.blocks is None else 1 / self.blocks

    @property
    def steps_per_draw(self) -> int:
        return sampling.steps_per_draw(self.epoch, self.batch_size)

    def in_blocks(self, blocks: int | None = None) -> Self:
        """By default there are as few as keep each within the batch size."""
        blocks = blocks or -(-self.n // self.batch_size)
        if blocks > self.n:
            raise ValueError(f"{self.n} rows cannot fill {blocks} blocks; lower blocks")
        return dataclasses.replace(self, blocks=blocks, batch_size=-(-self.n // blocks))

    def mean_loss(self, params: Params, batch: Data) -> jax.Array:
        params = params if self.layout is None else self.layout.unravel(params)
        return jnp.asarray(self.loss(params, batch, *self.args))

    def __call__(self, params: Params) -> jax.Array:
        return self.mean_loss(params, self.data)

    def evaluate(self, params: Params) -> tuple[jax.Array, Updates]:
        """The loss and its gradient over all rows."""
        return jax.value_and_grad(derivatives.unfolded(self))(params)

    def draw(self, key: Array, first: Count, steps: int) -> Drawn:
        """So many minibatches, from step `first` of the epoch that `key` stands for."""
        if self.blocks is None:
            return Drawn(
                sampling.minibatches(key, first, steps, self.batch_size, self.n, self.sampling)
            )
        numbers = sampling.minibatches(key, first, steps, 1, self.blocks, self.sampling)[:, 0]
        drawn = sampling.of_blocks(numbers, self.blocks, self.batch_size, self.n)
        return drawn if self.n % self.blocks else drawn._replace(padding=None)

    def draw_steps(self, key: Array, number: Count) -> tuple[Drawn, Array]:
        """An inner loop's draw of that number, and how many of its minibatches to use."""
        epoch, steps = self.epoch, self.steps_per_draw
        per_epoch = -(-epoch // steps)
        first = number % per_epoch * steps
        drawn = self.draw(random.fold(key, number // per_epoch), first, steps)
        return drawn, jnp.minimum(steps, epoch - first)

    def draw_opening(self, key: Array) -> Drawn:
        """For the update that takes the snapshot: the minibatch that the epoch's steps leave."""
        return jax.tree.map(lambda x: x[0], self.draw(random.fold(key, 0), self.epoch - 1, 1))

    def take(self, rows: Tree) -> Data:
        return jax.tree.map(lambda x: jnp.asarray(x)[rows], self.data)

    def value_fn(self, drawn: Drawn) -> ValueFn:
        """f_B, the loss on one minibatch."""
        if drawn.padding is not None:
            return self._padded_value_fn(drawn)
        batch = self.take(drawn.rows)
        return lambda params: self.mean_loss(params, batch)

    def _padded_value_fn(self, drawn: Drawn) -> ValueFn:
        """f_B = (k / n) sum of f_i over the block, so that f is the mean of all k blocks' f_B.

        The loss cannot mask rows, so the copies that pad a short block are subtracted.
        """
        batch, size = self.take(drawn.rows), len(jax.tree.leaves(drawn.rows)[0])
        first = self.take(jax.tree.map(lambda x: x[:1], drawn.rows))

        def value_fn(params: Params) -> jax.Array:
            whole, copy = self.mean_loss(params, batch), self.mean_loss(params, first)
            copies = jnp.asarray(drawn.padding, whole.dtype)
            return (size * whole - copies * copy) * (self.epoch / self.n)

        return value_fn

    def on_minibatch(self, drawn: Drawn, step: Callable[[ValueFn, T], T], carry: T) -> T:
        """`step(f_B, carry)`. Other kinds of data may compile it for more than one shape."""
        return step(self.value_fn(drawn), carry)
