"""Repeats a run that has stalled: from a disturbed start, or in float64.

The carry that comes back is to report, with the repeats as one more loop. It is not one to resume.
"""

import dataclasses
from collections.abc import Callable, Sequence

import jax
import numpy as np

from optax_vr._solver.curvature.check import gain
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.tolerances import CHECKED_IN_DOUBLE
from optax_vr._solver.job.job import Job
from optax_vr._solver.results.result import Result
from optax_vr._solver.running.runners import host_backend
from optax_vr._solver.utils import draws
from optax_vr._solver.utils.algebra import lengths
from optax_vr._src.parts.loops import UNKNOWN_STEP_SIZE
from optax_vr._src.runner.carry import Carry, Plan
from optax_vr._src.runner.status import History, Status
from optax_vr._src.utils import random
from optax_vr._src.utils.arrays import finite
from optax_vr._src.utils.types import Array, Params, Point, Scalar

RESTARTS = 4
_FAR = 1e3
_MOST_FACTOR = 3e-4  # by which a factor differs from 1; its square is far below the promised gap
_DRAWS, _ENTRIES = 4096, 2**24  # at most so many, with so many numbers in all
_RIDGE = 1e-6  # keeps the parameters from moving far along a flat direction
_PASSES = 2  # a gradient and a sketch at the exact answer


def _in_turn(grads: Array, exact: Array, targets: Array) -> Array:
    """Rounds each column of `targets`, the coarsest parameter first: Babai's nearest plane.

    The parameters that are left move to make up for each error, by least squares in `grads`.
    """
    norms = np.maximum(lengths(grads), np.finfo(np.float32).tiny)
    order = np.argsort(norms * abs(exact))
    stacked: Array = np.r_[grads[:, order] / norms[order], _RIDGE * np.eye(len(exact))]
    upper = np.asarray(np.linalg.qr(stacked, mode="r"))
    rounded, errors = targets.astype(np.float32), np.zeros_like(targets)
    for i, place in reversed(list(enumerate(order))):
        shift = upper[i, i + 1 :] @ errors[i + 1 :] / (upper[i, i] * norms[place])
        rounded[place] = targets[place] - shift
        errors[i] = norms[place] * (rounded[place] - targets[place])
    return rounded


def _roundings(kernels: Kernels, point: Point, key: Array) -> list[Array]:
    """Float32 parameters near the point, whose rounding errors cancel in the loss.

    The intercept and the coefficient of a column with a large offset are both rounded coarsely.
    Multiplying all parameters by nearly 1 costs next to nothing and draws those errors anew. The
    covariance of the rows' gradients, which is about the Hessian, picks the best draw. It does not
    see a penalty, so the best draw that is rounded plainly is kept too.
    """
    sketch, exact = kernels.sketch(point, key, kernels.sizes), point.params[:, None]
    assert sketch is not None
    grads = finite(sketch.sums[:, :-1])
    changes = np.geomspace(1e-8, _MOST_FACTOR, min(_DRAWS, _ENTRIES // exact.size) // 2)
    targets = exact * (1 + np.r_[0, changes, -changes])

    def best(draws: Array) -> Array:
        costs = np.nan_to_num(np.linalg.norm(grads @ (draws - exact), axis=0), nan=np.inf)
        return draws[:, np.argmin(costs)]

    plain = best(targets.astype(np.float32))
    return [plain] if kernels.sizes.wide else [plain, best(_in_turn(grads, point.params, targets))]


def _appended(carry: Carry, answer: Array, numbers: Sequence[Scalar], status: Status) -> Carry:
    """`numbers` are the loss, the gradient norm, the passes and the loops of the repeats."""
    carry = carry.with_room(max(len(carry.history), int(carry.outer) + 2))
    history, own = np.array(carry.history), slice(len(History._fields))
    loss, norm, passes, loops = np.array(numbers, carry.tol.dtype)
    passes += History(*history[carry.outer, own]).passes
    history[carry.outer + 1, own] = loss, norm, passes, UNKNOWN_STEP_SIZE, loops
    carry = carry._replace(history=history, outer=carry.outer + 1, status=np.int32(status))
    return carry._replace(answer=answer.astype(history.dtype), loss=loss, grad_norm=norm)


def may_repeat(plan: Plan, carry: Carry) -> bool:
    stalled = plan.default_tol and int(carry.status) == Status.STALLED
    return stalled and not plan.average and int(carry.outer) < int(plan.max_outer)


def plan_of_repeats(plan: Plan, carry: Carry, count: int = 1) -> Plan:
    """Each of so many has loops of its own, but they share the passes that are left."""
    left = None
    if plan.max_passes is not None:
        spent = History(*carry.history[carry.outer, : len(History._fields)]).passes
        left = np.asarray(np.maximum(plan.max_passes - spent, 0) / count)
    return dataclasses.replace(plan, metric=None, patience=None, max_passes=left)


def has_run_off(start: Array, answer: Array) -> bool:
    """Whether parameters that started as twins have gone far off together, as logits can.

    Their slopes are rounding, so nothing holds back their common shift, and it takes their digits.
    """
    order = np.argsort(answer)
    start, answer = start[order], answer[order]
    together = (np.diff(start) == 0) & (np.diff(answer) < abs(answer[1:]) / _FAR)
    return bool((together & (abs(answer[1:]) > _FAR * np.maximum(abs(start[1:]), 1))).any())


def disturbed(job: Job, x: Array, carry: Carry, run: Callable[[Params], Result]) -> Carry:
    """For a run that a symmetric or saturated start has led to a degenerate point."""
    answer, status, numbers = carry.answer, Status.STALLED, [carry.loss, carry.grad_norm, 0, 0]
    for i in range(RESTARTS):
        noise = draws.normal(random.fold(np.asarray(carry.key), i), len(x), x.dtype)
        result = run(job.layout.unravel(np.where(x == 0, noise / 2, x * np.exp(noise / 2))))
        numbers[2:] = numbers[2] + result.passes, numbers[3] + result.outer_loops
        if not result.failed and result.loss < numbers[0]:
            answer, numbers[:2] = job.layout.ravel(result.params), (result.loss, result.grad_norm)
            if result.status == Status.CONVERGED:
                return _appended(carry, answer, numbers, result.status)
    return _appended(carry, answer, numbers, status)


def in_double(job: Job, plan: Plan, carry: Carry, run: Callable[[Job, Plan], Result]) -> Carry:
    """From the start, since the first run may have drifted far in directions that are flat."""
    if job.chained:  # which is traced for one dtype
        return carry
    with jax.enable_x64(True):
        wide = job.in_double()
        if wide is None:
            return carry
        second = run(wide, dataclasses.replace(plan, layout=wide.layout))
        backend, key = host_backend(wide), carry.key
        kernels = backend.kernels
        new = _roundings(kernels, kernels.evaluate(wide.layout.ravel(second.params)), key)
        # Where rounding spoils the new answer, the old one may be better.
        as_returned = lambda x: wide.layout.ravel(job.layout.unravel(x))
        points = [kernels.evaluate(as_returned(x)) for x in (*new, carry.answer)]
        state = backend.start(points[0].params, key)[1]
        verdicts = [backend.review(state, point).verdict for point in points]
        losses = [verdict.loss if verdict.accepted else np.inf for verdict in verdicts]
        better = int(np.argmin(np.nan_to_num(losses, nan=np.inf)))
        found = gain.estimate(kernels, points[better], key, CHECKED_IN_DOUBLE, final=np.True_)
    passes = second.passes + _PASSES + len(points) + found.passes
    numbers = (*verdicts[better][:2], passes, second.outer_loops)
    status = Status.CONVERGED if found.excess <= 1 else Status.STALLED
    return _appended(carry, points[better].params, numbers, status)
