"""Projections, in the Euclidean, a diagonal or a full metric A."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._src.proximal.entrywise import Entrywise
from optax_vr._src.proximal.operators import Proximal, on_vector
from optax_vr._src.proximal.quadratics import ball_shrinkage
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Params, Scalar
from optax_vr._src.utils.user_functions import UserFunction, of_params

ProjectionLike = Proximal | Callable[[Params], Params] | None  # the argument `projection`


@dataclasses.dataclass(frozen=True)
class Projection(Proximal):
    """Any Euclidean projection."""

    project: Callable[[Params], Params]

    is_constraint = True

    def each(self, y: Params, steps: Params) -> Params:
        return trees.cast_like(self.project(y), y)

    def first_inside(self, params: Params) -> Params:
        """Zero, the usual start, has no nearest point on a sphere."""
        nearest, beside = self.inside(params), self.inside(jax.tree.map(lambda x: x + 1, params))
        return trees.where(jnp.isnan(trees.norm(nearest)), beside, nearest)

    def flat(self, like: Params) -> "Projection":
        return Projection(on_vector(self.project, like))


@dataclasses.dataclass(frozen=True)
class Ball(Proximal):
    radius: Scalar

    is_constraint = True

    def each(self, y: Params, steps: Params) -> Params:
        radius, square = jnp.asarray(self.radius, trees.scalar_dtype(y)), trees.vdot(y, y)
        outside = square > radius * radius
        return trees.scale(
            jnp.where(outside, radius / jnp.sqrt(jnp.where(outside, square, 1)), 1), y
        )

    def flat(self, like: Params) -> "Ball":
        return self

    def diagonal(self, y: Params, step: Scalar, metric: Params) -> Params:
        vector, unravel = trees.ravel(y)
        return unravel(ball_shrinkage(trees.ravel(metric)[0], vector, self.radius))

    def full(self, y: Params, roots: jax.Array, basis: jax.Array) -> Params:
        vector, unravel = trees.ravel(y)
        return unravel(basis @ ball_shrinkage(roots, vector @ basis, self.radius))


def _with_none_as(infinity: float, bound: Params) -> Params:
    return jax.tree.map(lambda x: infinity if x is None else x, bound, is_leaf=lambda x: x is None)


def box(lower: Params = -np.inf, upper: Params = np.inf) -> Proximal:
    """The constraint `lower <= params <= upper`, to pass as `projection`.

    It is projected on exactly in the default method and in every AdaGrad variant.

    Args:
      lower: a number, or a pytree of numbers and arrays that is a prefix of the parameters. None,
        for all or in the place of any part, means no bound.
      upper: the same, for the upper bound.

    Examples:
      >>> method = vr.auto_svrg(projection=vr.box(lower=0.0))
      >>> loss = lambda p, rows: jnp.mean((p[None] - rows) ** 2)
      >>> rows = jnp.array([[1.0, -1.0], [3.0, -3.0]])
      >>> print(vr.solve(loss, jnp.ones(2), rows, method).params.round(3))
      [2. 0.]
    """
    lower, upper = _with_none_as(-np.inf, lower), _with_none_as(np.inf, upper)
    low, high = jax.tree.leaves(lower), jax.tree.leaves(upper)
    if not checks.is_traced((low, high)):
        matched = len({jax.tree.structure(bound) for bound in (lower, upper)}) == 1
        pairs = zip(low, high) if matched else ()
        if not all(np.all(np.asarray(a) <= np.asarray(b)) for a, b in pairs):
            raise ValueError("the box is empty: lower must not exceed upper")
    return Entrywise(bounds=(lower, upper))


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


def _symmetric_box(scale: Scalar = 1.0) -> Proximal:
    return box(-scale, scale)


_EXACT: dict[object, Callable[..., Proximal]] = {
    optax.projections.projection_box: box,
    optax.projections.projection_non_negative: functools.partial(box, 0.0),
    optax.projections.projection_hypercube: lambda **given: box(0.0, given.get("scale", 1.0)),
    optax.projections.projection_linf_ball: _symmetric_box,
    optax.projections.projection_l2_ball: lambda **given: ball(given.get("scale", 1.0)),
}


def as_proximal(projection: ProjectionLike, variant: str = "scalar") -> Proximal | None:
    """Reads the argument `projection`, and refuses one that is not exact in the variant's norm."""
    if projection is None or (isinstance(projection, Proximal) and projection.is_constraint):
        return projection
    if not callable(projection):
        raise TypeError(
            "projection must be vr.box(...), vr.ball(...) or a function of the parameters, "
            f"got {projection!r}; a penalty goes to solve or update, as penalty="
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
