"""What a method or a driver may ask of a constraint or a penalty."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from optax_vr._src.utils import derivatives, trees
from optax_vr._src.utils.arrays import divide, namespace, where
from optax_vr._src.utils.types import Array, Params, Scalar, Updates


class Proximal:
    """The minimiser over x of h(x) + |x - y|_A^2 / (2 step), for a constraint or penalty h.

    A subclass needs only `each` and, for a penalty, `value`. The rest then follows from those, but
    with the rounding of the parameters in it, which a subclass that knows its kinks can avoid.
    Methods whose arguments are arrays are for the result of `flat`.
    """

    is_constraint = False
    knows_kinks = False  # whether `slope` is the least subgradient, and `free` says something

    def each(self, y: Params, steps: Params) -> Params:
        """The Euclidean proximal point, with `tied` steps for the entries."""
        raise NotImplementedError

    def flat(self, like: Params) -> "Proximal":
        """The same for the parameters as one vector."""
        raise NotImplementedError

    def euclidean(self, y: Params, step: Scalar) -> Params:
        return self.each(y, trees.broadcast(step, y))

    def diagonal(self, y: Params, step: Scalar, metric: Params) -> Params:
        raise ValueError('this penalty has no closed-form step but in variant="scalar"')

    def full(self, y: Params, roots: Array, basis: Array) -> Params:
        """For A = basis diag(roots) basis^T."""
        raise ValueError('this penalty has no closed-form step but in variant="scalar"')

    def inside(self, params: Params) -> Params:
        """The nearest point where h is finite."""
        return self.euclidean(params, 0.0)

    def first_inside(self, params: Params) -> Params:
        return self.inside(params)

    def is_outside(self, params: Array, share: Scalar) -> Array:
        """Whether `inside` would move an entry by more than this share of its length."""
        least = np.finfo(params.dtype).tiny ** 0.25  # above what a `penalty`'s least step moves
        return (abs(self.inside(params) - params) > share * self.lengths(params) + least).any()

    def snapped(self, params: Params, before: Params) -> Params:
        """Puts on a bound what a move from `before` has missed it by rounding."""
        return params

    def value(self, params: Params) -> Scalar:
        return 0.0

    def mapping(self, params: Params, grad: Updates, step: Scalar) -> Updates:
        """The gradient mapping, written so that it is exactly `grad` where nothing binds."""
        free = trees.sub(params, trees.scale(step, grad))
        return trees.add(grad, trees.scale(1 / step, trees.sub(free, self.euclidean(free, step))))

    def residual(self, params: Params, grad: Updates) -> Updates:
        """A vector that is zero exactly at a solution."""
        return self.mapping(params, grad, 1.0)

    def tied(self, steps: Array) -> Array:
        """The least positive step among the entries that h does not treat apart."""
        return jnp.full_like(steps, jnp.min(steps, where=steps > 0, initial=jnp.inf))

    def lengths(self, vector: Array) -> Array:
        """For each entry, the norm over the same entries."""
        return jnp.full_like(vector, trees.norm(vector))

    def telling_steps(self, params: Array, grad: Array, natural: Array) -> Array:
        """Steps for `each` that show what binds: the natural ones, if rounding can see them."""
        xp, root = namespace(params), np.finfo(params.dtype).eps ** 0.5
        visible = divide(root * self.lengths(params), self.lengths(grad))
        steps = xp.maximum(self.tied(natural), visible)
        return where((steps > 0) & xp.isfinite(steps), steps, 1)

    def pull(self, y: Array, steps: Array) -> Array:
        """What `each` takes from y."""
        return y - self.each(y, steps)

    def held(self, y: Array, steps: Array, directions: Array, span: Array) -> Array:
        """The derivative of `pull` at y, times each row of `directions`. `span` is a length."""
        return derivatives.products(lambda y: self.pull(y, steps), y, directions, span)

    def rise(self, old: Array, new: Array) -> Scalar:
        return self.value(new) - self.value(old)

    def slope(self, params: Array, grad: Array, steps: Array) -> Array:
        """The least subgradient of the loss and h, or else the gradient mapping."""
        return grad + self.pull(params - steps * grad, steps) / steps

    def free(self, params: Array) -> Array:
        """The entries in which h is known to be smooth there."""
        return jnp.zeros(params.shape, bool)

    def bend(self, params: Array, move: Array) -> Scalar:
        """The Hessian of h in those entries, times a move."""
        return 0.0

    def land(self, origin: Array, move: Array, steps: Array) -> Array:
        """The move to the proximal point of `origin + move`: exact on a kink, and never coarser."""
        point, pull = self.each(origin + move, steps), self.pull(origin + move, steps)
        return where(self.free(point), move - pull, point - origin)

    def on_face(self, origin: Array, move: Array, last: Array, pull: Array, steps: Array) -> Array:
        """`move`, put on the kinks that hold `last`, which a proximal step reached with `pull`."""
        return self.land(origin, move + pull, steps)


def gradient_step(params: Params, grad: Updates, rate: Scalar, prox: Proximal | None) -> Updates:
    """The move from x to x - rate g, or to its proximal point."""
    move = trees.scale(-rate, grad)
    if prox is None:
        return move
    return trees.sub(prox.euclidean(trees.add(params, move), rate), params)


def on_vector(function: Callable[..., Params], like: Params) -> Callable[..., Array]:
    """A function whose first argument is like the parameters, for them as one vector."""
    unravel = trees.ravel(like)[1]
    return lambda vector, *args: trees.ravel(function(unravel(vector), *args))[0]
