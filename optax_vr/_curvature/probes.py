"""What the stopping rule measures on the data. Vectors are the parameters, flattened.

Each probe is `probe(job, total, point, key, ...)`, small enough to compile by itself. Those that go
through all rows add to `total`, which is None at first, so that a stream can call them by chunk.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import derivatives, random, trees
from optax_vr._core.derivatives import Linear
from optax_vr._core.types import Scalar, Tree
from optax_vr._curvature.tolerances import tolerances
from optax_vr._job.job import Job
from optax_vr._kernels.objective import Objective
from optax_vr._methods.method import Point

_WIDEST_BLOCK = 768  # parameters whose correlations are all kept
_ENTRIES = 2**23  # bounds the sketch of a wide model
_SPARE_ROWS, _FEWEST_ROWS = 16, 32


class Layout(NamedTuple):
    rows: int  # of the sketch; twice the block keeps its eigenvalues within a factor of ten
    block: int  # parameters that get a full matrix; the others get its diagonal
    group: int  # rows of the data in one call of the loss


def layout(objective: Objective, size: int) -> Layout:
    rows = min(2 * min(size, _WIDEST_BLOCK) + _SPARE_ROWS, max(_FEWEST_ROWS, _ENTRIES // size))
    group = objective.local(min(objective.batch_size, objective.n // rows))
    return Layout(rows, (rows - _SPARE_ROWS) // 2, group * objective.devices)


class Sketch(NamedTuple):
    """Sums of random groups' departures from the mean. Group i is added to row i, cyclically."""

    grads: jax.Array
    values: jax.Array
    groups: jax.Array


def sketch(job: Job, total: Sketch | None, point: Point, key: jax.Array) -> Sketch:
    size, dtype = trees.size(point.params), trees.scalar_dtype(point.params)
    rows, _, group = layout(job.objective, size)
    if total is None:
        total = Sketch(jnp.zeros((rows, size), dtype), jnp.zeros(rows, dtype), jnp.int32(0))

    groups = job.objective.groups(random.fold(key, total.groups), group)

    def add(i: jax.Array, total: Sketch) -> Sketch:
        value, grad = jax.value_and_grad(job.objective.group_loss(groups[i]))(point.params)
        row = jax.lax.rem(total.groups, jnp.int32(rows))
        # A loss may be undefined on so few rows, as a mean with weights is if all of them are zero.
        known = lambda x: jnp.where(jnp.isnan(x), 0, x)
        grads = total.grads.at[row].add(known(trees.ravel(trees.sub(grad, point.grad))[0]))
        values = total.values.at[row].add(known(value.astype(dtype) - point.value))
        return Sketch(grads, values, total.groups + 1)

    return jax.lax.fori_loop(0, job.objective.filled(groups), add, total)


class _Face(NamedTuple):
    """What the bounds and kinks that bind leave of the problem."""

    gain: jax.Array  # on the way to them
    slope: jax.Array
    free: Linear  # the projection on the directions left free
    bend: Callable[[jax.Array], Scalar]  # a penalty's curvature there


def _face(job: Job, point: Point, key: jax.Array, natural: jax.Array) -> _Face:
    """A proximal step of each parameter's `natural` size shows what binds."""
    w, grad = trees.ravel(point.params)[0], trees.ravel(point.grad)[0]
    if (prox := job.proximal(point.params, key)) is None:
        return _Face(jnp.zeros((), w.dtype), grad, lambda vector: vector, lambda _: 0.0)
    prox = prox.flat(point.params)
    steps, eps = prox.telling_steps(w, grad, natural), tolerances(point.params).eps
    y, nearest = w - steps * grad, lambda y: prox.each(y, steps)
    # By how much the penalty at w exceeds its tangent at the proximal point.
    pull, move = prox.pull(y, steps) / steps, w - nearest(y)
    rounding = 4 * eps * (jnp.sum(jnp.abs(pull * w)) + jnp.abs(prox.value(w)))
    gain = prox.rise(nearest(y), w) - pull @ move - rounding
    free = derivatives.of(nearest, y, jnp.abs(steps * grad))
    slope = grad if prox.is_constraint else prox.slope(w, grad, steps)
    return _Face(jnp.maximum(gain, 0), slope, free, lambda vector: prox.bend(w, vector))


def restrict(
    job: Job, _: None, point: Point, key: jax.Array, natural: jax.Array, grads: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The gain up to the bounds, and the slope and the sketch in the free directions."""
    face = _face(job, point, key, natural)
    return face.gain, face.free(face.slope), jax.lax.map(face.free, grads)


def _hessian(
    job: Job, point: Point, key: jax.Array, natural: jax.Array, gradient: Callable[[Tree], Tree]
) -> Linear:
    (w, unravel), (*_, free, bend) = trees.ravel(point.params), _face(job, point, key, natural)
    flat = lambda w: trees.ravel(gradient(trees.cast_like(unravel(w), point.params)))[0]
    product = derivatives.of(flat, w, jnp.sqrt(natural * jnp.abs(point.value)))
    if not job.is_proximal:
        return product
    return lambda vector: free(product(free(vector)) + bend(free(vector)))


def _group_gradient(job: Job, point: Point, key: jax.Array) -> Callable[[Tree], Tree]:
    group = layout(job.objective, trees.size(point.params)).group
    return jax.grad(job.objective.group_loss(job.objective.some_rows(key, group)))


def group_products(
    job: Job,
    _: None,
    point: Point,
    key: jax.Array,
    natural: jax.Array,
    places: jax.Array,
    directions: jax.Array,
    which: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """Group 0's or 1's gradient, and its Hessian times each direction, all within the block."""
    gradient = _group_gradient(job, point, key + which)
    hessian = _hessian(job, point, key, natural, gradient)
    if len(places) == len(natural):  # they are then in order
        return trees.ravel(gradient(point.params))[0], jax.lax.map(hessian, directions)
    within = lambda v: hessian(jnp.zeros_like(natural).at[places].set(v))[places]
    return trees.ravel(gradient(point.params))[0][places], jax.lax.map(within, directions)


def group_slope(job: Job, _: None, point: Point, key: jax.Array, move: jax.Array) -> jax.Array:
    """The first group's gradient at the point plus `move`."""
    w, unravel = trees.ravel(point.params)
    moved = trees.cast_like(unravel(w + move), point.params)
    return trees.ravel(_group_gradient(job, point, key)(moved))[0]


def group_ratios(job: Job, _: None, point: Point, key: jax.Array, natural: jax.Array) -> jax.Array:
    """(H z) / z for the same group and two random z; then (H z)^2 / (z.H z), at most H_jj."""
    hessian = _hessian(job, point, key, natural, _group_gradient(job, point, key))
    probes = random.normal(key, 2 * natural.size, natural.dtype).reshape(2, -1)
    bent = jax.lax.map(hessian, probes)
    least = (bent * trees.divide(bent, jnp.sum(bent * probes, axis=1, keepdims=True))).max(axis=0)
    return jnp.concatenate([bent / probes, least[None]])


def full_product(
    job: Job,
    total: jax.Array | None,
    point: Point,
    key: jax.Array,
    natural: jax.Array,
    direction: jax.Array,
) -> jax.Array:
    """The Hessian over all rows times a direction."""
    objective = job.objective
    gradient = lambda params: objective.evaluate(params, objective.new_cache(params))[1]
    part = objective.share * _hessian(job, point, key, natural, gradient)(direction)
    return part if total is None else total + part
