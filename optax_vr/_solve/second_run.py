"""Repeats in float64 a float32 run that has stalled, and rounds the answer with care."""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np

from optax_vr._core.types import Array, Point
from optax_vr._curvature import gain
from optax_vr._curvature.kernels import Kernels
from optax_vr._curvature.tolerances import CHECKED_IN_DOUBLE
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job, Plan
from optax_vr._job.optimizers import Direct
from optax_vr._job.result import History, Result, Status
from optax_vr._kernels.compiled import CompiledKernels
from optax_vr._methods.method import UNKNOWN_STEP_SIZE
from optax_vr._solve.backends import backend_for

_MOST_FACTOR = 3e-4  # by which a factor differs from 1; its square is far below the promised gap
_DRAWS, _ENTRIES = 4096, 2**24  # at most so many, with so many numbers in all
_PASSES = 4  # a gradient and a sketch at the exact answer, and a gradient at each rounded one


def _rounded(kernels: Kernels, point: Point, key: Array) -> Array:
    """Float32 parameters near the point, whose rounding errors cancel in the loss.

    The intercept and the coefficient of a column with a large offset are both rounded coarsely.
    Multiplying all parameters by nearly 1 costs next to nothing and draws those errors anew. The
    covariance of the rows' gradients, which is about the Hessian, picks the best draw.
    """
    sketch, exact = kernels.sketch(point, key), point.params[:, None]
    assert sketch is not None
    changes = np.geomspace(1e-8, _MOST_FACTOR, min(_DRAWS, _ENTRIES // exact.size) // 2)
    draws = (exact * (1 + np.r_[0, changes, -changes])).astype(np.float32)
    costs = np.nan_to_num(np.linalg.norm(sketch.sums[:, :-1] @ (draws - exact), axis=0), nan=np.inf)
    return draws[:, np.argmin(costs)]


def in_double(job: Job, plan: Plan, carry: Carry, run: Callable[[Job, Plan], Result]) -> Carry:
    """The carry to report, in which the second run is one more loop. It is not one to resume.

    That run is from the start, since the first may have drifted far in directions that are flat.
    """
    alone = isinstance(job.optimizer, Direct) and not plan.average  # a chain has one dtype
    stalled = plan.default_tol and int(carry.status) == Status.STALLED
    if not (alone and stalled and int(carry.outer) < plan.max_outer):
        return carry
    with jax.enable_x64(True):
        if (wide := job.in_double()) is None:
            return carry
        second = run(wide, dataclasses.replace(plan, layout=wide.layout))
        backend, key = backend_for(wide, kernels := CompiledKernels(wide)), carry.key
        new = _rounded(kernels, kernels.evaluate(wide.layout.ravel(second.params)), key)
        # Where rounding spoils the new answer, the old one may be better.
        as_returned = lambda x: wide.layout.ravel(job.layout.unravel(x))
        points = [kernels.evaluate(as_returned(x)) for x in (new, carry.answer)]
        state = backend.start(points[0].params, key)[1]
        verdicts = [backend.review(state, point).verdict for point in points]
        better = 0 if verdicts[0].value <= verdicts[1].value else 1
        found = gain.estimate(kernels, points[better], key, CHECKED_IN_DOUBLE, final=np.True_)
    history, (loss, norm) = np.array(carry.history), np.array(verdicts[better][:2], np.float32)
    passes = History(*history[carry.outer]).passes + second.passes + _PASSES + found.passes
    history[carry.outer + 1] = loss, norm, passes, UNKNOWN_STEP_SIZE, second.outer_loops
    return carry._replace(
        answer=points[better].params.astype(np.float32),
        history=history,
        outer=carry.outer + 1,
        status=np.int32(Status.CONVERGED if found.excess <= 1 else Status.STALLED),
        loss=loss,
        grad_norm=norm,
    )
