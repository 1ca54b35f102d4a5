"""The Hessian over all rows, from one Hessian-vector product for each row.

Row i has the Hessian R + D_i, where R is what all rows share, such as a penalty. With h = D_i v,
h h^T / (v.h) is at most D_i, and equal to it if that has rank one, whatever v is. These vectors are
added up with random signs in a few buckets for each parameter, so that no row is missed.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core import random, trees
from optax_vr._core.precision import dot
from optax_vr._methods.default.constants import BUCKETS, FAINT_ROW, PROBES, SKETCH_WORK
from optax_vr._methods.default.surveys.products import (
    Numbers,
    Site,
    finite,
    inverse_root,
    solve_lower,
)
from optax_vr._methods.sample import Sample

_CHUNK_ENTRIES = 2**18  # rows times parameters at once, so that they stay in the cache
_FEWEST_BUCKETS, _DEEPEST = 1024, 32
_JITTER = 1e-3  # of the diagonal; keeps rounding from being counted as rank


def shared_part(site: Site, sample: Sample, basis: jax.Array) -> tuple[jax.Array, jax.Array]:
    """R in this basis, from the Hessians A and B of two rows; and about the rank of one D_i.

    Their harmonic mean, (S - E S^-1 E) / 2 with S = A + B and E = A - B, drops what only one of
    them has. It is R but for a factor of at most two in the few directions of those rows.
    """
    first = site.key[0] % sample.count
    rows = jnp.stack([first, (first + sample.count // 2) % sample.count])[:, None]
    a, b = jax.lax.map(lambda row: dot(site.group_products(sample, row, basis.T), basis), rows)
    total, difference = finite(a + b), finite(a - b)
    unit = inverse_root(jnp.diag(total))
    scaled = lambda matrix: unit[:, None] * (matrix + matrix.T) / 2 * unit[None]
    identity = jnp.eye(len(unit), dtype=bool)
    root = jax.lax.linalg.cholesky(jnp.where(identity, 1 + _JITTER, scaled(total)))
    inverse = solve_lower(root, identity.astype(root.dtype))
    half = dot(inverse, scaled(difference))
    shared = finite(scaled(total) - dot(half.T, half)) / 2  # nothing, if the loss is not convex
    size = trees.divide(1, unit)
    return size[:, None] * shared * size[None], finite(jnp.sum(dot(inverse, half.T) ** 2) / 2)


class Sketch(NamedTuple):
    """Each bucket is a row, and S^T S is a mean over the rows of the data."""

    bends: jax.Array  # of h / sqrt(v.h), with R v still in it
    shares: jax.Array  # for each probe, how much of R v that is
    grads: jax.Array  # of the gradients, with signs that agree with those of `bends`
    means: jax.Array  # of v.D v, (gradient . v)^2, |loss|, the loss and v.R v


class _Layout(NamedTuple):
    blocks: int  # of buckets; the chunks take them in turn
    buckets: int  # in a block
    depth: int  # rows that a chunk adds to a bucket


def _layout(count: int, size: int) -> _Layout:
    up = lambda a, b: -(-a // b)
    per_parameter = min(max(SKETCH_WORK * count / size**2, BUCKETS[0]), BUCKETS[1])
    wanted = max(int(per_parameter * size), _FEWEST_BUCKETS)
    depth = min(max(count // wanted, 1), _DEEPEST)
    # A loop of one chunk would be inlined, and each row's weight worked out for every parameter.
    chunks = max(2, up(count, depth * min(max(_CHUNK_ENTRIES // (depth * size), 8), wanted)))
    buckets = up(count, chunks * depth)
    blocks = chunks if depth < _DEEPEST else min(chunks, up(wanted, buckets))
    return _Layout(blocks, buckets, depth)


def probes(site: Site) -> jax.Array:
    """The vectors v, one in each row, in the basis."""
    size, dtype = site.grad.size, site.grad.dtype
    return random.normal(random.fold(site.key, 1), PROBES * size, dtype).reshape(PROBES, size)


def _along(site: Site, sample: Sample, vector: jax.Array, rows: jax.Array, v: jax.Array) -> Numbers:
    """Each row's loss at `vector`, and its slope along v."""
    return jax.vmap(lambda row: site.slope(sample.loss_on(row), vector, v))(rows[:, None])


def _bucket(
    site: Site, sample: Sample, v: jax.Array, rows: jax.Array, weights: jax.Array, signs: jax.Array
) -> Numbers:
    """The rows' H v added up with the weights, and their gradients with the signs."""
    back = jax.vjp(lambda x: _along(site, sample, x, rows, v), site.position)[1]
    none = jnp.zeros_like(signs)
    return back((none, weights))[0], back((signs, none))[0]


def sweep(site: Site, sample: Sample, basis: jax.Array, shared: jax.Array) -> Sketch:
    """Two passes: one for each row's v.h, and one for the buckets. No row's h is ever formed."""
    size, dtype = len(basis), basis.dtype
    blocks, buckets, depth = _layout(sample.count, size)
    groups, whitened = sample.groups(site.key, buckets * depth), probes(site)
    chosen = jnp.asarray(np.eye(PROBES)[np.arange(len(groups)) % PROBES], dtype)  # for each chunk
    directions = dot(chosen, dot(whitened, basis.T))
    shared_bends = dot(chosen, jnp.sum(dot(whitened, shared) * whitened, axis=1, keepdims=True))

    def derivatives(chunk: Numbers) -> tuple[Numbers, jax.Array]:
        rows, v = chunk
        both, second = jax.jvp(lambda x: _along(site, sample, x, rows, v), (site.position,), (v,))
        return both, second[1]

    (values, slopes), bends = jax.lax.map(derivatives, (groups, directions))
    real = jnp.isfinite(values + slopes + bends)
    values, slopes, bends = (jnp.where(real, x, 0) for x in (values, slopes, bends - shared_bends))
    bends, shared_bend = jnp.maximum(bends, 0), jnp.abs(shared_bends).mean()
    # Where v.h is faint, it is mostly the error in R.
    faint = FAINT_ROW * (bends.mean() + shared_bend) / size
    signs = jnp.where(real, jnp.sign(random.uniform(site.key, groups) - 0.5).astype(dtype), 0)
    weights = signs * trees.divide(jnp.sqrt(bends), bends + faint)
    rows = jnp.where(real, groups, groups.ravel()[jnp.argmax(real)])
    dealt = [x.reshape(-1, buckets, depth) for x in (rows, weights, signs * jnp.sign(slopes))]

    def add(j: jax.Array, totals: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        block, one = jax.lax.rem(j, jnp.int32(blocks)), functools.partial(_bucket, site, sample)
        found = jax.vmap(one, (None, 0, 0, 0))(directions[j], *(x[j] for x in dealt))
        shares = jnp.outer(dealt[1][j].sum(axis=1), chosen[j])
        into = lambda old, new: jax.lax.dynamic_update_index_in_dim(old, old[block] + new, block, 0)
        return tuple(map(into, totals, (*found, shares)))

    totals = tuple(jnp.zeros((blocks, buckets, width), dtype) for width in (size, size, PROBES))
    totals = jax.lax.fori_loop(jnp.int32(0), jnp.int32(len(groups)), add, totals)
    hessian, grads, shares = (x.reshape(blocks * buckets, -1) / groups.size**0.5 for x in totals)
    means = jnp.stack([bends, slopes * slopes, jnp.abs(values), values]).mean(axis=(1, 2))
    return Sketch(hessian, shares, grads, sample.average(jnp.append(means, shared_bend)))
