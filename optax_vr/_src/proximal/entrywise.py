"""An L1 penalty, a box, or both. On NumPy vectors they compile nothing."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.quadratics import box_minimiser
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.arrays import dot, namespace, where
from optax_vr._src.utils.types import Array, Params, Scalar, Tree, Updates


def _threshold(x: Array, amount: Array) -> Array:
    """What soft thresholding takes. Where `amount` is zero, it is smooth in x."""
    return where((abs(x) <= amount) & (amount > 0), x, namespace(x).sign(x) * amount)


@dataclasses.dataclass(frozen=True)
class Entrywise(Proximal):
    """h(x) = sum of weight |x| over the entries, each of which must lie within its bounds.

    The weights and each bound are a prefix of the parameters. Being a sum, h lets every entry take
    a step of its own.
    """

    weights: Tree = None
    bounds: tuple[Tree, Tree] | None = None

    knows_kinks = True

    @property
    def is_constraint(self) -> bool:  # type: ignore[override]
        return self.weights is None

    def _by_leaf(self, function: Callable[..., Array], like: Params, *others: Params) -> Params:
        """`function(h for one leaf, leaf, *others)` for each leaf."""
        if isinstance(like, np.ndarray) and checks.at_top_level():
            return function(self, like, *others)
        numbers = jax.tree.leaves(self._mapped(lambda x: trees.broadcast(x, like)))
        leaves, shape = jax.tree.flatten(trees.widen(like))
        own = (self._with(numbers[i :: len(leaves)]) for i in range(len(leaves)))
        return jax.tree.unflatten(shape, map(function, own, leaves, *map(jax.tree.leaves, others)))

    def _mapped(self, function: Callable[[Tree], Tree]) -> list[Tree]:
        return [function(x) for x in (self.weights, *(self.bounds or ())) if x is not None]

    def _with(self, numbers: list[Tree]) -> "Entrywise":
        weights = None if self.weights is None else numbers[0]
        return Entrywise(weights, None if self.bounds is None else (numbers[-2], numbers[-1]))

    def flat(self, like: Params) -> "Entrywise":
        if not checks.at_top_level():
            return self._with(self._mapped(lambda x: trees.ravel(trees.broadcast(x, like))[0]))

        def vector(prefix: Tree) -> np.ndarray:
            pairs = zip(jax.tree.leaves(jax.tree.broadcast(prefix, like)), jax.tree.leaves(like))
            parts = [np.broadcast_to(x, leaf.shape).ravel() for x, leaf in pairs]
            return np.concatenate(parts).astype(trees.scalar_dtype(like))

        return self._with(self._mapped(vector))

    def _shrinkage(self, y: Array, steps: Scalar) -> Array:
        return 0 * y if self.weights is None else _threshold(y, steps * self.weights)

    def _clipped(self, x: Array) -> Array:
        """On a bound its derivative is that of the bound, where `clip` would give half of each."""
        if self.bounds is None:
            return x
        lower, upper = self.bounds
        return where(x <= lower, lower, where(x >= upper, upper, x))

    def _nearest(self, y: Array, steps: Scalar) -> Array:
        return self._clipped(y if self.weights is None else y - self._shrinkage(y, steps))

    def each(self, y: Params, steps: Params) -> Params:
        return self._by_leaf(Entrywise._nearest, y, steps)

    def diagonal(self, y: Params, step: Scalar, metric: Params) -> Params:
        return self.each(y, jax.tree.map(jnp.divide, trees.broadcast(step, y), metric))

    def full(self, y: Params, roots: Array, basis: Array) -> Params:
        if self.weights is not None:
            raise ValueError('l1 has no closed-form step in variant="full"; use variant="diagonal"')
        (vector, unravel), bounds = trees.ravel(y), self.flat(y).bounds or ()
        return unravel(box_minimiser((basis * roots[None, :]) @ basis.T, vector, *bounds))

    def inside(self, params: Params) -> Params:
        return params if self.bounds is None else self._by_leaf(Entrywise._clipped, params)

    def snapped(self, params: Params, before: Params) -> Params:
        def snap(h: Entrywise, x: Array, old: Array) -> Array:
            reach = jnp.finfo(old.dtype).eps.astype(x.dtype) * (abs(x) + abs(old).astype(x.dtype))
            for bound in h.bounds or ():
                x = where(namespace(x).isfinite(x) & (abs(x - bound) <= reach), bound, x)
            return x.astype(old.dtype)

        return params if self.bounds is None else self._by_leaf(snap, params, before)

    def value(self, params: Params) -> Scalar:
        if self.weights is None:
            return 0.0
        terms = jax.tree.leaves(self._by_leaf(lambda h, x: (h.weights * abs(x)).sum(), params))
        return sum(x.astype(trees.scalar_dtype(params)) for x in terms)

    def residual(self, params: Params, grad: Updates) -> Updates:
        if self.bounds is not None:
            return self._by_leaf(lambda h, x, g: g + h.pull(x - g, 1.0), params, grad)
        return self._by_leaf(lambda h, x, g: h.slope(x, g, x), params, grad)

    def tied(self, steps: Array) -> Array:
        return steps

    def lengths(self, vector: Array) -> Array:
        return abs(vector)

    def pull(self, y: Array, steps: Scalar) -> Array:
        shrinkage = self._shrinkage(y, steps)
        if self.bounds is None:
            return shrinkage
        return shrinkage + ((y - shrinkage) - self._clipped(y - shrinkage))

    def held(self, y: Array, steps: Array, directions: Array, span: Array) -> Array:
        return where(self.free(self._nearest(y, steps))[None], 0, directions)

    def rise(self, old: Array, new: Array) -> Scalar:
        return 0.0 if self.weights is None else dot(self.weights, abs(new) - abs(old))

    def slope(self, params: Array, grad: Array, steps: Array) -> Array:
        if self.weights is not None:
            away = grad + self.weights * namespace(params).sign(params)
            grad = where(params == 0, grad - _threshold(grad, self.weights), away)
        if self.bounds is None:
            return grad
        lower, upper = self.bounds
        return where(((params <= lower) & (grad > 0)) | ((params >= upper) & (grad < 0)), 0, grad)

    def free(self, params: Array) -> Array:
        smooth = True if self.weights is None else (params != 0) | (self.weights == 0)
        if self.bounds is None:
            return smooth  # type: ignore[return-value]
        return smooth & (params > self.bounds[0]) & (params < self.bounds[1])

    def on_face(self, origin: Array, move: Array, last: Array, pull: Array, steps: Array) -> Array:
        if self.bounds is not None:
            return super().on_face(origin, move, last, pull, steps)
        same_side = (origin + move) * namespace(move).sign(origin + last) > 0
        return where(same_side | (self.weights == 0), move, -origin)
