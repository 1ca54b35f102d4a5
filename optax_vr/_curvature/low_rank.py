"""A preconditioner for many parameters: a diagonal and a few directions. It runs under a trace."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import derivatives, random, trees
from optax_vr._core.arrays import divide, dot, finite, inverse_root
from optax_vr._core.types import Array, Point, Tree
from optax_vr._curvature.kernels import Minibatches
from optax_vr._curvature.preconditioner import Preconditioner

# Directions kept. Two thirds come from the minibatches' noise; the others are random.
RANK = 12
# Rows in the sketch of the noise: four for each direction taken from it.
NOISE_BUCKETS = 32
# Minibatches that the diagonal is probed on, and rows for each direction's curvature.
DIAGONAL_PROBES, ROWS_PER_DIRECTION = 16, 32
# The largest square among minibatches is about PEAK times the mean square for a Gaussian column.
# Beyond COMMON times, few minibatches touch the parameter.
PEAK, COMMON = 8.0, 32.0
# A column counts as dense if at most this share of the minibatches miss it twice in a row.
MISSED = 0.1
# Factors explain a column if they leave less than this share; the weights settle in a few rounds.
EXPLAINED, FACTOR_ROUNDS = 0.25, 4
# Parameters stay unscaled if the trace over the diagonal's lowest tenth, a condition number, is
# under so many times the rows. Even then those below that tenth by the second factor are scaled.
UNSCALED_EPOCHS, UNSCALED_RANGE = 100.0, 100.0


def _products(rows: Minibatches, indices: Array, x: Array, directions: Array) -> Array:
    """The Hessian of some rows, times each direction."""
    span = abs(directions).max(axis=0)
    return finite(derivatives.products(jax.grad(rows.loss_on(indices)), x, directions, span))


class _Noise(NamedTuple):
    """How minibatch gradients depart from their mean, scaled to be of the Hessian's size."""

    sketch: Array  # S^T S is about their covariance
    mean: Array  # per parameter, of their squares
    peak: Array  # per parameter, the largest square
    missed: Array  # per parameter, the share of groups that repeat the one before

    @property
    def rare(self) -> Array:
        return (self.peak >= COMMON * self.mean) | (self.missed > 1 / 2)


def _noise(rows: Minibatches, point: Point, groups: Array) -> _Noise:
    (count, size), position = groups.shape, point.params
    buckets = NOISE_BUCKETS

    def add(i: Array, total: tuple[Array, ...]) -> tuple[Array, ...]:
        value, grad = jax.value_and_grad(rows.loss_on(groups[i]))(position)
        away, row = finite(grad - point.grad), jax.lax.rem(i, jnp.int32(buckets))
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
    factor = divide(size, spread, 1.0)
    sketch = jnp.sqrt(factor / count) * (sketch - sketch.mean(axis=0, keepdims=True))
    # Rows may all have the same slope, as for a robust loss's intercept from afar. Its rounding is
    # no size. Exact zeros stay: they mark the parameters that only a shared term holds.
    shared = jnp.where(peak > 0, factor * point.grad**2 / size, 0)
    mean, peak = factor * squares / count + shared, factor * peak + shared
    return rows.average(_Noise(sketch, mean, peak, repeats / count))


def _factors(rows: Array, count: int) -> tuple[Array, Array]:
    """The leading squared singular values, and their left singular vectors as rows."""
    values, vectors = jnp.linalg.eigh(finite(dot(rows, rows.T)))
    return values[len(values) - count :], vectors.T[len(values) - count :]


def _unexplained(noise: _Noise, count: int) -> Array:
    """The share of each parameter's noise that a few factors, made of the others, leave.

    That is about 1, except for columns with a large offset, which all move with the intercept.
    """
    sketch, eps = noise.sketch, jnp.finfo(noise.mean.dtype).eps
    squares, buckets = jnp.sum(sketch * sketch, axis=0), len(sketch)
    # The words of a few like documents explain each other too, but Nystrom's rows would miss them.
    common = ~noise.rare & (noise.missed < MISSED) & (squares > noise.mean / 10)

    def weigh(_: Array, share: Array) -> Array:
        weight = inverse_root(noise.peak * share)
        values, vectors = _factors(sketch * weight[None], count)
        loadings = dot(vectors, sketch)
        own = dot(divide(1, values), (loadings * weight[None]) ** 2)
        left = jnp.sum((sketch - dot(vectors.T, loadings)) ** 2, axis=0)
        share = divide(left * buckets / (buckets - count), squares * (1 - own) ** 2, 1.0)
        return jnp.where(common & (share < EXPLAINED), jnp.maximum(share, 32 * eps), 1)

    return jax.lax.fori_loop(0, FACTOR_ROUNDS, weigh, jnp.ones_like(squares))


def _least_diagonal(
    rows: Minibatches, x: Array, key: Array, groups: Array, noise: _Noise, own: Array, count: int
) -> Array:
    """What the Hessian's diagonal is surely above; for explained columns, less the factors' part.

    It shows a penalty, which has no noise, and is all that is left between copies of a column.
    `own` is the noise's peak, but for those columns the curvature known to be their own.
    """
    length, explained = inverse_root(jnp.where(own > 0, own, own.max()), 1.0), own != noise.peak
    scaled = noise.sketch * length[None]
    values, vectors = _factors(scaled, count)
    factors = jnp.where(explained[None], dot(inverse_root(values)[:, None] * vectors, scaled), 0)
    rest = lambda vector: vector - dot(dot(factors, vector), factors)

    def add(i: Array, total: Tree) -> Tree:
        coins = random.uniform(random.fold(key, i), jnp.arange(own.size, dtype=jnp.uint32))
        move = rest(jnp.sign(coins - 0.5).astype(own.dtype))
        bent = finite(length * _products(rows, groups[i], x, (length * move)[None])[0])
        # Taking the factors out of the product removes their noise, but spreads the stiffest entry.
        bent = jnp.stack([bent, rest(bent)])
        return trees.add(total, (move * move, move[None] * bent, bent * bent))

    blank = jnp.zeros_like(own), *[jnp.zeros((2, own.size), own.dtype)] * 2
    moved, *sums = rows.average(jax.lax.fori_loop(0, len(groups), add, blank))
    mean, square = (divide(total, moved[None]) for total in sums)
    error = jnp.sqrt(jnp.maximum(square - mean * mean, 0) / len(groups))
    # An explained column's errors dwarf its curvature, so a fluke there would be costly.
    surely = mean - jnp.where(explained[None], 6 * error, 3 * error)
    return jnp.maximum(surely, 0).max(axis=0) / length / length


def _quantile(values: Array, counted: Array, level: float) -> Array:
    """Among those counted of a few thousand entries; 0 if there are none."""
    stride = -(-values.size // 4096)
    ordered, count = (
        jnp.sort(jnp.where(counted, values, jnp.inf)[::stride]),
        counted[::stride].sum(),
    )
    return finite(ordered[(level * count.astype(values.dtype)).astype(jnp.int32)])


def _scaling(noise: _Noise, least: Array, share: Array, rows: int) -> Array:
    """The curvatures to divide by: none where a few epochs can do without.

    Scaling columns that are correlated stirs up the directions in which the loss is flat. And
    where it is needed, it is by a column's size and not by how often rows touch it.
    """
    bends = jnp.maximum(noise.mean * share, least)
    low = _quantile(bends, bends > 0, 0.1)
    alike = bends.sum() < UNSCALED_EPOCHS * rows * low
    # The few rows of a rare column may be fitted so well that their gradients hide its size.
    usual = _quantile(noise.peak, noise.rare & (noise.peak > 0), 0.5)
    sizes = jnp.where(noise.rare, jnp.maximum(noise.peak, usual), noise.peak / PEAK)
    unscaled = jnp.minimum(bends * UNSCALED_RANGE, low)
    chosen = jnp.where(alike, unscaled, jnp.maximum(sizes * share, least))
    return jnp.where(chosen > 0, chosen, chosen.max())


def measure(
    rows: Minibatches, point: Point, old: Preconditioner, key: Array
) -> tuple[Preconditioner, Array]:
    """The new preconditioner, or the old one if that failed; and the passes spent."""
    x, size, batch_size = (
        point.params,
        len(point.params),
        rows.sizes.batch_size // rows.sizes.devices,
    )
    length = max(1, min(batch_size, rows.held // NOISE_BUCKETS))
    count = -(-rows.held // length)
    groups = jax.vmap(lambda i: random.group(key, i, length, count))(jnp.arange(count))
    probed = groups[:DIAGONAL_PROBES]
    noise, found = _noise(rows, point, groups), 2 * RANK // 3
    share = _unexplained(noise, found)

    def probe(_: Array, least: Array) -> Array:
        own = jnp.where(share < 1, jnp.maximum(noise.peak * share, least), noise.peak)
        return jnp.maximum(least, _least_diagonal(rows, x, key, probed, noise, own, found))

    # Among columns that explain each other, a round finds the stiffest penalties that are left.
    rounds = jnp.where((share < 1).any(), FACTOR_ROUNDS, 1).astype(jnp.int32)
    least = jax.lax.fori_loop(jnp.int32(0), rounds, probe, jnp.zeros_like(share))
    root = inverse_root(_scaling(noise, least, share, rows.held), 1.0)

    # Nystrom's approximation, along the noisiest directions and a few random ones.
    scaled, eps = noise.sketch * root[None], jnp.finfo(root.dtype).eps
    extra = random.normal(key, (RANK - found) * size, root.dtype).reshape(-1, size)
    tests = jnp.linalg.qr(jnp.concatenate([dot(_factors(scaled, found)[1], scaled), extra]).T)[0].T
    some = groups[: -(-ROWS_PER_DIRECTION * RANK // length)]
    add = lambda i, total: total + _products(rows, some[i], x, tests * root[None])
    bent = jax.lax.fori_loop(0, len(some), add, jnp.zeros_like(tests))
    bent = rows.average(bent * root[None] / len(some))
    values, vectors = jnp.linalg.eigh(dot(tests, bent.T))
    values = jnp.maximum(jnp.abs(values), 16 * eps * jnp.abs(values).max())
    halves = finite(inverse_root(values)[:, None] * dot(vectors.T, bent))
    directions, singular, _ = jnp.linalg.svd(halves.T, full_matrices=False)
    # Each direction's curvature is brought down to that of the last which the noise gave.
    kept = jnp.clip(divide(singular[found - 1], singular, 1.0) ** 2, 64 * eps, 1)
    low_rank = jnp.sqrt(1 - kept)[:, None] * directions.T * root[None]
    sound = jnp.isfinite(low_rank).all() & jnp.isfinite(root * root).all()
    spent = groups.size + rounds.astype(x.dtype) * probed.size + some.size * RANK
    new = trees.where(sound, Preconditioner(root * root, low_rank=low_rank), old)
    return new, jnp.asarray(rows.passes(spent))
