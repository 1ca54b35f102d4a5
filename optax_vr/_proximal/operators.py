"""What a method or a driver may ask of a constraint or a penalty."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_vr._core import trees
from optax_vr._core.types import Scalar, Tree


class Proximal:
    """The minimiser over x of h(x) + |x - y|_A^2 / (2 step), for a constraint or penalty h.

    A subclass needs only `each` and, for a penalty, `value`. The rest then follows from those, but
    with the rounding of the parameters in it, which a subclass that knows its kinks can avoid.
    Methods whose arguments are arrays are for the result of `flat`.
    """

    is_constraint = False
    knows_kinks = False  # whether `slope` is the least subgradient, and `free` says something

    def each(self, y: Tree, steps: Tree) -> Tree:
        """The Euclidean proximal point, with `tied` steps for the entries."""
        raise NotImplementedError

    def flat(self, like: Tree) -> "Proximal":
        """The same for the parameters as one vector."""
        raise NotImplementedError

    def euclidean(self, y: Tree, step: Scalar) -> Tree:
        return self.each(y, trees.broadcast(step, y))

    def diagonal(self, y: Tree, step: Scalar, metric: Tree) -> Tree:
        raise ValueError('this penalty has no closed-form step but in variant="scalar"')

    def full(self, y: Tree, roots: jax.Array, basis: jax.Array) -> Tree:
        """For A = basis diag(roots) basis^T."""
        raise ValueError('this penalty has no closed-form step but in variant="scalar"')

    def inside(self, params: Tree) -> Tree:
        """The nearest point where h is finite."""
        return self.euclidean(params, 0.0)

    def first_inside(self, params: Tree) -> Tree:
        return self.inside(params)

    def is_outside(self, params: jax.Array, share: float) -> jax.Array:
        """Whether `inside` would move an entry by more than this share of its length."""
        least = jnp.finfo(params.dtype).tiny ** 0.25  # above what the least step of `Given` moves
        return (jnp.abs(self.inside(params) - params) > share * self.lengths(params) + least).any()

    def snapped(self, params: Tree, before: Tree) -> Tree:
        """Puts on a bound what a move from `before` has missed it by rounding."""
        return params

    def value(self, params: Tree) -> Scalar:
        return 0.0

    def mapping(self, params: Tree, grad: Tree, step: Scalar) -> Tree:
        """The gradient mapping, written so that it is exactly `grad` where nothing binds."""
        free = trees.sub(params, trees.scale(step, grad))
        return trees.add(grad, trees.scale(1 / step, trees.sub(free, self.euclidean(free, step))))

    def residual(self, params: Tree, grad: Tree) -> Tree:
        """A vector that is zero exactly at a solution."""
        return self.mapping(params, grad, 1.0)

    def tied(self, steps: jax.Array) -> jax.Array:
        """The least positive step among the entries that h does not treat apart."""
        return jnp.full_like(steps, jnp.min(steps, where=steps > 0, initial=jnp.inf))

    def lengths(self, vector: jax.Array) -> jax.Array:
        """For each entry, the norm over the same entries."""
        return jnp.full_like(vector, trees.norm(vector))

    def telling_steps(self, params: jax.Array, grad: jax.Array, natural: jax.Array) -> jax.Array:
        """Steps for `each` that show what binds: the natural ones, if rounding can see them."""
        root = jnp.finfo(params.dtype).eps ** 0.5
        visible = trees.divide(root * self.lengths(params), self.lengths(grad))
        steps = jnp.maximum(self.tied(natural), visible)
        return jnp.where((steps > 0) & jnp.isfinite(steps), steps, 1)

    def pull(self, y: jax.Array, steps: jax.Array) -> jax.Array:
        """What `each` takes from y."""
        return y - self.each(y, steps)

    def rise(self, old: jax.Array, new: jax.Array) -> Scalar:
        return self.value(new) - self.value(old)

    def slope(self, params: jax.Array, grad: jax.Array, steps: jax.Array) -> jax.Array:
        """The least subgradient of the loss and h, or else the gradient mapping."""
        return grad + self.pull(params - steps * grad, steps) / steps

    def free(self, params: jax.Array) -> jax.Array:
        """The entries in which h is known to be smooth there."""
        return jnp.zeros(params.shape, bool)

    def bend(self, params: jax.Array, move: jax.Array) -> Scalar:
        """The Hessian of h in those entries, times a move."""
        return 0.0

    def land(self, origin: jax.Array, move: jax.Array, steps: jax.Array) -> jax.Array:
        """The move to the proximal point of `origin + move`: exact on a kink, and never coarser."""
        point, pull = self.each(origin + move, steps), self.pull(origin + move, steps)
        return jnp.where(self.free(point), move - pull, point - origin)

    def on_face(
        self, origin: jax.Array, move: jax.Array, last: jax.Array, pull: jax.Array, steps: jax.Array
    ) -> jax.Array:
        """`move`, put on the kinks that hold `last`, which a proximal step reached with `pull`."""
        return self.land(origin, move + pull, steps)


class Entrywise(Proximal):
    """A sum over the entries, each of which may therefore take a step of its own."""

    knows_kinks = True

    def diagonal(self, y: Tree, step: Scalar, metric: Tree) -> Tree:
        return self.each(y, jax.tree.map(jnp.divide, trees.broadcast(step, y), metric))

    def tied(self, steps: jax.Array) -> jax.Array:
        return steps

    def lengths(self, vector: jax.Array) -> jax.Array:
        return jnp.abs(vector)


def on_vector(function: Callable[..., Tree], like: Tree) -> Callable[..., jax.Array]:
    """A function whose first argument is like the parameters, for them as one vector."""
    unravel = trees.ravel(like)[1]
    return lambda vector, *args: trees.ravel(function(unravel(vector), *args))[0]


def spread(prefix: Tree, like: Tree) -> jax.Array:
    """Numbers given for whole subtrees, as one vector."""
    return trees.ravel(trees.broadcast(prefix, like))[0]
