"""AdaGrad's G_t in its three forms, and the step in the norm of A_t = G_t^(1/2)."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_vr._src.proximal.operators import Proximal, gradient_step
from optax_vr._src.utils import arrays, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Params, Scalar, Tree, Updates

MAX_FULL_SIZE = 2048  # parameters


class AdaGrad(Protocol):
    def init(self, params: Params) -> Tree:
        """G_0."""

    def add(self, total: Tree, grad: Updates) -> Tree:
        """G_t, from G_(t-1) and g_t."""

    def trace(self, total: Tree) -> jax.Array:
        """Tr G_t."""

    def move(
        self, total: Tree, params: Params, grad: Updates, eta: Scalar, prox: Proximal | None
    ) -> Updates:
        """The move from x to x - eta A^-1 g, or to its proximal point in the norm of A."""

    def reach(self, grad: Updates) -> jax.Array:
        """|g| / |A_1^-1 g|, which is the eta at which a loop's first step has the length |g|."""

    def length(self, total: Tree, move: Updates) -> jax.Array:
        """sqrt(s . A s / Tr A), the eta at which AdaGrad's bound for a distance s is least."""


def of_variant(variant: str, delta: Scalar) -> AdaGrad:
    if variant == "scalar":
        return SquaredNorm()
    return Diagonal(delta) if variant == "diagonal" else Full(delta)


@dataclasses.dataclass(frozen=True)
class SquaredNorm:
    """G_t is the sum of |g|^2."""

    def init(self, params: Params) -> jax.Array:
        return jnp.zeros((), trees.scalar_dtype(params))

    def add(self, total: jax.Array, grad: Updates) -> jax.Array:
        return total + trees.vdot(grad, grad)

    def trace(self, total: jax.Array) -> jax.Array:
        return total

    def move(
        self, total: jax.Array, params: Params, grad: Updates, eta: Scalar, prox: Proximal | None
    ) -> Updates:
        rate = eta * jax.lax.rsqrt(jnp.where(total > 0, total, jnp.inf))
        return gradient_step(params, grad, rate, prox)

    def reach(self, grad: Updates) -> jax.Array:
        return trees.norm(grad)

    def length(self, total: jax.Array, move: Updates) -> jax.Array:
        return trees.norm(move)


def _positive(root: jax.Array) -> jax.Array:
    """With delta = 0, an entry of A that has seen no gradient counts as 1."""
    return jnp.where(root > 0, root, 1)


@dataclasses.dataclass(frozen=True)
class Diagonal:
    """G_t is delta plus the sum of g^2, entry by entry."""

    delta: Scalar

    def init(self, params: Params) -> Updates:
        return jax.tree.map(lambda x: x + jnp.asarray(self.delta, x.dtype), trees.zeros(params))

    def add(self, total: Updates, grad: Updates) -> Updates:
        return jax.tree.map(lambda s, g: s + g * g, total, grad)

    def trace(self, total: Updates) -> jax.Array:
        return trees.vdot(total, jax.tree.map(jnp.ones_like, total))

    def move(
        self, total: Updates, params: Params, grad: Updates, eta: Scalar, prox: Proximal | None
    ) -> Updates:
        metric = jax.tree.map(lambda s: _positive(jnp.sqrt(s)), total)
        move = trees.scale(-eta, jax.tree.map(jnp.divide, grad, metric))
        if prox is None:
            return move
        return trees.sub(prox.diagonal(trees.add(params, move), eta, metric), params)

    def reach(self, grad: Updates) -> jax.Array:
        first = self.move(self.add(self.init(grad), grad), grad, grad, 1.0, None)
        return divide(trees.norm(grad), trees.norm(first))

    def length(self, total: Updates, move: Updates) -> jax.Array:
        roots = jax.tree.map(jnp.sqrt, total)
        weighted = trees.vdot(roots, jax.tree.map(jnp.square, move))
        return jnp.sqrt(divide(weighted, self.trace(roots)))


class FullState(NamedTuple):
    matrix: jax.Array


@dataclasses.dataclass(frozen=True)
class Full:
    """G_t is delta I plus the sum of g g^T."""

    delta: Scalar

    def init(self, params: Params) -> FullState:
        size, dtype = trees.size(params), trees.scalar_dtype(params)
        if size > MAX_FULL_SIZE:
            raise ValueError(
                f'variant="full" factorises a {size} by {size} matrix at every step, and its limit '
                f'is {MAX_FULL_SIZE} parameters; use variant="diagonal"'
            )
        return FullState(jnp.asarray(self.delta, dtype) * jnp.eye(size, dtype=dtype))

    def add(self, total: FullState, grad: Updates) -> FullState:
        vector, _ = trees.ravel(grad)
        return FullState(total.matrix + jnp.outer(vector, vector))

    def trace(self, total: FullState) -> jax.Array:
        return jnp.trace(total.matrix)

    def move(
        self, total: FullState, params: Params, grad: Updates, eta: Scalar, prox: Proximal | None
    ) -> Updates:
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

    def reach(self, grad: Updates) -> jax.Array:
        squared = trees.vdot(grad, grad)
        return jnp.sqrt(squared + jnp.asarray(self.delta, squared.dtype))

    def length(self, total: FullState, move: Updates) -> jax.Array:
        values, basis = arrays.factored(jnp.linalg.eigh, total.matrix)
        roots, along = jnp.sqrt(jnp.maximum(values, 0)), arrays.dot(trees.ravel(move)[0], basis)
        return jnp.sqrt(divide(arrays.dot(roots, along**2), roots.sum()))
