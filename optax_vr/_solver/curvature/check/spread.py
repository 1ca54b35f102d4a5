"""How the rows' gradients spread at one point, from a sketch G of them.

A wide model's sketch is the largest array there is, so it is let go before any product is taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature import columns
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.newton import Face
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._solver.curvature.tolerances import Tolerances
from optax_vr._solver.utils.algebra import in_double, lengths
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils.arrays import divide, dot, finite, namespace
from optax_vr._src.utils.types import Array, Linear, Point, Scalar


class Spread(NamedTuple):
    """With a constraint or penalty, G and the slope are those on the face that it leaves."""

    typical: Array  # the root mean square of a row's gradient, on the face or not
    noise: Array  # 1, or 0 if all rows have the same gradient
    losses: Array  # the standard deviation of the rows' losses
    rounding: Array  # of the loss
    is_mean: Array  # whether the mean of the groups' losses is about the loss on all rows
    span: Array  # a length for each parameter
    slope: Array
    blocked: Array  # the gain on the way to the face
    on_face: Callable[[Linear], Linear]  # for a Hessian
    norms: Array  # of the columns of G
    rare: Array  # as in `columns`
    places: Array  # of the parameters that get a full matrix
    collinear: Array  # as in `columns.Ranking`
    block: Array  # the columns of G at those places
    effect: Array  # G x
    beyond_one: Array  # the same, less what one parameter can do, such as an intercept
    first_rows: Array  # a few of G
    terms: Array  # about how many are summed in each entry of G, which sets its rounding
    passes: Scalar


def _binding(prox: Proximal, point: Point, natural: Array, eps: float) -> tuple[Array, ...]:
    """A proximal step shows what binds. Gives its sizes, the gain on the way, and the slope."""
    (x, _, grad), xp = point, namespace(point.params)
    steps = prox.telling_steps(x, grad, natural)
    forward = x - steps * grad
    # The gain is by how much the penalty at x exceeds its tangent at the proximal point.
    pull, nearest = prox.pull(forward, steps) / steps, prox.each(forward, steps)
    rounding = 4 * eps * (abs(pull * x).sum() + abs(prox.value(x)))
    gain = xp.maximum(prox.rise(nearest, x) - dot(pull, x - nearest) - rounding, 0)
    return steps, gain, prox.slope(x, grad, steps)


def _along(prox: Proximal, point: Point, steps: Array, rows: Array) -> Array:
    move = steps * point.grad
    return rows - prox.held(point.params - move, steps, rows, abs(move))


def _beyond_one_parameter(grads: Array, norms: Array, effect: Array) -> Array:
    shown = abs(dot(divide(effect, lengths(effect)), grads))
    place = divide(shown, norms).argmax()
    best = divide(grads[:, place], norms[place])
    return effect - dot(effect, best) * best


def _is_mean(changes: Array, rounding: Array) -> Array:
    """The groups' departures from the loss on all rows then cancel, but for the rows seen twice."""
    return abs(changes.sum()) <= 3 * lengths(changes) + 64 * rounding


def measure(kernels: Kernels, point: Point, key: Array, limits: Tolerances, sizes: Sizes) -> Spread:
    (x, value, grad), xp = point, namespace(point.params)
    sketch = kernels.sketch(point, key, sizes)
    assert sketch is not None
    # G is `factor` times `grads`, which is not copied to be scaled.
    grads, factor, losses = (
        in_double(sketch.sums[:, :-1]),
        sketch.scale,
        sketch.spread,
    )
    norms, slope, blocked = lengths(grads), grad, xp.zeros_like(value)
    typical = xp.hypot(factor * norms, grad)
    noise = divide(factor * norms, typical).max() ** 2
    # The spread of the rows' losses is seldom below the dispersion, and needs no curvature.
    rounding = limits.measured_eps * (abs(value) + abs(grad * x).sum())
    natural = finite(divide(xp.sqrt(xp.maximum(losses, rounding)), typical) ** 2)  # step sizes
    on_face = lambda hessian: hessian
    if kernels.constrained:
        binding = kernels.proximal(_binding, point, natural, limits.eps)
        steps, blocked, slope = map(in_double, binding)
        face = Face(steps, lambda rows: in_double(kernels.proximal(_along, point, steps, rows)))
        slope, grads, on_face = face.along(slope[None])[0], face.along(grads), face.matrix
        norms = lengths(grads)
    rare, effect = columns.rare(grads), factor * dot(grads, x)
    if sizes.block < len(x):
        places, collinear = columns.ranked(grads, norms, rare)
    else:
        places, collinear = np.arange(len(x)), np.zeros((), int)
    return Spread(
        typical=typical,
        noise=noise,
        losses=losses,
        rounding=rounding,
        is_mean=_is_mean(
            in_double(sketch.sums[:, -1]), xp.asarray(sketch.groups).astype(x.dtype) * rounding
        ),
        span=xp.sqrt(natural * abs(value)),
        slope=slope,
        blocked=blocked,
        on_face=on_face,
        beyond_one=_beyond_one_parameter(grads, norms, effect),
        norms=factor * norms,
        rare=rare,
        places=places[: sizes.block],
        collinear=collinear,
        block=factor * grads[:, places[: sizes.block]],
        effect=effect,
        first_rows=factor * grads[:4],
        terms=sketch.size + xp.asarray(sketch.groups).astype(x.dtype) / len(grads),
        passes=sketch.passes,
    )
