"""Records a snapshot, and decides whether the run stops there."""

import numpy as np

from optax_vr._src.parts.loops import Loop
from optax_vr._src.runner.backend import Backend, Verdict
from optax_vr._src.runner.carry import Carry, Plan, Run
from optax_vr._src.runner.status import RUNNING, History, Status
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import namespace, norm, put, where
from optax_vr._src.utils.types import Array, Point, Scalar, Tree

# A run has diverged when its loss has risen by this many times the scale that it started at: at
# once for the first factor, and at the end of the budget for the second. AdaSVRG can overshoot by
# orders of magnitude and recover, so the first is large.
_HOPELESS, _LOST = 1e12, 1e2
_BLOWN_UP = 1e4  # Parameters that grew this much before a NaN were diverging.
_LEVEL = 1e-3  # A gradient norm that changes by less, over several loops, has stopped falling.
_PASSES = History._fields.index("passes")


class StoppingRule:
    """Says `CONVERGED` once the gradient norm is at most `tol`.

    A subclass may instead set `Run.due` from time to time, and then `check` the answer as it likes.
    """

    checks = False  # whether `Run.due` is ever set

    def tolerances(self, x: Array, tol: Scalar | None) -> tuple[Scalar, float, float]:
        """The carry's `tol` and `rtol` at the start x, and the passes spent on choosing them."""
        assert tol is not None
        return tol, 0.0, 0.0

    def first_tolerance(self, carry: Carry, start: Point, seen: Verdict) -> Array:
        """The carry's `tol`, once the start has been evaluated."""
        return carry.tol

    def no_findings(self, like: Array) -> Tree:
        return ()

    def schedule(self, run: Run, last_answer: Array) -> Run:
        """Sets `due` after a snapshot has been recorded."""
        return run

    def check(self, run: Run) -> Run:
        """Clears `due`, and may stop the run or put a better point in the candidate's place."""
        return run

    def before_loop(self, backend: Backend, run: Run) -> Run:
        """Does whatever a check has left for the backend to do."""
        return run


def lag(loops: Array) -> Array:
    """Progress is judged over so many loops."""
    return namespace(loops).maximum(3, loops >> 3)


def _at_rest(carry: Carry) -> Array:
    """Whether a chain has moved, and now changes neither the loss nor the gradient norm.

    It is at its fixed point, or its schedule has died. Only a check tells if that is a minimum too.
    """
    xp, k, history = namespace(carry.loss), carry.outer, carry.history
    back, eps = lag(k), np.finfo(history.dtype).eps
    earlier = history[xp.maximum(k - xp.stack([back, back >> 1, 0 * back + 1]), 0), :2]
    room = xp.stack([16 * eps * abs(carry.loss), _LEVEL * carry.grad_norm])
    level = (abs(earlier - history[k, :2][None]) <= room[None]).all()
    return level & (k > back) & (history[k, :2] != history[0, :2]).any() & (carry.tol > 0)


def _status(plan: Plan, old: Carry, new: Carry, verdict: Verdict, sound: Array) -> Array:
    """`new` has the loss and the gradient norm that were just seen, finite or not."""
    xp, first, loss = namespace(new.loss), old.outer == 0, new.loss
    rise, spent = loss - new.history[0, 0], (old.outer >= plan.max_outer) | verdict.finished
    if plan.max_passes is not None:
        spent |= new.history[old.outer, _PASSES] >= plan.max_passes
    grown = old.max_norm > _BLOWN_UP * (1 + norm(old.answer))
    blown_up = ~first & (grown | xp.isinf(loss) | xp.isinf(new.grad_norm))
    status = xp.asarray(RUNNING, np.int32)
    for holds, code in (  # Later lines take precedence.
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


def record(
    rule: StoppingRule,
    plan: Plan,
    run: Run,
    loop: Loop,
    shown: Point,
    seen: Verdict,
    reported: Array,
) -> Run:
    """Enters a snapshot in the history. Doing so again changes nothing, so a run can be resumed.

    `shown` is the point that would be the answer, `seen` is the verdict on it, and `reported` is
    its gradient norm for the user.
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

    def take_scales(new: Carry) -> Carry:
        tol = where(sound, rule.first_tolerance(old, shown, seen._replace(loss=loss)), old.tol)
        return new._replace(scale=abs(loss) + grad_norm * (1 + norm(old.answer)), tol=tol)

    new = control.when(first | ~xp.isfinite(old.loss + old.grad_norm), take_scales, new)
    new = new._replace(answer=shown.params, loss=loss, grad_norm=grad_norm)
    new = new._replace(status=_status(plan, old, new, verdict, sound))
    kept = run._replace(
        carry=new._replace(answer=old.answer, loss=old.loss, grad_norm=old.grad_norm)
    )
    taken = run._replace(carry=new, best=shown, residual=seen.residual)
    return rule.schedule(control.select(first | (offered & sound), taken, kept), old.answer)
