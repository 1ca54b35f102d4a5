"""A full matrix for few parameters: the Hessian, damped where it is not to be trusted.

It is kept as a basis in which that matrix is the identity. Each survey measures in the basis of the
last, so that together they resolve condition numbers up to 1 / eps^2.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core import control, trees
from optax_vr._core.precision import dot
from optax_vr._core.types import Flag, Scalar, ValueFn
from optax_vr._methods.default import constants
from optax_vr._methods.default.surveys import row_sketch
from optax_vr._methods.default.surveys.products import Site, finite, inverse_root, solve_lower
from optax_vr._methods.metric import Metric
from optax_vr._methods.sample import Sample


class Matrix(NamedTuple):
    basis: jax.Array  # one direction in each column
    units: jax.Array  # about the root of the Hessian's diagonal
    floor: jax.Array  # the share of that diagonal which is added
    damping: jax.Array  # at most 1; multiplies what else is added, and follows the steps' lengths
    ranked: jax.Array  # whether the Hessian has been seen to be no mean of rank-one terms

    @property
    def metric(self) -> Metric:
        return Metric(basis=self.basis)


class Survey(NamedTuple):
    matrix: Matrix
    rounding: jax.Array  # the size of the terms that the loss is made of
    evaluations: jax.Array


def new_matrix(size: int, dtype: np.dtype) -> Matrix:
    floor = jnp.array(constants.FIRST_FLOOR * jnp.finfo(dtype).eps, dtype)
    one = jnp.ones((), dtype)
    return Matrix(jnp.eye(size, dtype=dtype), jnp.ones(size, dtype), floor, one, jnp.array(False))


def rescaled(matrix: Matrix, diagonal: jax.Array) -> Matrix:
    """A first basis, from a guess at the diagonal of the inverse Hessian."""
    root = jnp.sqrt(jnp.broadcast_to(diagonal, matrix.units.shape))
    return matrix._replace(basis=jnp.diag(root), units=1 / root)


def _refined(matrix: Matrix, hessian: jax.Array, memory: Scalar, floors: jax.Array) -> Matrix:
    """Takes the Hessian in the basis, and adds `memory` of the last matrix and a diagonal."""
    basis, identity = matrix.basis, jnp.eye(len(hessian), dtype=hessian.dtype)
    lifted = floors[:, None] * basis
    hessian = hessian + memory * identity + dot(lifted.T, lifted)
    unit = inverse_root(jnp.diag(hessian), 1.0)
    scaled = unit[:, None] * hessian * unit[None]
    sound = jnp.isfinite(scaled).all() & scaled.any()
    scaled, eps = jnp.where(sound, scaled, identity), jnp.finfo(unit.dtype).eps
    root = jax.lax.linalg.cholesky(scaled + 2 * eps * len(unit) * identity)
    turned = basis * unit[None]
    refined = solve_lower(root, turned.T).T

    def by_size(_: jax.Array) -> jax.Array:
        """Curvature below zero, from rounding or a loss that is not convex, counts by its size."""
        values, vectors = jnp.linalg.eigh(scaled)
        values = jnp.maximum(jnp.abs(values), 2 * eps * jnp.abs(values).max())
        return dot(turned, vectors * jax.lax.rsqrt(values)[None])

    refined = control.when(~jnp.isfinite(refined).all(), by_size, refined)
    return matrix._replace(basis=jnp.where(sound & jnp.isfinite(refined).all(), refined, basis))


def _with_lower_floor(matrix: Matrix, grad: jax.Array, noise: Scalar) -> Matrix:
    """Lowers a floor that holds back a step along more than the gradient's rounding.

    A floor that is lower than needed lets parameters drift in directions that change nothing.
    """
    eps, slope = jnp.finfo(grad.dtype).eps, dot(grad, matrix.basis)
    held = matrix.floor * jnp.sum((matrix.units * dot(matrix.basis, slope)) ** 2)
    binds = (held > dot(slope, slope) / 10) & (held * matrix.floor > (4 * eps) ** 2 * noise)
    lower = jnp.maximum(matrix.floor / constants.FLOOR_CUT, (4 * eps) ** 2)
    return matrix._replace(floor=jnp.where(binds, lower, matrix.floor))


def _memory(matrix: Matrix, first: Flag, least: float = 0.0) -> jax.Array:
    return jnp.where(first, 0, jnp.maximum(constants.MATRIX_MEMORY * matrix.damping, least))


def survey_rows(matrix: Matrix, site: Site, sample: Sample, first: jax.Array) -> Survey:
    basis, size = matrix.basis, len(matrix.basis)
    affordable = sample.count <= constants.EXACT_ROWS * size + constants.EXACT_ENTRIES // size
    shared, rank = control.when(
        ~matrix.ranked if affordable else True,
        lambda _: row_sketch.shared_part(site, sample, basis),
        (jnp.zeros_like(basis), jnp.zeros((), basis.dtype)),
    )
    sketch = row_sketch.sweep(site, sample, basis, shared)
    own_bend, slope, loss, value, shared_bend = sketch.means
    ranked = matrix.ranked | (sample.average(rank) > constants.RANK_ONE)
    if sample.whole:  # a loss that couples its rows, as a weighted mean does, is not their mean
        ranked |= jnp.abs(value - site.value) > constants.COUPLED * loss
    # The rows' gradients have a covariance of about the Hessian times the dispersion. A little of
    # it gives a length to steps in which rows have a slope but no curvature.
    bend = own_bend + shared_bend
    dispersion = jnp.minimum(trees.divide(slope, bend, jnp.inf), constants.DISPERSION * loss)
    grads = inverse_root(dispersion / (constants.GRADIENT_SHARE * matrix.damping)) * sketch.grads

    exact = ranked & affordable
    rows = dot(jnp.where(exact, 0, sketch.bends) + grads, basis)
    shares = jnp.where(exact, 0, sketch.shares)
    rows -= dot(shares, dot(row_sketch.probes(site), shared))
    hessian = dot(rows.T, rows)
    if not affordable:  # one vector holds only its share of a row of higher rank
        hessian *= jnp.where(ranked, jnp.maximum(trees.divide(own_bend, jnp.trace(hessian)), 1), 1)
    hessian = sample.average(hessian + jnp.where(exact, 0, shared))
    if affordable:
        whole = lambda: dot(site.products(sample.evaluate, basis.T), basis)
        hessian = control.when(exact, lambda rest: rest + finite(whole()), hessian)

    spread = jnp.sum((sketch.grads / matrix.units[None]) ** 2, axis=0)
    typical = matrix.units * jnp.sqrt(sample.average(spread))
    units, seen = typical * inverse_root(dispersion), (typical > 0) & (dispersion > 0)
    units = jnp.where(first, units, jnp.maximum(units, matrix.units / constants.UNIT_FALL))
    matrix = matrix._replace(units=jnp.where(seen, units, matrix.units), ranked=ranked)
    floors = matrix.units * jnp.where(seen, jnp.sqrt(matrix.floor), 1)
    memory = _memory(matrix, first, 0.0 if sample.whole else constants.SAMPLE_MEMORY)
    matrix = _refined(matrix, hessian, memory, floors)
    return Survey(
        _with_lower_floor(matrix, site.grad, dispersion / sample.count**0.5),
        loss + finite(trees.norm(typical * site.position)) / (8 * sample.count**0.5),
        sample.batches(2 * sample.count + 2 * size)
        + jnp.where(exact, sample.batches(sample.count * size) if affordable else 0, 0),
    )


def survey_function(matrix: Matrix, site: Site, loss: ValueFn, first: jax.Array) -> Matrix:
    """For `update` by hand, where there are no rows but only the loss over all of them."""
    basis = matrix.basis
    hessian = dot(site.products(jax.value_and_grad(loss), basis.T), basis)
    bends = jnp.abs(jnp.diag(hessian))  # the first basis is diagonal
    units = matrix.units * jnp.where(first & (bends > 0), jnp.sqrt(bends), 1)
    matrix = matrix._replace(units=units)
    floors = units * jnp.where(first & (bends == 0), 1, jnp.sqrt(matrix.floor))
    return _refined(matrix, hessian, _memory(matrix, first), floors)


def after_step(matrix: Matrix, multiple: jax.Array) -> Matrix:
    """Damps more after a step that had to be cut to a small multiple, and less after a full one."""
    raised = jnp.where(multiple < 0.3, jnp.maximum(multiple, 1e-3) ** -0.7, 1)
    damping = matrix.damping * jnp.where(multiple >= 0.7, 1 / constants.DAMPING_CUT, raised)
    return matrix._replace(damping=jnp.clip(damping, 1e-8, 1))
