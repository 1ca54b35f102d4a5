"""A diagonal preconditioner from Hessian-vector products alone, where there are no rows to see."""

import jax
import jax.numpy as jnp

from optax_vr._solver.utils import draws
from optax_vr._src.utils import control, random
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Array, Count, Linear

# Curvatures within e to this power of the mean are not rescaled. Indicator features differ that
# much by their frequency alone, and scaling them only stirs up directions where the loss is flat.
DEAD_ZONE = 4.0
_ROUNDS = 12


def lower_bounds(change: Array, work: Array) -> Array:
    """On a Hessian's diagonal, from change = H u and work = u . H u: (H u)_j^2 <= H_jj u . H u."""
    return change * change * divide(1, work)


def tracked(levels: Array, seen: Array) -> jax.Array:
    """Updates the logarithms of the parameters' curvatures from the largest bounds seen since.

    A level rises at once and falls by halves: a parameter that happened not to be excited must not
    get a long step for it. One that shows no curvature at all stays where it is.
    """
    known = (seen > 0) & jnp.isfinite(seen)
    new = jnp.log(jnp.where(known, seen, 1))
    first = known.any() & ~levels.any()
    levels = jnp.where(first, jnp.max(jnp.where(known, new, -jnp.inf)), levels)
    return jnp.where(known, jnp.maximum(new, (levels + new) / 2), levels)


def of_levels(levels: Array) -> jax.Array:
    """The diagonal. The dead zone closes as the top level leaves it, a mark of different units."""
    excess = levels - levels.mean()
    zone = jnp.clip(2 * DEAD_ZONE - excess.max(), 0, DEAD_ZONE)
    return jnp.exp(jnp.clip(excess, -zone, zone) - excess)


def probed(hessian: Linear, like: Array) -> jax.Array:
    """The diagonal from random products, scaled so that P H has entries of about 1."""

    def probe(i: Count, levels: jax.Array) -> jax.Array:
        key = random.fold(jnp.zeros(2, jnp.uint32), i)
        move = draws.normal(key, like.size, like.dtype) * jnp.sqrt(of_levels(levels))
        change = hessian(move)
        return tracked(levels, like.size * lower_bounds(change, jnp.sum(change * move)))

    levels = control.repeat(lambda _: True, probe, jnp.zeros_like(like), stop=_ROUNDS)
    return of_levels(levels) * jnp.exp(-levels.mean())
