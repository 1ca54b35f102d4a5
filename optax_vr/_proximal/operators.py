"""Projections and the L1 proximal step, in the Euclidean, a diagonal or a full metric A."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._core import checks, trees
from optax_vr._core.types import Scalar, Tree
from optax_vr._core.user_functions import UserFunction, of_params
from optax_vr._proximal.quadratics import ball_shrinkage, box_minimiser


class Proximal:
    """The minimiser over x of h(x) + |x - y|_A^2 / (2 step), for a constraint or penalty h."""

    separable = False  # whether h is a sum over entries

    def euclidean(self, y: Tree, step: Scalar) -> Tree:
        raise NotImplementedError

    def diagonal(self, y: Tree, step: Scalar, metric: Tree) -> Tree:
        raise NotImplementedError

    def full(self, y: Tree, roots: jax.Array, basis: jax.Array) -> Tree:
        """For A = basis diag(roots) basis^T."""
        raise NotImplementedError

    def value(self, params: Tree) -> Scalar:
        return 0.0

    def slope(self, params: Tree, grad: Tree) -> Tree:
        """The gradient of the loss and the penalty."""
        return grad

    def telling_steps(
        self, params: jax.Array, grad: jax.Array, natural: jax.Array, eps: float
    ) -> jax.Array:
        """Steps for `each` that show what binds: the natural ones, if rounding can see them."""
        if self.separable:
            visible = trees.divide(eps**0.5 * jnp.abs(params), jnp.abs(grad))
        else:
            visible = trees.divide(eps**0.5 * trees.norm(params), trees.norm(grad))
            natural = jnp.full_like(natural, jnp.min(natural, where=natural > 0, initial=jnp.inf))
        steps = jnp.maximum(natural, visible)
        return jnp.where((steps > 0) & jnp.isfinite(steps), steps, 1)

    def each(self, y: Tree, steps: Tree) -> Tree:
        """The Euclidean proximal point, with a step for each entry."""
        return self.euclidean(y, 0.0)  # a projection does not depend on the step

    def mapping(self, params: Tree, grad: Tree, step: Scalar) -> Tree:
        """The gradient mapping, written so that it is exactly `grad` where nothing binds."""
        free = trees.sub(params, trees.scale(step, grad))
        return trees.add(grad, trees.scale(1 / step, trees.sub(free, self.euclidean(free, step))))

    def residual(self, params: Tree, grad: Tree) -> Tree:
        """A vector that is zero exactly at a solution."""
        return self.mapping(params, grad, 1.0)


ProjectionLike = Proximal | Callable[[Tree], Tree] | None  # the argument `projection`


@dataclasses.dataclass(frozen=True)
class Projection(Proximal):
    """Any Euclidean projection."""

    project: Callable[[Tree], Tree]

    def euclidean(self, y: Tree, step: Scalar) -> Tree:
        return trees.cast_like(self.project(y), y)


@dataclasses.dataclass(frozen=True)
class Box(Proximal):
    lower: Tree
    upper: Tree

    separable = True

    def euclidean(self, y: Tree, step: Scalar) -> Tree:
        return optax.projections.projection_box(y, *self._bounds(y))

    def diagonal(self, y: Tree, step: Scalar, metric: Tree) -> Tree:
        return self.euclidean(y, step)  # the problem splits by coordinate

    def full(self, y: Tree, roots: jax.Array, basis: jax.Array) -> Tree:
        vector, unravel = trees.ravel(y)
        lower, upper = (trees.ravel(bound)[0] for bound in self._bounds(y))
        return unravel(box_minimiser((basis * roots[None, :]) @ basis.T, vector, lower, upper))

    def _bounds(self, like: Tree) -> tuple[Tree, Tree]:
        return trees.broadcast(self.lower, like), trees.broadcast(self.upper, like)


@dataclasses.dataclass(frozen=True)
class Ball(Proximal):
    radius: Scalar

    def euclidean(self, y: Tree, step: Scalar) -> Tree:
        length = trees.norm(y)
        shrinkage = trees.divide(jnp.asarray(self.radius, length.dtype), length, 1.0)
        return trees.scale(jnp.minimum(shrinkage, 1), y)

    def diagonal(self, y: Tree, step: Scalar, metric: Tree) -> Tree:
        vector, unravel = trees.ravel(y)
        return unravel(ball_shrinkage(trees.ravel(metric)[0], vector, self.radius))

    def full(self, y: Tree, roots: jax.Array, basis: jax.Array) -> Tree:
        vector, unravel = trees.ravel(y)
        return unravel(basis @ ball_shrinkage(roots, vector @ basis, self.radius))


def soft_threshold(x: jax.Array, amount: jax.Array) -> jax.Array:
    return x - jnp.clip(x, -amount, amount)


def least_subgradient(x: jax.Array, grad: jax.Array, weight: jax.Array) -> jax.Array:
    """The subgradient of least norm of a smooth loss plus weight * |x|."""
    return jnp.where(x == 0, soft_threshold(grad, weight), grad + weight * jnp.sign(x))


@dataclasses.dataclass(frozen=True)
class L1(Proximal):
    weights: Tree

    separable = True

    def euclidean(self, y: Tree, step: Scalar) -> Tree:
        return jax.tree.map(soft_threshold, y, self._amounts(y, step))

    def diagonal(self, y: Tree, step: Scalar, metric: Tree) -> Tree:
        return jax.tree.map(
            soft_threshold, y, jax.tree.map(jnp.divide, self._amounts(y, step), metric)
        )

    def full(self, y: Tree, roots: jax.Array, basis: jax.Array) -> Tree:
        raise ValueError('l1 has no closed-form step in variant="full"; use variant="diagonal"')

    def value(self, params: Tree) -> jax.Array:
        return trees.vdot(jax.tree.map(jnp.abs, params), self._amounts(params, 1.0))

    def residual(self, params: Tree, grad: Tree) -> Tree:
        params = trees.widen(params)
        return jax.tree.map(least_subgradient, params, grad, self._amounts(params, 1.0))

    slope = residual

    def each(self, y: Tree, steps: Tree) -> Tree:
        amounts = jax.tree.map(jnp.multiply, self._amounts(y, 1.0), steps)
        return jax.tree.map(soft_threshold, y, amounts)

    def _amounts(self, like: Tree, step: Scalar) -> Tree:
        return trees.scale(step, trees.broadcast(self.weights, like))


def box(lower: Tree = -np.inf, upper: Tree = np.inf) -> Proximal:
    """The constraint `lower <= params <= upper`, to pass as `projection`.

    It is projected on exactly in the norm of every AdaGrad variant.

    Args:
      lower: a number, or a pytree of numbers and arrays that is a prefix of the parameters.
      upper: the same, for the upper bound.

    Examples:
      >>> method = vr.adasvrg(variant="diagonal", projection=vr.box(lower=0.0))
      >>> loss = lambda p, rows: jnp.mean((p[None] - rows) ** 2)
      >>> rows = jnp.array([[1.0, -1.0], [3.0, -3.0]])
      >>> print(vr.solve(loss, jnp.ones(2), rows, method).params.round(3))
      [2. 0.]
    """
    low, high = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if not checks.is_traced((low, high)):
        matched = len({jax.tree.structure(bound) for bound in (lower, upper)}) == 1
        pairs = zip(low, high) if matched else ()
        if not all(np.all(np.asarray(a) <= np.asarray(b)) for a, b in pairs):
            raise ValueError("the box is empty: lower must not exceed upper")
    return Box(lower, upper)


def ball(radius: Scalar = 1.0) -> Proximal:
    """The constraint `|params| <= radius` on the Euclidean norm of all leaves together.

    Pass it as `projection`. It is projected on exactly in the norm of every AdaGrad variant.

    Examples:
      >>> method = vr.adasvrg(projection=vr.ball(1.0))
      >>> loss = lambda p, rows: jnp.mean((p[None] - rows) ** 2)
      >>> print(vr.solve(loss, jnp.zeros(2), jnp.array([[3.0, 4.0]]), method).params.round(3))
      [0.6 0.8]
    """
    return Ball(checks.non_negative("radius", radius))


_EXACT: dict[object, Any] = {
    optax.projections.projection_box: box,
    optax.projections.projection_non_negative: lambda: box(0.0),
    optax.projections.projection_hypercube: lambda scale=1: box(0.0, scale),
    optax.projections.projection_linf_ball: lambda scale=1: box(-scale, scale),
    optax.projections.projection_l2_ball: lambda scale=1: ball(scale),
}


def as_proximal(projection: ProjectionLike, variant: str = "scalar") -> Proximal | None:
    """Reads the argument `projection`, and refuses one that is not exact in the variant's norm."""
    if projection is None or isinstance(projection, Proximal):
        return projection
    if not callable(projection):
        raise TypeError(
            "projection must be vr.box(...), vr.ball(...) or a function of the parameters, "
            f"got {projection!r}"
        )
    bound = functools.partial(projection)
    for known, exact in _EXACT.items():
        if bound.func is known and not bound.args:
            return exact(**bound.keywords)
    if variant != "scalar":
        raise ValueError(
            f'variant="{variant}" projects in the norm of A_t, which a Euclidean projection does '
            'not; pass projection=vr.box(...) or vr.ball(...), or use variant="scalar"'
        )
    return Projection(UserFunction(projection, of_params))


def proximal_for(constraint: Proximal | None, l1: Tree) -> Proximal | None:
    if l1 is None:
        return constraint
    if constraint is not None:
        raise ValueError("l1 and projection cannot be combined; give one of them")
    return L1(l1)
