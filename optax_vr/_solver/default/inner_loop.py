"""Variance-reduced steps in large minibatches, which stand in for L-BFGS's first matrix.

They minimise q . u + u . H u / 2, for the Hessian H at the snapshot. A step's gradient is
q + H_B u: SVRG's estimate, to first order, at half its cost. This is one kernel.
"""

import jax
import jax.numpy as jnp

from optax_vr._solver.curvature.kernels import Minibatches
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.curvature.sizes import ALGEBRA, VECTOR, Sizes
from optax_vr._solver.default import momentum
from optax_vr._solver.default.momentum import Descent, Limits
from optax_vr._solver.utils import draws
from optax_vr._src.utils import derivatives
from optax_vr._src.utils.arrays import divide, dot, finite
from optax_vr._src.utils.types import Array, Count

# With fewer steps in a pass than the first number, momentum has no time to pay.
FEWEST_STEPS, MOST_STEPS = 16, 128
POWER_STEPS = 6
PASSES = 4  # that a loop takes in time: products cost two gradients, and rows must be gathered


def steps(sizes: Sizes) -> int:
    """In a pass: as many as leave the work on rows above that on the parameters. 0 if too few."""
    factors = sum(x.rows * x.columns * (x.rows + x.columns) for x in sizes.matrices)
    fixed = 2e4 + 8 * VECTOR * sizes.parameters + 4 * ALGEBRA * factors
    most = min(int(2 * sizes.rows * sizes.row_time / fixed), sizes.rows // sizes.batch_size)
    return min(most, MOST_STEPS) if most >= FEWEST_STEPS else 0


def newton_step(
    rows: Minibatches, x: Array, slope: Array, preconditioner: Preconditioner, key: Array
) -> Array:
    """About -H^-1 `slope`, from one pass over the rows."""
    count = steps(rows.sizes)
    size, target = -(-rows.held // count), preconditioner(slope)

    def product(i: Count, move: Array) -> Array:
        gradient = jax.grad(rows.loss_on(draws.group(key, i, size, count)))
        return rows.average(derivatives.products(gradient, x, move[None], abs(move))[0])

    def iterate(i: Count, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The power method, for the largest eigenvalue of P H."""
        response = finite(product(i, preconditioner(carry[0])))
        length = jnp.sqrt(preconditioner.squared_norm(response))
        return jnp.where(length > 0, divide(response, length), carry[0]), length

    unit = divide(slope, jnp.sqrt(dot(slope, target)))
    largest = jax.lax.fori_loop(0, POWER_STEPS, iterate, (unit, 0 * unit[0]))[1]
    limits = Limits(jnp.ones_like(largest), largest, 0 * largest)

    def step(carry: tuple[Array, Descent]) -> tuple[Array, Descent]:
        (i, old), ahead = carry, carry[1].ahead
        change = product(i, ahead)
        work, gain = jnp.maximum(dot(change, ahead), 0), jnp.maximum(-dot(slope, ahead), 0)
        fixed = (preconditioner, limits, i + 1, count, x, None)
        return i + 1, momentum.descend(old, target, change, work, gain, *fixed)[0]

    more = lambda carry: (carry[0] < count) & jnp.isfinite(carry[1].noise)
    return jax.lax.while_loop(more, step, (jnp.int32(0), momentum.new_descent(x)))[1].mean
