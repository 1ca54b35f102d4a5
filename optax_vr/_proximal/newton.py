"""The minimiser of a quadratic model plus a constraint or penalty, in a full metric.

Newton's method finds a zero of the model's gradient mapping. Its steps descend on the
forward-backward envelope, a smooth convex function with the same minimiser (Patrinos, Stella and
Bemporad, 2014). Only the Euclidean proximal operator and its derivative are needed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, derivatives, trees
from optax_vr._core.precision import dot
from optax_vr._proximal.operators import Proximal

_MOST_ROUNDS = 100  # any round lowers the model, so stopping early only shortens the step
_SETTLED = 1e-3  # a round that moves by this share of the whole move is the last

_Round = tuple[jax.Array, jax.Array, jax.Array]  # the move, the Hessian times it, whether to go on


class Factors(NamedTuple):
    """The model's Hessian is R^T R, and its inverse B B^T. Factors round half as many digits."""

    basis: jax.Array  # B
    root: jax.Array  # R, its inverse

    def scaled(self, step: jax.Array) -> "Factors":
        return Factors(self.basis * jnp.sqrt(step), self.root * jax.lax.rsqrt(step))

    def with_pair(self, s: jax.Array, y: jax.Array) -> "Factors":
        """The BFGS update, unless the pair has no curvature."""
        (basis, root), bend = self, trees.vdot(s, y)
        s, y = (x * trees.divide(1, jnp.sqrt(jnp.abs(bend))) for x in (s, y))
        z = dot(root, s)
        z = trees.divide(z, trees.norm(z))
        new = Factors(
            basis + jnp.outer(s, z - dot(y, basis)), root + jnp.outer(z, y - dot(z, root))
        )
        return trees.where(bend > 0, new, self)


def _solve(matrix: jax.Array, right: jax.Array) -> jax.Array:
    """Rows are brought to one size first, since pivots are chosen by it."""
    scale = trees.divide(1, jnp.abs(matrix).max(axis=1), 1.0)[:, None]
    return jnp.linalg.solve(scale * matrix, scale * right)


def factors(basis: jax.Array) -> Factors:
    return Factors(basis, _solve(basis, jnp.eye(len(basis), dtype=basis.dtype)))


def of_root(root: jax.Array) -> Factors:
    """For an upper triangular one."""
    identity = jnp.eye(len(root), dtype=root.dtype)
    return Factors(jax.lax.linalg.triangular_solve(root, identity, left_side=True), root)


def _safe_steps(prox: Proximal, root: jax.Array) -> jax.Array:
    """Below the inverse of the largest curvature, as the envelope needs."""
    steps = prox.tied(trees.divide(1, jnp.sum(root * root, axis=0)))
    scaled = root * jnp.sqrt(steps)[None]
    return 0.9 * steps / jnp.abs(dot(scaled.T, scaled)).sum(axis=1).max()


def minimiser(prox: Proximal, model: Factors, origin: jax.Array, grad: jax.Array) -> jax.Array:
    """The move p that minimises grad . p + |R p|^2 / 2 + h(origin + p)."""
    (basis, root), steps = model, _safe_steps(prox, model.root)
    pull, digits = lambda y: prox.pull(y, steps), jnp.finfo(grad.dtype)

    def mapping(move: jax.Array, bent: jax.Array) -> jax.Array:
        return grad + bent + pull(origin + (move - steps * (grad + bent))) / steps

    def improve(_: jax.Array, carry: _Round) -> _Round:
        move, bent, _ = carry
        here, forward = mapping(move, bent), steps * (grad + bent)
        held = derivatives.of(pull, origin + (move - forward), jnp.abs(forward))
        system = root + jax.vmap(held)(basis.T) / steps[None] - jax.vmap(held)(root)
        change = -_solve(system.T, here[:, None])[:, 0]
        descends = lambda u: trees.vdot(dot(basis, u) - steps * dot(u, root), here) < 0
        # Where the set is not convex or rounding has won, a plain proximal step stands in.
        change = jnp.where(descends(change), change, -dot(root, steps * here))
        further, bending = dot(basis, change), dot(change, root)
        slope = lambda share: trees.vdot(
            further - steps * bending, mapping(move + share * further, bent + share * bending)
        )

        def halve(_: jax.Array, ends: jax.Array) -> jax.Array:
            middle = jnp.sqrt(ends[0]) * jnp.sqrt(ends[1])
            return jnp.where(slope(middle) < 0, ends.at[0].set(middle), ends.at[1].set(middle))

        # The upper end is past a kink that stops the step, so the next round knows of it.
        # Along a flat direction that is a tiny share, so the exponent is halved too.
        ends = jnp.array([digits.eps**3, 1], move.dtype)
        share = jax.lax.fori_loop(0, digits.nmant + 6, halve, ends)[1]
        moved, bent = move + share * further, bent + share * bending
        whole = jnp.maximum(trees.vdot(moved, bent), 0)
        resolved = (jnp.abs(further) > digits.eps * prox.lengths(origin + moved)) & (moved != move)
        return moved, bent, (trees.vdot(change, change) > _SETTLED**2 * whole) & resolved.any()

    start = (jnp.zeros_like(grad), jnp.zeros_like(grad), jnp.array(True))
    move, bent, _ = control.repeat(lambda carry: carry[2], improve, start, stop=_MOST_ROUNDS)
    return prox.land(origin, move - steps * (grad + bent), steps)
