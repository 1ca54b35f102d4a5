"""Penalties that are not smooth: L1, the group lasso, and any given by its proximal operator."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core import checks, trees
from optax_vr._core.types import Scalar, Tree
from optax_vr._core.user_functions import UserFunction, of_params, of_params_and_step
from optax_vr._proximal.constraints import Box
from optax_vr._proximal.operators import Entrywise, Proximal, on_vector, spread


def _threshold(x: jax.Array, amount: jax.Array) -> jax.Array:
    """What soft thresholding takes. Where `amount` is zero, it is smooth in x."""
    return jnp.where((jnp.abs(x) <= amount) & (amount > 0), x, jnp.sign(x) * amount)


def _least_subgradient(x: jax.Array, grad: jax.Array, weight: jax.Array) -> jax.Array:
    return jnp.where(x == 0, grad - _threshold(grad, weight), grad + weight * jnp.sign(x))


@dataclasses.dataclass(frozen=True)
class L1(Entrywise):
    weights: Tree

    def each(self, y: Tree, steps: Tree) -> Tree:
        shrink = lambda x, step, weight: x - _threshold(x, step * weight)
        return jax.tree.map(shrink, y, steps, trees.broadcast(self.weights, y))

    def flat(self, like: Tree) -> "L1":
        return L1(spread(self.weights, like))

    def full(self, y: Tree, roots: jax.Array, basis: jax.Array) -> Tree:
        raise ValueError('l1 has no closed-form step in variant="full"; use variant="diagonal"')

    def inside(self, params: Tree) -> Tree:
        return params

    def value(self, params: Tree) -> jax.Array:
        return trees.vdot(jax.tree.map(jnp.abs, params), trees.broadcast(self.weights, params))

    def residual(self, params: Tree, grad: Tree) -> Tree:
        weights = trees.broadcast(self.weights, params)
        return jax.tree.map(_least_subgradient, trees.widen(params), grad, weights)

    def pull(self, y: jax.Array, steps: jax.Array) -> jax.Array:
        return _threshold(y, steps * self.weights)

    def rise(self, old: jax.Array, new: jax.Array) -> jax.Array:
        return trees.vdot(self.weights, jnp.abs(new) - jnp.abs(old))

    def slope(self, params: jax.Array, grad: jax.Array, steps: jax.Array) -> jax.Array:
        return self.residual(params, grad)

    def free(self, params: jax.Array) -> jax.Array:
        return (params != 0) | (self.weights == 0)

    def on_face(
        self, origin: jax.Array, move: jax.Array, last: jax.Array, pull: jax.Array, steps: jax.Array
    ) -> jax.Array:
        same_side = (origin + move) * jnp.sign(origin + last) > 0
        return jnp.where(same_side | (self.weights == 0), move, -origin)


@dataclasses.dataclass(frozen=True)
class BoxedL1(Entrywise):
    l1: L1
    box: Box

    def each(self, y: Tree, steps: Tree) -> Tree:
        return self.box.each(self.l1.each(y, steps), steps)

    def flat(self, like: Tree) -> "BoxedL1":
        return BoxedL1(self.l1.flat(like), self.box.flat(like))

    def full(self, y: Tree, roots: jax.Array, basis: jax.Array) -> Tree:
        return self.l1.full(y, roots, basis)

    def value(self, params: Tree) -> jax.Array:
        return self.l1.value(params)

    def pull(self, y: jax.Array, steps: jax.Array) -> jax.Array:
        return self.l1.pull(y, steps) + self.box.pull(self.l1.each(y, steps), steps)

    def rise(self, old: jax.Array, new: jax.Array) -> jax.Array:
        return self.l1.rise(old, new)

    def slope(self, params: jax.Array, grad: jax.Array, steps: jax.Array) -> jax.Array:
        return self.box.slope(params, self.l1.slope(params, grad, steps), steps)

    def free(self, params: jax.Array) -> jax.Array:
        return self.l1.free(params) & self.box.free(params)


@dataclasses.dataclass(frozen=True)
class Given(Proximal):
    """Any convex penalty."""

    value_fn: Callable[[Tree], Scalar]
    prox_fn: Callable[[Tree, jax.Array], Tree]

    def each(self, y: Tree, steps: Tree) -> Tree:
        step = trees.ravel(steps)[0][0]
        point = self.prox_fn(y, jnp.maximum(step, jnp.finfo(step.dtype).tiny ** 0.5))
        if jax.tree.map(jnp.shape, point) != jax.tree.map(jnp.shape, y):
            raise TypeError(
                f"prox_fn must return arrays like params, {jax.tree.map(jnp.shape, y)}, "
                f"but gave {jax.tree.map(jnp.shape, point)}"
            )
        return trees.cast_like(point, y)

    def flat(self, like: Tree) -> "Given":
        unravel = trees.ravel(like)[1]
        return Given(lambda x: self.value(unravel(x)), on_vector(self.euclidean, like))

    def value(self, params: Tree) -> jax.Array:
        value = self.value_fn(trees.widen(params))
        if (shapes := jax.tree.map(jnp.shape, value)) != ():
            raise TypeError(f"the penalty's value_fn must return a scalar, but gave shape {shapes}")
        return jnp.asarray(value, trees.scalar_dtype(params))


def penalty(
    value_fn: Callable[[Tree], Scalar], prox_fn: Callable[[Tree, jax.Array], Tree]
) -> Proximal:
    """Any convex penalty, to pass as `penalty` to `solve`, `sweep` or `update`.

    Args:
      value_fn: `value_fn(params)`, the penalty.
      prox_fn: `prox_fn(params, step)`, the x that minimises
        `step * value_fn(x) + |x - params|^2 / 2`. The step is one positive number.

    Examples:
      >>> hinge = vr.penalty(lambda p: jnp.sum(jax.nn.relu(p)), lambda p, t: p - jnp.clip(p, 0, t))
      >>> loss = lambda p, rows: jnp.sum((p - rows.mean(axis=0)) ** 2) / 2
      >>> rows = jnp.array([[3.0, 0.5, -2.0]])
      >>> print(vr.solve(loss, jnp.ones(3), rows, penalty=hinge).params.round(3))
      [ 2.  0. -2.]
    """
    for name, function in (("value_fn", value_fn), ("prox_fn", prox_fn)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}")
    return Given(UserFunction(value_fn, of_params), UserFunction(prox_fn, of_params_and_step))


def check_weights(name: str, weights: Tree) -> None:
    for weight in jax.tree.leaves(weights):
        if not checks.is_traced(weight):
            known = np.asarray(weight)
            if not np.all(np.isfinite(known) & (known >= 0)):
                raise ValueError(f"{name} must be finite and not negative, got {weight}")


def as_penalty(l1: Tree, penalty: Proximal | None) -> Proximal | None:
    """Reads the arguments `l1` and `penalty`."""
    if penalty is not None and (not isinstance(penalty, Proximal) or penalty.is_constraint):
        raise TypeError(
            f"penalty must be vr.group_lasso(...) or vr.penalty(...), got {penalty!r}; "
            "a smooth one belongs in the loss, and a constraint in the method's projection"
        )
    if l1 is None:
        return penalty
    if penalty is not None:
        raise ValueError("l1 and penalty cannot be combined; give their sum as a vr.penalty")
    check_weights("l1", l1)
    return L1(l1)


def proximal_for(constraint: Proximal | None, penalty: Proximal | None) -> Proximal | None:
    if constraint is None or penalty is None:
        return constraint or penalty
    if isinstance(constraint, Box) and isinstance(penalty, L1):
        return BoxedL1(penalty, constraint)
    raise ValueError(
        "this penalty and projection cannot be combined, as l1 and vr.box can; "
        "give one vr.penalty whose prox_fn does both"
    )
