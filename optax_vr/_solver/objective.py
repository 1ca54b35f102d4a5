"""A finite sum as the loops see it: whole, or by minibatch."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_vr import _checks, _trees
from optax_vr._solver import rows, sampling
from optax_vr._trees import Tree

ValueFn = Callable[[Tree], jax.Array]


def choose_batch_size(batch_size: Any, n: int) -> int:
    if n == 0:
        raise ValueError("data has no rows; there is nothing to minimise")
    if batch_size is not None:
        return min(_checks.count("batch_size", batch_size), n)
    return max(1, math.isqrt(n) // 2)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The mean of `loss` over `n` rows. Subclasses know more about the model or the storage."""

    loss: Callable[[Tree, Tree], jax.Array]
    data: Tree
    n: int
    batch_size: int
    sampling: str

    @property
    def epoch(self) -> int:
        return self.n // self.batch_size

    @property
    def block_steps(self) -> int:
        return sampling.block_steps(self.epoch, self.batch_size)

    def value_fn(self, batch: Tree) -> ValueFn:
        def value(params: Tree) -> jax.Array:
            result = self.loss(params, batch)
            if not isinstance(result, jax.Array | float) or jnp.ndim(result) != 0:
                raise TypeError(
                    f"loss must return a scalar, but returned {jax.tree.map(jnp.shape, result)} "
                    "as its shape; return the mean over the batch, and nothing else"
                )
            return result

        return value

    def new_memo(self, params: Tree) -> Any:
        """Room for what `evaluate` notes about a snapshot, for the minibatches that follow it."""
        return ()

    def evaluate(self, params: Tree) -> tuple[jax.Array, Tree, Any]:
        """The loss and gradient over all rows, and the memo."""
        return *jax.value_and_grad(self.value_fn(self.data))(params), ()

    def gradient_scale(self, params: Tree) -> tuple[jax.Array, float]:
        """A size for gradients that does not vanish at the optimum, and its cost in passes."""
        some = max(1, min(self.batch_size, rows.count(self.data) // 2))
        grad = jax.grad(self.value_fn(rows.window(self.data, 0, some)))(params)
        return _trees.norm(grad), some / self.n

    def draw(self, key: jax.Array, first: Any, steps: int, memo: Any) -> Tree:
        """What `minibatch` needs for each of `steps` steps, from step `first` of an epoch on."""
        return sampling.draw(key, first, steps, self.batch_size, self.n, self.sampling)

    def minibatch(self, drawn: Tree, memo: Any) -> dict[str, Any]:
        """The keywords of one update."""
        whole = self.batch_size == self.n and self.sampling == "shuffle"
        return {"value_fn": self.value_fn(self.data if whole else rows.take(self.data, drawn))}

    def opening(self, key: jax.Array, memo: Any) -> dict[str, Any]:
        """The keywords of a loop's first update. It gets the minibatch that the others leave."""
        drawn = self.draw(key, self.epoch - 1, 1, memo)
        return self.minibatch(jax.tree.map(lambda x: x[0], drawn), memo)
