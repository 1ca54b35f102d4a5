"""AdaGrad's G_t, and the step in the norm of A_t = G_t^(1/2)."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import arrays, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Scalar, Tree


class Accumulator(Protocol):
    def init(self, params: Tree) -> Tree:
        """G_0."""

    def add(self, total: Tree, grad: Tree) -> Tree: ...

    def trace(self, total: Tree) -> jax.Array: ...

    def move(
        self, total: Tree, params: Tree, grad: Tree, eta: Scalar, prox: Proximal | None
    ) -> Tree:
        """The update from x to the proximal point of x - eta A^-1 g."""


class AdaGrad(Accumulator, Protocol):
    def reach(self, grad: Tree) -> jax.Array:
        """|g| / |A_1^-1 g|: the eta at which the first step of a loop has length |g|."""


def _scaled_move(params: Tree, grad: Tree, rate: Scalar, prox: Proximal | None) -> Tree:
    move = trees.scale(-rate, grad)
    if prox is None:
        return move
    return trees.sub(prox.euclidean(trees.add(params, move), rate), params)


@dataclasses.dataclass(frozen=True)
class Identity:
    """No accumulator: A_t = I."""

    def init(self, params: Tree) -> Tree:
        return ()

    def add(self, total: Tree, grad: Tree) -> Tree:
        return total

    def trace(self, total: Tree) -> jax.Array:
        return jnp.zeros(())

    def move(
        self, total: Tree, params: Tree, grad: Tree, eta: Scalar, prox: Proximal | None
    ) -> Tree:
        return _scaled_move(params, grad, eta, prox)


@dataclasses.dataclass(frozen=True)
class SquaredNorm:
    """G_t is the sum of squared norms."""

    def init(self, params: Tree) -> jax.Array:
        return jnp.zeros((), trees.scalar_dtype(params))

    def add(self, total: jax.Array, grad: Tree) -> jax.Array:
        return total + trees.vdot(grad, grad)

    def trace(self, total: jax.Array) -> jax.Array:
        return total

    def move(
        self, total: Tree, params: Tree, grad: Tree, eta: Scalar, prox: Proximal | None
    ) -> Tree:
        rate = eta * jax.lax.rsqrt(jnp.where(total > 0, total, jnp.inf))
        return _scaled_move(params, grad, rate, prox)

    def reach(self, grad: Tree) -> jax.Array:
        return trees.norm(grad)


def _positive(root: jax.Array) -> jax.Array:
    """With delta = 0, an entry of A that has seen no gradient counts as 1."""
    return jnp.where(root > 0, root, 1)


@dataclasses.dataclass(frozen=True)
class Diagonal:
    """G_t is delta plus the sum of squares, entry by entry."""

    delta: Scalar

    def init(self, params: Tree) -> Tree:
        return jax.tree.map(lambda x: x + jnp.asarray(self.delta, x.dtype), trees.zeros(params))

    def add(self, total: Tree, grad: Tree) -> Tree:
        return jax.tree.map(lambda s, g: s + g * g, total, grad)

    def trace(self, total: Tree) -> jax.Array:
        return trees.vdot(total, jax.tree.map(jnp.ones_like, total))

    def move(
        self, total: Tree, params: Tree, grad: Tree, eta: Scalar, prox: Proximal | None
    ) -> Tree:
        metric = jax.tree.map(lambda s: _positive(jnp.sqrt(s)), total)
        move = trees.scale(-eta, jax.tree.map(jnp.divide, grad, metric))
        if prox is None:
            return move
        return trees.sub(prox.diagonal(trees.add(params, move), eta, metric), params)

    def reach(self, grad: Tree) -> jax.Array:
        first = self.move(self.add(self.init(grad), grad), grad, grad, 1.0, None)
        return divide(trees.norm(grad), trees.norm(first))


class FullState(NamedTuple):
    matrix: jax.Array


@dataclasses.dataclass(frozen=True)
class Full:
    """G_t is delta I plus the sum of outer products."""

    delta: Scalar
    max_size: int

    def init(self, params: Tree) -> FullState:
        size, dtype = trees.size(params), trees.scalar_dtype(params)
        if size > self.max_size:
            raise ValueError(
                f'variant="full" factorises a {size} by {size} matrix at every step, and its limit '
                f'is {self.max_size} parameters; use variant="diagonal"'
            )
        return FullState(jnp.asarray(self.delta, dtype) * jnp.eye(size, dtype=dtype))

    def add(self, total: FullState, grad: Tree) -> FullState:
        vector, _ = trees.ravel(grad)
        return FullState(total.matrix + jnp.outer(vector, vector))

    def trace(self, total: FullState) -> jax.Array:
        return jnp.trace(total.matrix)

    def move(
        self, total: Tree, params: Tree, grad: Tree, eta: Scalar, prox: Proximal | None
    ) -> Tree:
        vector, unravel = trees.ravel(grad)
        values, basis = arrays.factored(jnp.linalg.eigh, total.matrix)
        # Eigenvalues below the rounding of the largest are noise, and may be negative.
        floor = jnp.maximum(jnp.finfo(values.dtype).eps * values[-1], self.init(grad).matrix[0, 0])
        roots = _positive(jnp.sqrt(jnp.maximum(values, floor)))
        with arrays.full_precision():
            move = trees.scale(-eta, unravel(basis @ (vector @ basis / roots)))
            if prox is None:
                return move
            return trees.sub(prox.full(trees.add(params, move), roots, basis), params)

    def reach(self, grad: Tree) -> jax.Array:
        squared = trees.vdot(grad, grad)
        return jnp.sqrt(squared + jnp.asarray(self.delta, squared.dtype))
