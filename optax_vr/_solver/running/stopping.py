"""What the outer loop decides at each snapshot: the answer, the status, and whether to check.

Under the default rule, a run is `CONVERGED` only once `gain.check` finds little left to gain. That
depends on the point alone. The start and the progress made only decide when to ask.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._methods.method import Loop, Review, Verdict
from optax_vr._solver.curvature.check import gain
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.tolerances import tolerances
from optax_vr._solver.job.job import Plan
from optax_vr._solver.results.result import RUNNING, History, Status
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import control, random
from optax_vr._src.utils.arrays import divide, finite, namespace, norm, put, where
from optax_vr._src.utils.types import Array, Point

# A run has diverged when its loss has risen by this many times the scale that it started at: at
# once for the first factor, and at the end of the budget for the second. AdaSVRG can overshoot by
# orders of magnitude and recover, so the first is large.
_HOPELESS, _LOST = 1e12, 1e2
_BLOWN_UP = 1e4  # parameters that grew this much before a NaN were diverging
_STILL = 1e-3  # parameters that move by a larger share in one loop have not settled
_LEVEL = 1e-3  # a gradient norm that changes by less, over several loops, has stopped falling
_PASSES = History._fields.index("passes")


class Run(NamedTuple):
    """A carry, and what has been worked out about it. None of that is stored."""

    carry: Carry
    point: Point  # at the carry's parameters
    review: Review  # of that point
    best: Point  # at the carry's answer, without any penalty
    residual: Array  # the gradient norm there, as `Carry.tol` sees it
    due: Array  # whether the answer is to be checked
    final: Array  # the run has stopped improving, or is ending anyway
    moved: Array  # a check has put a lower point in the place of the one reviewed
    degenerate: Array  # the last check found a plateau or the like

    @property
    def stationary(self) -> Array:
        return (self.residual <= self.carry.tol) | (self.review.settled > 0)

    @property
    def running(self) -> Array:
        return self.carry.status == RUNNING


def _at_rest(carry: Carry) -> Array:
    """Whether a chain has moved, and now changes neither the loss nor the gradient norm.

    That is its fixed point, or its schedule has died. Only a check tells if it is a minimum too.
    """
    xp, k, history = namespace(carry.loss), carry.outer, carry.history
    lag, eps = _lag(k), np.finfo(history.dtype).eps
    earlier = history[xp.maximum(k - xp.stack([lag, lag >> 1, 0 * lag + 1]), 0), :2]
    room = xp.stack([16 * eps * abs(carry.loss), _LEVEL * carry.grad_norm])
    level = (abs(earlier - history[k, :2][None]) <= room[None]).all()
    return level & (k > lag) & (history[k, :2] != history[0, :2]).any() & (carry.tol > 0)


def _lag(loops: Array) -> Array:
    """Over how many loops progress is judged."""
    return namespace(loops).maximum(3, loops >> 3)


def _status(plan: Plan, old: Carry, new: Carry, verdict: Verdict, sound: Array) -> Array:
    """`new` has the loss and the gradient norm that were just seen, finite or not."""
    xp, first, loss = namespace(new.loss), old.outer == 0, new.loss
    rise, spent = loss - new.history[0, 0], (old.outer >= plan.max_outer) | verdict.finished
    grown = old.max_norm > _BLOWN_UP * (1 + norm(old.answer))
    blown_up = ~first & (grown | xp.isinf(loss) | xp.isinf(new.grad_norm))
    status = xp.asarray(RUNNING, np.int32)
    for holds, code in (  # later lines take precedence
        (spent, Status.MAX_OUTER),
        (verdict.stalled | (plan.may_rest and _at_rest(new)), Status.STALLED),
        (verdict.stalled & verdict.nonfinite, Status.NONFINITE),
        (spent & ~xp.isfinite(loss + new.grad_norm), Status.NONFINITE),
        (rise > where(spent, _LOST * new.scale, _HOPELESS * new.scale), Status.DIVERGED),
        ((new.grad_norm <= new.tol) & (old.rtol == 0), Status.CONVERGED),
        (verdict.accepted & ~sound, Status.NONFINITE),
        (verdict.accepted & ~sound & blown_up, Status.DIVERGED),
    ):
        status = control.select(holds, np.int32(code), status)
    return status


def record(plan: Plan, run: Run, loop: Loop, shown: Point, seen: Verdict, reported: Array) -> Run:
    """Enters a snapshot in the history. Doing so again changes nothing, so a run can be resumed.

    `shown` is the point that would be the answer, `seen` the verdict on it, and `reported` its
    gradient norm for the user.
    """
    old, verdict, xp = run.carry, run.review.verdict, namespace(shown.params)
    first, dtype = old.outer == 0, shown.params.dtype
    offered = verdict.accepted | first
    sound = xp.isfinite(seen.loss + seen.residual + norm(shown.params))
    loss, grad_norm = control.select(offered, (seen.loss, reported), (old.loss, old.grad_norm))
    passes = old.passes + loop.uses_snapshots.astype(dtype)
    entry = (loss, grad_norm, passes, where(first, 0, loop.step_size), loop.step.astype(dtype))
    place = (old.outer, slice(len(entry)))
    new = old._replace(history=put(old.history, place, xp.array(entry, dtype)))

    def begin(new: Carry) -> Carry:
        # At a start that is the answer, the gradient is small only beside the loss over its size.
        size = where((old.tol > 0) | (old.rtol == 0), 0, divide(abs(loss), norm(shown.params)))
        near = tolerances(plan.layout).gain ** 0.5 * finite(size)
        tol = where(seen.residual < near, near, xp.maximum(old.tol, old.rtol * seen.residual))
        tol = where(sound, tol, old.tol)
        return new._replace(scale=abs(loss) + grad_norm * (1 + norm(old.answer)), tol=tol)

    new = control.when(first | ~xp.isfinite(old.loss + old.grad_norm), begin, new)
    new = new._replace(answer=shown.params, loss=loss, grad_norm=grad_norm)
    new = new._replace(status=_status(plan, old, new, verdict, sound))
    kept = run._replace(
        carry=new._replace(answer=old.answer, loss=old.loss, grad_norm=old.grad_norm)
    )
    taken = run._replace(carry=new, best=shown, residual=seen.residual)
    run = control.select(first | (offered & sound), taken, kept)
    return _asking(plan, run, norm(run.carry.answer - old.answer)) if plan.default_tol else run


def _asking(plan: Plan, run: Run, moved: Array) -> Run:
    """Asks when little seems left, and at growing intervals while the run stands still."""
    carry, xp, ending = run.carry, namespace(moved), ~run.running
    k, lag = carry.outer, _lag(carry.outer)
    before = carry.history[xp.maximum(k - lag, 0)]
    rounding = 16 * tolerances(plan.layout).eps * abs(carry.loss)
    level = (k >= lag) & (abs(carry.loss - before[0]) <= rounding)
    stuck = (k >= lag) & (carry.loss >= before[0] - rounding) & (2 * carry.grad_norm > before[1])
    interval = np.int32(1) << xp.maximum(xp.frexp(k.astype(np.float32))[1] - 3, 1)  # k / 8 to k / 4
    # Parameters may wander for ever in directions that change nothing.
    size = norm(carry.answer)
    still = level | (carry.status == int(Status.STALLED)) | (moved <= _STILL * size)
    small = (run.residual <= carry.tol) | (run.review.settled == 1)
    due = small | (still & (ending | (stuck & (k % interval == 0))))
    sound = xp.isfinite(run.residual + run.best.value + carry.grad_norm + size)
    return run._replace(due=due & sound & (carry.rtol > 0), final=stuck | ending)


def check(plan: Plan, kernels: Kernels, run: Run) -> Run:
    """A run that goes on asks next when its gradient has fallen as far as was missing.

    One that stops keeps only its status and history, so resuming it asks the same question again.
    """
    carry, xp = run.carry, namespace(run.residual)
    zero, limits = xp.zeros_like(carry.passes), tolerances(plan.layout)

    no = xp.zeros_like(run.due)
    blank = (zero, zero, run.point, no, no)

    def measure() -> tuple[Array, Array, Point, Array, Array]:
        if (bound := kernels.gain_bound(run.best, run.final)) is not None:
            return bound, *blank[1:]
        key = random.fold(carry.key, ~carry.loops_opened)
        early = where(run.review.settled > 0, zero + limits.early, 0)
        found = gain.check(
            kernels, run.best, key, limits._replace(early=early), run.final, carry.passes
        )
        point = Point(*(x.astype(y.dtype) for x, y in zip(found.point, run.point)))
        return found.excess, found.passes, point, found.lower, found.degenerate

    excess, passes, point, lower, degenerate = control.apart(run.due, measure, blank)
    alive = (carry.status == RUNNING) | (carry.status == int(Status.STALLED))
    # A chain that decays or clips has its own fixed points, and would only go back there.
    moved = lower & alive & (carry.outer < plan.max_outer) & (run.stationary | (not plan.may_rest))
    status = where(run.due & (excess <= 1), np.int32(Status.CONVERGED), carry.status)
    status = where(degenerate & alive & (run.review.settled == 1), np.int32(Status.STALLED), status)
    status, point = where(moved, np.int32(RUNNING), status), control.select(moved, point, run.point)
    going, passes = run.due & (status == RUNNING), where(run.due, passes, 0).astype(zero.dtype)
    fall = where(xp.isfinite(excess) & going, xp.clip(excess, 1, None) ** -0.5 / 2, 0.1)
    tol = where(moved, carry.rtol * norm(point.grad), run.residual * xp.maximum(fall, carry.rtol))
    place = (carry.outer, _PASSES)
    carry = carry._replace(
        params=point.params,
        status=status,
        history=put(carry.history, place, carry.history[place] + passes),
        passes=carry.passes + where(going, passes, 0),
        tol=where(going, tol, carry.tol).astype(zero.dtype),
    )
    flags = {"due": no, "moved": moved, "degenerate": degenerate}
    return run._replace(carry=carry, point=point, **flags)
