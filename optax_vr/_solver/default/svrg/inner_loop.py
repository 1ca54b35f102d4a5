"""One loop of preconditioned SVRG over the fixed blocks, which stands in for L-BFGS's first matrix.

From the snapshot w, and for each block B in a random order, the displacement u takes the step

    u = u - P (q + grad f_B(w + u) - grad f_B(w)) / L.

Here q is the gradient at w, P is the preconditioner, and L is the largest eigenvalue of P H. The
snapshot has kept grad f_B(w), so a step costs one gradient. The result is the mean of the iterates.
"""

import numpy as np

from optax_vr._solver.curvature.kernels import Block, Kernels
from optax_vr._solver.default.svrg import momentum
from optax_vr._solver.default.svrg.momentum import Descent, Limits
from optax_vr._src.utils import control, random
from optax_vr._src.utils.arrays import divide, dot, finite, namespace, norm, where
from optax_vr._src.utils.types import Array, Count, Linear

POWER_STEPS = 6
_PROBE = 1e-3  # A difference of gradients is taken over this share of the whole way down.
# Without momentum the iterates soon hover, and all but this share of them are worth averaging.
_SETTLING = 0.1
_LITTLE_MOMENTUM = 2.0  # the ratio of the effective step to the step


def _smoothness(block: Block, x: Array, slope: Array, precondition: Linear, loss: Array) -> Array:
    """L for one block, by power iteration on differences of its gradient."""
    xp = namespace(x)
    resolved = float(np.finfo(x.dtype).eps) ** 0.5 * norm(x)

    def iterate(_: Count, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        direction, move, _ = carry
        length = xp.sqrt(abs(dot(direction, move)))
        factor = xp.maximum(divide(_PROBE * xp.sqrt(loss), length), divide(resolved, norm(move)))
        response = divide(finite(block.gradient(x + factor * move) - block.kept), factor)
        scaled = precondition(response)
        bent = xp.sqrt(abs(dot(response, scaled)))
        return divide(response, bent), divide(scaled, bent), divide(bent, length)

    first = (slope, precondition(slope), 0 * loss)
    found = control.repeat(None, iterate, first, stop=POWER_STEPS)[2]
    # A block may have no curvature at all. P has been measured, so P H is about the identity.
    return where((found > 0) & (found < np.inf), found, 1)


def newton_step(
    kernels: Kernels,
    x: Array,
    slope: Array,
    precondition: Linear,
    *,
    magnitude: Array,
    reach: Array,
    key: Array,
) -> tuple[Array, float]:
    """About -H^-1 `slope` at x, and the passes that it took.

    `magnitude` is the size of the loss. Momentum may make the effective step up to `reach` / L.
    """
    assert kernels.partition is not None
    xp, count = namespace(x), kernels.partition.blocks
    order = xp.argsort(random.bits(key, xp.arange(count, dtype=np.uint32)))
    block_at, passes = kernels.blocks_at(x, order)
    smoothness = _smoothness(block_at(0), x, slope, precondition, magnitude)
    limits = Limits(trust=0 * smoothness + 1, smoothness=smoothness, floor=smoothness / reach)
    skipped = where(reach > _LITTLE_MOMENTUM, np.int32(count // 2), np.int32(_SETTLING * count))
    target = precondition(slope)

    def descend(old: Descent, change: Array, step: Array) -> Descent:
        work, gain = (xp.maximum(dot(x, old.ahead), 0) for x in (change, -slope))
        fixed = (precondition, limits, step, skipped)
        return momentum.descend(old, target, change, work, gain, *fixed)[0]

    def on_block(t: Array, carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
        old, block = carry[0], block_at(t)
        new = descend(old, block.gradient(x + old.ahead) - block.kept, t + np.int32(2))
        sound = xp.isfinite(new.noise)  # If a step overflows, the loop ends before it.
        return control.select(sound, new, old), sound

    # The first step needs no block, since the estimate is exact at the snapshot.
    first = descend(momentum.new_descent(x), 0 * x, xp.ones((), np.int32)[()])
    last = control.repeat(lambda carry: carry[1], on_block, (first, xp.array(True)), stop=count)
    return last[0].mean, passes + POWER_STEPS / count
