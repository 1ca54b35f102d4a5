"""A diagonal and a few directions, for many parameters. Its memory is linear in them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core import random, trees
from optax_vr._core.precision import dot
from optax_vr._core.types import Tree
from optax_vr._methods.default import constants
from optax_vr._methods.default.surveys.products import Site, finite, inverse_root
from optax_vr._methods.metric import Metric
from optax_vr._methods.sample import Sample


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
    missed: jax.Array  # per parameter, the share of groups that repeat the one before

    @property
    def rare(self) -> jax.Array:
        return (self.peak >= constants.COMMON * self.mean) | (self.missed > 1 / 2)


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
            total[3] + (away == total[4]).astype(away.dtype),
            away,
            total[5].at[i].set(finite(value)),
        )

    shapes = ((buckets, position.size), *[position.shape] * 4, (count,))
    blank = tuple(jnp.zeros(shape, position.dtype) for shape in shapes)
    totals = jax.lax.fori_loop(jnp.int32(0), jnp.int32(count), add, blank)
    sketch, squares, peak, repeats, _, values = totals
    # The rows' losses spread by about the dispersion, which is all the accuracy needed.
    spread = jnp.maximum(size**0.5 * values.std(), 1e-3 * jnp.abs(values.mean()))
    factor = trees.divide(size, spread, 1.0)
    sketch = jnp.sqrt(factor / count) * (sketch - sketch.mean(axis=0, keepdims=True))
    # Rows may all have the same slope, as for a robust loss's intercept from afar. Its rounding is
    # no size. Exact zeros stay: they mark the parameters that only a shared term holds.
    shared = jnp.where(peak > 0, factor * site.grad**2 / size, 0)
    mean, peak = factor * squares / count + shared, factor * peak + shared
    return sample.average(_Noise(sketch, mean, peak, repeats / count))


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
    # The words of a few like documents explain each other too, but Nystrom's rows would miss them.
    common = ~noise.rare & (noise.missed < constants.MISSED) & (squares > noise.mean / 10)

    def weigh(_: jax.Array, share: jax.Array) -> jax.Array:
        weight = inverse_root(noise.peak * share)
        values, vectors = _factors(sketch * weight[None], count)
        loadings = dot(vectors, sketch)
        own = dot(trees.divide(1, values), (loadings * weight[None]) ** 2)
        left = jnp.sum((sketch - dot(vectors.T, loadings)) ** 2, axis=0)
        share = trees.divide(left * buckets / (buckets - count), squares * (1 - own) ** 2, 1.0)
        return jnp.where(common & (share < constants.EXPLAINED), jnp.maximum(share, 32 * eps), 1)

    return jax.lax.fori_loop(0, constants.FACTOR_ROUNDS, weigh, jnp.ones_like(squares))


def _least_diagonal(
    site: Site, sample: Sample, groups: jax.Array, noise: _Noise, own: jax.Array, count: int
) -> jax.Array:
    """What the Hessian's diagonal is surely above; for explained columns, less the factors' part.

    It shows a penalty, which has no noise, and is all that is left between copies of a column.
    `own` is the noise's peak, but for those columns the curvature known to be their own.
    """
    length, explained = inverse_root(jnp.where(own > 0, own, own.max()), 1.0), own != noise.peak
    scaled = noise.sketch * length[None]
    values, vectors = _factors(scaled, count)
    factors = jnp.where(explained[None], dot(inverse_root(values)[:, None] * vectors, scaled), 0)
    rest = lambda vector: vector - dot(dot(factors, vector), factors)

    def add(i: jax.Array, total: Tree) -> Tree:
        coins = random.uniform(random.fold(site.key, i), jnp.arange(own.size, dtype=jnp.uint32))
        move = rest(jnp.sign(coins - 0.5).astype(own.dtype))
        bent = finite(length * site.product(sample.loss_on(groups[i]), length * move))
        # Taking the factors out of the product removes their noise, but spreads the stiffest entry.
        bent = jnp.stack([bent, rest(bent)])
        return trees.add(total, (move * move, move[None] * bent, bent * bent))

    blank = jnp.zeros_like(own), *[jnp.zeros((2, own.size), own.dtype)] * 2
    moved, *sums = sample.average(jax.lax.fori_loop(0, len(groups), add, blank))
    mean, square = (trees.divide(x, moved[None]) for x in sums)
    error = jnp.sqrt(jnp.maximum(square - mean * mean, 0) / len(groups))
    # An explained column's errors dwarf its curvature, so a fluke there would be costly.
    surely = mean - jnp.where(explained[None], 6 * error, 3 * error)
    return jnp.maximum(surely, 0).max(axis=0) / length / length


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
    bends = jnp.maximum(noise.mean * share, least)
    low = _quantile(bends, bends > 0, 0.1)
    alike = bends.sum() < constants.UNSCALED_EPOCHS * rows * low
    # The few rows of a rare column may be fitted so well that their gradients hide its size.
    usual = _quantile(noise.peak, noise.rare & (noise.peak > 0), 0.5)
    sizes = jnp.where(noise.rare, jnp.maximum(noise.peak, usual), noise.peak / constants.PEAK)
    unscaled = jnp.minimum(bends * constants.UNSCALED_RANGE, low)
    chosen = jnp.where(alike, unscaled, jnp.maximum(sizes * share, least))
    return jnp.where(chosen > 0, chosen, chosen.max())


def survey(old: LowRank, site: Site, sample: Sample) -> tuple[LowRank, jax.Array]:
    """The new metric, and the evaluations that it took."""
    rank, size = old.less.shape
    length = max(1, min(sample.batch_size, sample.count // constants.NOISE_BUCKETS))
    groups = sample.groups(site.key, length)
    probed = groups[: constants.DIAGONAL_PROBES]
    noise, found = _noise(site, sample, groups), 2 * rank // 3
    share = _unexplained(noise, found) if rank else jnp.ones_like(noise.mean)

    def probe(_: jax.Array, least: jax.Array) -> jax.Array:
        own = jnp.where(share < 1, jnp.maximum(noise.peak * share, least), noise.peak)
        return jnp.maximum(least, _least_diagonal(site, sample, probed, noise, own, found))

    # Among columns that explain each other, a round finds the stiffest penalties that are left.
    rounds = jnp.where((share < 1).any(), constants.FACTOR_ROUNDS, 1).astype(jnp.int32)
    least = jax.lax.fori_loop(jnp.int32(0), rounds, probe, jnp.zeros_like(share))
    spent = sample.batches(groups.size) + rounds * sample.batches(probed.size)
    root = inverse_root(_scaling(noise, least, share, sample.count), 1.0)
    if not rank:
        return old._replace(diagonal=root * root), spent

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
    return trees.where(sound, new, old), spent + sample.batches(some.size * rank)
