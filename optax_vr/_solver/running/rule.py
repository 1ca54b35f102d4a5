"""The default stopping rule: when to check an answer, and what follows from the check.

A run is `CONVERGED` only once `gain.check` finds little left to gain. That depends on the point
alone. The start and the progress made decide only when to check.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.check import gain
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.tolerances import Tolerances, tolerances
from optax_vr._solver.measured import Measured
from optax_vr._src.runner.backend import Backend, Verdict
from optax_vr._src.runner.carry import Carry, Plan, Run
from optax_vr._src.runner.outer import Runner
from optax_vr._src.runner.status import RUNNING, History, Status
from optax_vr._src.runner.stopping import StoppingRule, lag
from optax_vr._src.utils import control, random
from optax_vr._src.utils.arrays import divide, finite, namespace, norm, put, where
from optax_vr._src.utils.types import Array, Point, Scalar

_STILL = 1e-3  # Parameters that move by a larger share in one loop have not settled.
_PASSES = History._fields.index("passes")


class Findings(NamedTuple):
    final: Array  # whether the run has stopped improving, or is ending anyway
    moved: Array  # whether a check has put a lower point in the place of the one reviewed
    degenerate: Array  # whether the last check found a plateau or the like


class _Checked(NamedTuple):
    excess: Array  # the loss left to gain, over what may be left
    passes: Array
    point: Point  # a lower one, if `lower`
    lower: Array
    degenerate: Array


@dataclasses.dataclass(frozen=True)
class GainRule(StoppingRule):
    kernels: Kernels
    plan: Plan
    samples_scale: bool = False  # whether the first check waits for a share of a minibatch gradient

    checks = True

    @property
    def limits(self) -> Tolerances:
        return tolerances(self.plan.layout)

    def tolerances(self, x: Array, tol: Scalar | None) -> tuple[Scalar, float, float]:
        size, passes = self.kernels.gradient_scale(x) if self.samples_scale else (0.0, 0.0)
        return self.limits.first_check * finite(size), self.limits.first_check, passes

    def first_tolerance(self, carry: Carry, start: Point, seen: Verdict) -> Array:
        # At a start that is the answer, the gradient is small only beside the loss over its size.
        has_scale = (carry.tol > 0) | (carry.rtol == 0)
        size = where(has_scale, 0, divide(abs(seen.loss), norm(start.params)))
        near = self.limits.gain**0.5 * finite(size)
        usual = namespace(start.params).maximum(carry.tol, carry.rtol * seen.residual)
        return where(seen.residual < near, near, usual)

    def no_findings(self, like: Array) -> Findings:
        no = namespace(like).array(False)
        return Findings(final=no, moved=no, degenerate=no)

    def schedule(self, run: Run, last_answer: Array) -> Run:
        """A check is due when little seems left, and at growing intervals if nothing improves."""
        carry, xp, ending = run.carry, namespace(run.carry.loss), ~run.running
        k, back = carry.outer, lag(carry.outer)
        old_loss, old_norm = carry.history[xp.maximum(k - back, 0)][:2]
        rounding = 16 * self.limits.eps * abs(carry.loss)
        level = (k >= back) & (abs(carry.loss - old_loss) <= rounding)
        stuck = (k >= back) & (carry.loss >= old_loss - rounding) & (2 * carry.grad_norm > old_norm)
        # The interval is the power of two between k / 8 and k / 4.
        interval = np.int32(1) << xp.maximum(xp.frexp(k.astype(np.float32))[1] - 3, 1)
        # Parameters may wander for ever in directions that change nothing.
        size, distance = norm(carry.answer), norm(carry.answer - last_answer)
        still = level | (carry.status == int(Status.STALLED)) | (distance <= _STILL * size)
        small = (run.residual <= carry.tol) | (run.review.settled == 1)
        due = small | (still & (ending | (stuck & (k % interval == 0))))
        sound = xp.isfinite(run.residual + run.best.value + carry.grad_norm + size)
        findings = run.findings._replace(final=stuck | ending)
        return run._replace(due=due & sound & (carry.rtol > 0), findings=findings)

    def check(self, run: Run) -> Run:
        """A run that goes on is next checked when its gradient has fallen as far as was missing.

        One that stops keeps only its status and its history, so resuming it repeats the check.
        """
        carry, xp, plan, settled = run.carry, namespace(run.residual), self.plan, run.review.settled
        zero, no = xp.zeros_like(carry.passes), xp.zeros_like(run.due)
        blank = _Checked(zero, zero, run.point, lower=no, degenerate=no)
        found = control.apart(run.due, lambda: self._measured(run, blank), blank)
        alive = (carry.status == RUNNING) | (carry.status == int(Status.STALLED))
        # A chain that decays or clips has its own fixed points, and would only go back there.
        may_move = (run.residual <= carry.tol) | (settled > 0) | (not plan.may_rest)
        moved = found.lower & alive & (carry.outer < plan.max_outer) & may_move
        status = where(run.due & (found.excess <= 1), np.int32(Status.CONVERGED), carry.status)
        status = where(found.degenerate & alive & (settled == 1), np.int32(Status.STALLED), status)
        status = where(moved, np.int32(RUNNING), status)
        point, going = control.select(moved, found.point, run.point), run.due & (status == RUNNING)
        passes = where(run.due, found.passes, 0).astype(zero.dtype)
        missing = xp.clip(found.excess, 1, None) ** -0.5 / 2
        fall = xp.maximum(where(xp.isfinite(found.excess) & going, missing, 0.1), carry.rtol)
        tol = where(moved, carry.rtol * norm(point.grad), run.residual * fall)
        place = (carry.outer, _PASSES)
        carry = carry._replace(
            params=point.params,
            status=status,
            history=put(carry.history, place, carry.history[place] + passes),
            passes=carry.passes + where(going, passes, 0),
            tol=where(going, tol, carry.tol).astype(zero.dtype),
        )
        findings = run.findings._replace(moved=moved, degenerate=found.degenerate)
        return run._replace(carry=carry, point=point, due=no, findings=findings)

    def _measured(self, run: Run, blank: _Checked) -> _Checked:
        carry, final = run.carry, run.findings.final
        bound = self.kernels.gain_bound(run.best, final)
        if bound is not None:
            return blank._replace(excess=bound)
        key = random.fold(carry.key, ~carry.loops_opened)
        early = where(run.review.settled > 0, blank.passes + self.limits.early, 0)
        limits = self.limits._replace(early=early)
        found = gain.check(self.kernels, run.best, key, limits, final, carry.passes)
        point = Point(*(x.astype(y.dtype) for x, y in zip(found.point, run.point)))
        return _Checked(found.excess, found.passes, point, found.lower, found.degenerate)

    def before_loop(self, backend: Backend, run: Run) -> Run:
        """The point that a check has found is the answer, even if no loop improves on it."""

        def adopt(run: Run) -> Run:
            review = backend.review(run.carry.state, run.point)
            loss, residual = review.verdict.loss, review.verdict.residual
            reported = backend.reported_norm(run.point, residual)
            carry = run.carry._replace(answer=run.point.params, loss=loss, grad_norm=reported)
            return run._replace(carry=carry, review=review, best=run.point, residual=residual)

        return control.when(run.findings.moved, adopt, run)


def runner_on(backend: Measured, plan: Plan) -> Runner:
    """It stops by the gain that is left, unless the user has given a tolerance."""
    gain_rule = GainRule(backend.kernels, plan, samples_scale=not backend.judges)
    return Runner(backend, gain_rule if plan.default_tol else StoppingRule(), plan)


def on_a_plateau(run: Run) -> Array:
    return run.findings.degenerate if run.findings else run.due & False
