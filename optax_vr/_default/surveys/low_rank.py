"""A diagonal and a few directions, for many parameters. Its memory is linear in them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._contract.metric import Metric
from optax_vr._contract.sample import Sample
from optax_vr._core import random, trees
from optax_vr._default import constants
from optax_vr._default.surveys.products import Site, dot, finite, inverse_root


class LowRank(NamedTuple):
    diagonal: jax.Array
    less: jax.Array  # one direction in each row

    @property
    def metric(self) -> Metric:
        return Metric(self.diagonal, less=self.less)


def new_low_rank(size: int, rank: int, dtype: np.dtype) -> LowRank:
    return LowRank(jnp.ones(size, dtype), jnp.zeros((rank, size), dtype))


class _Noise(NamedTuple):
    """How minibatch gradients depart from their mean, scaled to be of the Hessian's size."""

    sketch: jax.Array  # S^T S is about their covariance
    mean: jax.Array  # per parameter, of their squares
    peak: jax.Array  # per parameter, the largest square


def _noise(site: Site, sample: Sample, groups: jax.Array) -> _Noise:
    (count, size), position = groups.shape, site.position
    buckets = constants.NOISE_BUCKETS

    def add(i: jax.Array, total: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        value, grad = site.flat(jax.value_and_grad(sample.loss_on(groups[i])))(position)
        away, row = finite(grad - site.grad), jax.lax.rem(i, jnp.int32(buckets))
        return (
            jax.lax.dynamic_update_index_in_dim(total[0], total[0][row] + away, row, 0),
            total[1] + away * away,
            jnp.maximum(total[2], away * away),
            total[3].at[i].set(finite(value)),
        )

    shapes = ((buckets, position.size), position.shape, position.shape, (count,))
    blank = tuple(jnp.zeros(shape, position.dtype) for shape in shapes)
    sketch, squares, peak, values = jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), add, blank)
    # The rows' losses spread by about the dispersion, which is all the accuracy needed.
    spread = jnp.maximum(size**0.5 * values.std(), 1e-3 * jnp.abs(values.mean()))
    factor = trees.divide(size, spread, 1.0)
    sketch = jnp.sqrt(factor / count) * (sketch - sketch.mean(axis=0, keepdims=True))
    # Rows may all have the same slope, as for a robust loss's intercept from afar. Its rounding is
    # no size. Exact zeros stay: they mark the parameters that only a shared term holds.
    shared = jnp.where(peak > 0, factor * site.grad**2 / size, 0)
    return sample.average(_Noise(sketch, factor * squares / count + shared, factor * peak + shared))


def _least_diagonal(site: Site, sample: Sample, groups: jax.Array, peak: jax.Array) -> jax.Array:
    """What the Hessian's diagonal is surely above. It shows a penalty, which has no noise."""
    size, dtype = peak.size, peak.dtype
    length = inverse_root(jnp.where(peak > 0, peak, peak.max()), 1.0)

    def add(i: jax.Array, total: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        coins = random.uniform(random.fold(site.key, i), jnp.arange(size, dtype=jnp.uint32))
        direction = jnp.sign(coins - 0.5).astype(dtype) * length
        ratio = finite(site.product(sample.loss_on(groups[i]), direction) * direction)
        return total[0] + ratio, total[1] + ratio * ratio

    sums = jax.lax.fori_loop(0, len(groups), add, (jnp.zeros_like(peak), jnp.zeros_like(peak)))
    mean, square = sample.average(trees.scale(1 / len(groups), sums))
    error = jnp.sqrt(jnp.maximum(square - mean * mean, 0) / len(groups))
    return jnp.maximum(mean - 3 * error, 0) / length / length


def _factors(rows: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The leading squared singular values, and their left singular vectors as rows."""
    values, vectors = jnp.linalg.eigh(finite(dot(rows, rows.T)))
    return values[len(values) - count :], vectors.T[len(values) - count :]


def _unexplained(noise: _Noise, count: int) -> jax.Array:
    """The share of each parameter's noise that a few factors, made of the others, leave.

    That is about 1, except for columns with a large offset, which all move with the intercept.
    """
    sketch, eps = noise.sketch, jnp.finfo(noise.mean.dtype).eps
    squares, buckets = jnp.sum(sketch * sketch, axis=0), len(sketch)
    common = (noise.peak < constants.COMMON * noise.mean) & (squares > noise.mean / 10)

    def weigh(_: jax.Array, share: jax.Array) -> jax.Array:
        weight = inverse_root(noise.peak * share)
        values, vectors = _factors(sketch * weight[None], count)
        loadings = dot(vectors, sketch)
        own = dot(trees.divide(1, values), (loadings * weight[None]) ** 2)
        left = jnp.sum((sketch - dot(vectors.T, loadings)) ** 2, axis=0)
        share = trees.divide(left * buckets / (buckets - count), squares * (1 - own) ** 2, 1.0)
        return jnp.where(common & (share < constants.EXPLAINED), jnp.maximum(share, 32 * eps), 1)

    return jax.lax.fori_loop(0, constants.FACTOR_ROUNDS, weigh, jnp.ones_like(squares))


def _quantile(values: jax.Array, counted: jax.Array, level: float) -> jax.Array:
    """Among those counted of a few thousand entries; 0 if there are none."""
    stride = -(-values.size // 4096)
    ordered, count = (
        jnp.sort(jnp.where(counted, values, jnp.inf)[::stride]),
        counted[::stride].sum(),
    )
    return finite(ordered[(level * count.astype(values.dtype)).astype(jnp.int32)])


def _scaling(noise: _Noise, least: jax.Array, share: jax.Array, rows: int) -> jax.Array:
    """The curvatures to divide by: none where a few epochs can do without.

    Scaling columns that are correlated stirs up the directions in which the loss is flat. And
    where it is needed, it is by a column's size and not by how often rows touch it.
    """
    bends = jnp.maximum(noise.mean, least) * share
    low = _quantile(bends, bends > 0, 0.1)
    alike = bends.sum() < constants.UNSCALED_EPOCHS * rows * low
    # The few rows of a rare column may be fitted so well that their gradients hide its size.
    rare = noise.peak >= constants.COMMON * noise.mean
    usual = _quantile(noise.peak, rare & (noise.peak > 0), 0.5)
    sizes = jnp.where(rare, jnp.maximum(noise.peak, usual), noise.peak / constants.PEAK)
    unscaled = jnp.minimum(bends * constants.UNSCALED_RANGE, low)
    chosen = jnp.where(alike, unscaled, jnp.maximum(sizes, least) * share)
    return jnp.where(chosen > 0, chosen, chosen.max())


def survey(old: LowRank, site: Site, sample: Sample) -> tuple[LowRank, jax.Array]:
    """The new metric, and the evaluations that it took."""
    rank, size = old.less.shape
    length = max(1, min(sample.batch_size, sample.count // constants.NOISE_BUCKETS))
    groups = sample.groups(site.key, length)
    probed = groups[: constants.DIAGONAL_PROBES]
    noise, found = _noise(site, sample, groups), 2 * rank // 3
    least = _least_diagonal(site, sample, probed, noise.peak)
    share = _unexplained(noise, found) if rank else jnp.ones_like(least)
    root = inverse_root(_scaling(noise, least, share, sample.count), 1.0)
    if not rank:
        spent = sample.batches(groups.size + probed.size)
        return old._replace(diagonal=root * root), jnp.int32(spent)

    # Nystrom's approximation, along the noisiest directions and a few random ones.
    scaled, eps = noise.sketch * root[None], jnp.finfo(root.dtype).eps
    extra = random.normal(site.key, (rank - found) * size, root.dtype).reshape(-1, size)
    tests = jnp.linalg.qr(jnp.concatenate([dot(_factors(scaled, found)[1], scaled), extra]).T)[0].T
    some = groups[: -(-constants.ROWS_PER_DIRECTION * rank // length)]
    add = lambda i, total: total + finite(site.group_products(sample, some[i], tests * root[None]))
    bent = jax.lax.fori_loop(0, len(some), add, jnp.zeros_like(tests))
    bent = sample.average(bent * root[None] / len(some))
    values, vectors = jnp.linalg.eigh(dot(tests, bent.T))
    values = jnp.maximum(jnp.abs(values), 16 * eps * jnp.abs(values).max())
    halves = finite(inverse_root(values)[:, None] * dot(vectors.T, bent))
    directions, singular, _ = jnp.linalg.svd(halves.T, full_matrices=False)
    # Each direction's curvature is brought down to that of the last which the noise gave.
    kept = jnp.clip(trees.divide(singular[found - 1], singular, 1.0) ** 2, 64 * eps, 1)
    new = LowRank(root * root, jnp.sqrt(1 - kept)[:, None] * directions.T * root[None])
    sound = jnp.isfinite(new.less).all() & jnp.isfinite(new.diagonal).all()
    spent = groups.size + probed.size + some.size * rank
    return trees.where(sound, new, old), jnp.int32(sample.batches(spent))
