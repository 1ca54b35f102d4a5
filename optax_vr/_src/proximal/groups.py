"""The group lasso."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import check_weights
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Array, Tree


def _root(square: jax.Array) -> jax.Array:
    """With a finite derivative at zero."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), square)


@dataclasses.dataclass(frozen=True)
class GroupLasso(Proximal):
    weight: Array | float  # one, or one for each group
    groups: Tree
    count: int | None  # above every group's number; None for the number of parameters

    knows_kinks = True

    def flat(self, like: Tree) -> "GroupLasso":
        shapes, wanted = (jax.tree.map(jnp.shape, x) for x in (self.groups, like))
        if shapes != wanted:
            raise ValueError(f"groups must be shaped like params, {wanted}, but is {shapes}")
        groups = jnp.concatenate(
            [jnp.ravel(x).astype(np.int32) for x in jax.tree.leaves(self.groups)]
        )
        weight = jnp.asarray(self.weight, trees.scalar_dtype(like))
        return GroupLasso(weight, groups, groups.size if self.count is None else self.count)

    def _sums(self, entries: jax.Array) -> jax.Array:
        return jax.ops.segment_sum(entries, self.groups, self.count)

    def _spread(self, by_group: jax.Array, alone: jax.Array | float) -> jax.Array:
        """Each entry gets its group's number; NaN if that is out of range."""
        return jnp.where(self.groups < 0, alone, jnp.take(by_group, jnp.maximum(self.groups, 0)))

    @property
    def _weights(self) -> jax.Array:
        return self._spread(jnp.broadcast_to(self.weight, (self.count,)), 0)

    def lengths(self, vector: jax.Array) -> jax.Array:
        return self._spread(_root(self._sums(vector * vector)), jnp.abs(vector))

    def tied(self, steps: jax.Array) -> jax.Array:
        positive = jnp.where(steps > 0, steps, jnp.inf)
        return self._spread(jax.ops.segment_min(positive, self.groups, self.count), steps)

    def pull(self, y: jax.Array, steps: jax.Array) -> jax.Array:
        length, amount = self.lengths(y), steps * self._weights
        return jnp.where((length <= amount) & (amount > 0), y, y * divide(amount, length))

    def each(self, y: Tree, steps: Tree) -> Tree:
        vector, unravel = trees.ravel(y)
        return unravel(vector - self.flat(y).pull(vector, trees.ravel(steps)[0]))

    def inside(self, params: Tree) -> Tree:
        return params

    def value(self, params: Tree) -> jax.Array:
        own, vector = self.flat(params), trees.ravel(params)[0]
        return jnp.sum(own.weight * _root(own._sums(vector * vector)))

    def rise(self, old: jax.Array, new: jax.Array) -> jax.Array:
        both = _root(self._sums(old * old)) + _root(self._sums(new * new))
        return jnp.sum(self.weight * divide(self._sums((new - old) * (new + old)), both))

    def slope(self, params: jax.Array, grad: jax.Array, steps: jax.Array) -> jax.Array:
        length = self.lengths(params)
        smooth = grad + self._weights * divide(params, length)
        return jnp.where(length == 0, grad - self.pull(grad, jnp.ones_like(grad)), smooth)

    def residual(self, params: Tree, grad: Tree) -> Tree:
        (vector, unravel), slope = trees.ravel(params), trees.ravel(grad)[0]
        return unravel(self.flat(params).slope(vector, slope, slope))

    def free(self, params: jax.Array) -> jax.Array:
        return (self.lengths(params) > 0) | (self._weights == 0)

    def bend(self, params: jax.Array, move: jax.Array) -> jax.Array:
        length = self.lengths(params)
        unit = divide(params, length)
        across = move - unit * self._spread(self._sums(unit * move), 0)
        return divide(self._weights, length) * across

    def on_face(
        self, origin: jax.Array, move: jax.Array, last: jax.Array, pull: jax.Array, steps: jax.Array
    ) -> jax.Array:
        same_side = self._spread(self._sums((origin + move) * (origin + last)), 1) > 0
        return jnp.where(same_side | (self._weights == 0), move, -origin)


def _is_list_of_numbers(x: object) -> bool:
    return isinstance(x, list) and all(map(np.isscalar, x))


def group_lasso(weight: Array | float, groups: Tree) -> Proximal:
    """`weight` times the sum of the groups' Euclidean norms, to pass as `penalty`.

    It sets whole groups to exactly zero. A group may span several arrays.

    Args:
      weight: a number; or an array with one for each of the groups 0, 1, ...
      groups: integers shaped like the parameters: each entry's group, or -1 for none. If they are
        traced, they must be below the number of parameters.

    Examples:
      >>> loss = lambda p, rows: jnp.sum((p - rows.mean(axis=0)) ** 2) / 2
      >>> rows, groups = jnp.array([[3.0, 4.0, 0.5, 0.5, 0.5]]), jnp.array([0, 0, 1, 1, -1])
      >>> result = vr.solve(loss, jnp.ones(5), rows, penalty=vr.group_lasso(1.0, groups))
      >>> print(result.params.round(3))
      [2.4 3.2 0.  0.  0.5]
    """
    xp = checks.array_module(groups)
    groups = jax.tree.map(xp.asarray, groups, is_leaf=_is_list_of_numbers)
    leaves = jax.tree.leaves(groups)
    if not leaves or not all(jnp.issubdtype(x.dtype, np.integer) for x in leaves):
        raise TypeError("groups must be arrays of integers shaped like params, with -1 for none")
    weight = checks.array_module(weight).asarray(weight) if np.ndim(weight) else weight
    check_weights("weight", weight)
    if np.ndim(weight) > 1:
        raise ValueError(f"weight must be a number or one for each group, got {np.shape(weight)}")
    count = np.size(weight) if np.ndim(weight) else None
    if count is None:
        weight = checks.non_negative("weight", weight)
    if xp is not np:
        return GroupLasso(weight, groups, count)
    names = np.unique(np.concatenate([[-1], *map(np.ravel, leaves)]))
    if names[0] < -1:
        raise ValueError(f"groups must be 0 or more, or -1 for none, got {names[0]}")
    if count is None:
        renumbered = jax.tree.map(lambda x: np.int32(np.searchsorted(names, x) - 1), groups)
        return GroupLasso(weight, jax.tree.map(np.asarray, renumbered), max(len(names) - 1, 1))
    if names[-1] >= count:
        raise ValueError(f"weight has {count} entries, but groups go up to {names[-1]}")
    return GroupLasso(weight, groups, count)
