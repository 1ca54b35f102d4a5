"""Preconditioners S, for which S^T A S is near the identity, and conjugate gradients in them.

Both sides are multiplied, so that a residual is judged in the problem's own units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.sparse.linalg import cg

from optax_vr._core import control, trees
from optax_vr._core.derivatives import Linear
from optax_vr._core.precision import dot
from optax_vr._methods.default.surveys.products import inverse_root
from optax_vr._methods.metric import Metric

_MOST_PROBES = 12
_LEFT_ALONE, _BALANCED = 30.0, 300.0  # ratios of a row's norm to the usual one


class Root(NamedTuple):
    """diag(`scale`) times the inverse of `lower`^T, or times I - `less`^T `less`."""

    scale: jax.Array
    lower: jax.Array | None = None
    less: jax.Array | None = None

    def _inner(self, x: jax.Array, transposed: bool) -> jax.Array:
        if self.lower is not None:
            return solve_triangular(self.lower, x, lower=True, trans=int(transposed))
        return x if self.less is None else x - dot(dot(self.less, x), self.less)

    def times(self, x: jax.Array) -> jax.Array:
        return self.scale * self._inner(x, True)

    def back(self, x: jax.Array) -> jax.Array:
        """S^T x."""
        return self._inner(self.scale * x, False)


def jitter(like: jax.Array) -> float:
    """The share of the diagonal that is added. It keeps rounding in a flat direction small."""
    return float(jnp.finfo(like.dtype).eps) ** 0.5


def of_matrix(matrix: jax.Array) -> Root:
    """Its diagonal alone, if it is not positive definite."""
    scale = inverse_root(jnp.diag(matrix), 1.0)
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    lower = jnp.linalg.cholesky(scale[:, None] * matrix * scale[None] + jitter(scale) * identity)
    return Root(scale, lower=jnp.where(jnp.isfinite(lower).all(), lower, identity))


def of_low_rank(metric: Metric) -> Root:
    scale = jnp.sqrt(metric.diagonal)
    rows = trees.divide(metric.less, scale[None])
    shares, turn = jnp.linalg.eigh(dot(rows, rows.T))
    kept = jnp.sqrt(jnp.maximum(1 - shares, jitter(scale)))
    weights = trees.divide(1 - kept, shares, 0.5)
    return Root(scale, less=jnp.sqrt(jnp.maximum(weights, 0))[:, None] * dot(turn.T, rows))


def balancing(hessian: Linear, like: jax.Array, wanted: jax.Array) -> jax.Array:
    """A scale that gives the Hessian's rows about norm 1 (Bradley and Murray, 2011).

    Two random products tell each norm only roughly, so rows near the usual size are left alone.
    """

    def improve(i: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        scale, key = carry[0], jax.random.fold_in(jax.random.key(0), i)
        probes = scale[None] * jax.random.uniform(key, (2, like.size), like.dtype, -2, 2)
        norms = jnp.abs(scale[None] * jax.vmap(hessian)(probes)).max(axis=0)
        seen = (norms > 0) & jnp.isfinite(norms)
        logs = jnp.log(jnp.where(seen, norms, 1))
        usual = trees.divide(logs.sum(), seen.sum().astype(like.dtype))
        off = jnp.where(seen, jnp.abs(logs - usual), 0)
        scale *= jnp.exp(-jnp.where(off > jnp.log(_LEFT_ALONE), logs, usual) / 2)
        return scale, off.max() > jnp.log(_BALANCED)

    start = (jnp.ones_like(like), wanted)
    return control.repeat(lambda carry: carry[1], improve, start, stop=_MOST_PROBES)[0]


def iterate(
    matrix: Linear, root: Root, right: jax.Array, tol: jax.Array | float, most: jax.Array | int
) -> tuple[jax.Array, jax.Array]:
    """x with `matrix(x)` near `right`, and the true residual as a share of that."""
    scaled = root.back(right)
    size = jnp.abs(scaled).max()  # taken out, so that no square overflows
    unit = trees.divide(scaled, size)
    inner = lambda x: root.back(matrix(root.times(x)))
    found = cg(inner, unit, tol=tol, maxiter=most)[0]
    missed = trees.divide(trees.norm(inner(found) - unit), trees.norm(unit))
    sound = jnp.isfinite(size) & jnp.isfinite(found).all()
    return size * root.times(found), jnp.where(sound, missed, jnp.inf)
