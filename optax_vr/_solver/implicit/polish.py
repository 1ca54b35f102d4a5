"""One Newton step on from the answer, to where derivatives are taken.

The stopping rule leaves an error in the parameters that is the root of the one in the loss. The
step removes it, shows whether the answer is a solution at all, and leaves a preconditioner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._solver.curvature import diagonals, hessians, newton
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.curvature.sizes import WIDEST
from optax_vr._solver.curvature.tolerances import tolerances
from optax_vr._solver.implicit import conditions
from optax_vr._solver.implicit.conditions import Optimality
from optax_vr._solver.results.result import has_failed
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import control, derivatives
from optax_vr._src.utils.arrays import divide, dot
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Flag, Linear

_STEP_ACCURACY = 1e-3


class Ending(NamedTuple):
    """Of the run."""

    status: Array
    preconditioner: Preconditioner | None  # of low rank
    measured: Flag  # whether the method got as far as measuring that


class Polished(NamedTuple):
    step: Array
    preconditioner: Preconditioner
    steps: Array | None  # of the proximal operator
    solved: Array


def most_iterations(size: int) -> int:
    return 100 + 4 * min(size, 1000)


def _for_many(hessian: Linear, x: Array, ending: Ending) -> Preconditioner:
    known = ending.preconditioner
    if known is None:
        return Preconditioner(diagonals.probed(hessian, x))
    probed = lambda old: old._replace(diagonal=diagonals.probed(hessian, x))
    return control.when(~ending.measured, probed, known)


def polished(problem: Optimality, layout: Layout, x: Array, ending: Ending) -> Polished:
    at, eps = conditions.linearised(problem, x), float(jnp.finfo(x.dtype).eps)
    dense = x.size <= WIDEST
    if dense:
        gradient, identity = lambda x: problem.evaluate(x)[1], jnp.eye(x.size, dtype=x.dtype)
        formed = derivatives.products(gradient, x, identity, jnp.ones_like(x))
        preconditioner = Preconditioner(divide(1, jnp.abs(jnp.diag(formed)), 1.0))
    else:
        preconditioner = _for_many(at.hessian, x, ending)
    matrix, right, steps = at.hessian, -at.grad, None
    if problem.proximal is not None:
        steps = problem.telling_steps(x, at.grad, preconditioner.diagonal)
        landed, face = conditions.face_at(problem, at, steps)
        matrix, right = face.matrix(at.hessian), face.right(at.hessian, 0.0, landed - x)
        preconditioner = Preconditioner(steps)
        if dense:
            along, held = jax.vmap(face.along), jnp.diag(1 / steps)
            formed = along(along(formed).T) + held - along(held)
            preconditioner = Preconditioner(divide(1, jnp.abs(jnp.diag(formed)), 1.0))
    if dense:
        preconditioner = preconditioner._replace(basis=hessians.inverse_factor(formed, eps**0.5))
    # Damped, since in a flat direction the gradient is all rounding.
    damped = lambda v: matrix(v) + eps**0.5 * divide(v, preconditioner.diagonal)
    move, missed = newton.solve(
        damped, preconditioner, right, _STEP_ACCURACY, most_iterations(x.size)
    )
    move, slope = jnp.where(missed < 1, move, 0), at.grad
    if steps is not None:
        move, slope = face.along(move) + landed - x, (landed - x) / steps
    # A run that was asked for more than rounding allows has not converged, but has the solution.
    last_bits = divide((16 * eps * x) ** 2, preconditioner.diagonal).sum()
    allowed = tolerances(layout).share * jnp.minimum(abs(at.value), abs(dot(x, at.hessian(x))))
    level = (missed <= 10 * _STEP_ACCURACY) & (abs(dot(slope, move)) <= allowed + last_bits)
    failed = has_failed(ending.status)
    return Polished(
        move, preconditioner, steps, (ending.status == int(Status.CONVERGED)) | (level & ~failed)
    )
