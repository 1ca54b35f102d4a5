"""The outer loop: run an inner loop, evaluate the point that it has led to, and record that.

Called eagerly, it is a Python loop over NumPy values. Under a trace it is a `lax.while_loop`.
"""

import dataclasses
import functools

import numpy as np

from optax_vr._src.parts.loops import Loop
from optax_vr._src.runner import metrics, stopping
from optax_vr._src.runner.backend import Backend
from optax_vr._src.runner.carry import Carry, Plan, Run
from optax_vr._src.runner.status import RUNNING
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.types import Array, Count, Point, Scalar


def _next_mean(carry: Carry, loop: Loop) -> Array:
    """The mean of the snapshots after the start, with `carry.params` among them."""
    count = namespace(carry.params).maximum(carry.outer, 1).astype(carry.params.dtype)
    return control.select(
        loop.probing, carry.mean, carry.mean + (carry.params - carry.mean) / count
    )


@dataclasses.dataclass(frozen=True)
class Runner:
    """A run is `advance(first_look(start(x, key, tol)), until)`."""

    backend: Backend
    rule: stopping.StoppingRule
    plan: Plan

    def start(self, x: Array, key: Array, tol: Scalar | None) -> Carry:
        xp, plan = namespace(x), self.plan
        x, state = self.backend.start(x, key)
        tol, rtol, passes = self.rule.tolerances(x, tol)

        def real(number: Scalar) -> Array:
            return xp.asarray(number, x.dtype)[()]

        def whole(number: int | tuple[int, int]) -> Array:
            return xp.asarray(number, np.int32)[()]

        return Carry(
            params=x,
            state=state,
            mean=x if plan.average else None,
            sizes=whole(self.backend.sizes),
            key=key,
            loops_opened=whole(0),
            outer=whole(0),
            passes=real(passes),
            max_norm=real(0),
            scale=real(0),
            tol=real(tol),
            rtol=real(rtol),
            status=whole(RUNNING),
            answer=x,
            loss=real(0),
            grad_norm=real(0),
            history=xp.zeros((plan.entries, metrics.COLUMN + (plan.metric is not None)), x.dtype),
            best=None if plan.metric is None else x,
        )

    def first_look(self, carry: Carry, resumed: bool = False) -> Run:
        """Evaluates the start or a stored carry. Nothing that can be evaluated is trusted."""
        evaluate = functools.partial(self.backend.first_point, carry.state)
        best = evaluate(carry.answer) if resumed and self.rule.checks else None
        point = evaluate(carry.params)
        return self._look(carry, point, best or point, carry.grad_norm)

    def advance(
        self, run: Run, until: Count, key: Array | None = None, *, checks: bool = True
    ) -> Run:
        """Runs until so many loops have opened, or the run stops.

        Args:
          run: where it stands.
          until: the count of `Carry.loops_opened` to stop at.
          key: the carry's own. The lanes of a sweep pass it apart, to share their minibatches.
          checks: whether the stopping rule's checks are made here. If not, all lanes return as soon
            as one of them is due, so that the host can make it.
        """
        key = run.carry.key if key is None else key

        def once(number: Count, run: Run) -> Run:
            if checks and self.rule.checks:
                run = control.when(run.due, self.rule.check, run)
            return control.when(
                run.running, lambda run: self._outer_loop(run, key, number), run, mask_all=True
            )

        def more(run: Run) -> Array:
            return run.running | run.due if checks else run.running & ~control.highest(run.due)

        first = control.highest(run.carry.loops_opened)
        return control.repeat(more, once, run, start=first, stop=until, mask_all=True)

    def _outer_loop(self, run: Run, key: Array, number: Count) -> Run:
        backend = self.backend
        run = self.rule.before_loop(backend, run)
        carry, before = run.carry, backend.loop(run.carry.state)
        mean = _next_mean(carry, before) if self.plan.average else None
        snapshots = before.uses_snapshots.astype(carry.passes.dtype)
        ended = backend.run_loop(carry.state, run.point, run.review, key, number)
        probing = backend.loop(ended.state).probing if backend.probes else np.False_
        carry = carry._replace(
            params=ended.params,
            state=ended.state,
            mean=mean,
            loops_opened=carry.loops_opened + 1,
            outer=carry.outer + (~probing).astype(np.int32),
            passes=carry.passes + (snapshots + ended.passes),
            max_norm=ended.max_norm,
        )
        point = ended.point or backend.evaluate(ended.params)
        return self._look(carry, point, run.best, run.residual)

    def _look(self, carry: Carry, point: Point, best: Point, residual: Array) -> Run:
        """Has the candidate reviewed, and records it. A probe is not recorded."""
        backend, plan = self.backend, self.plan
        loop, review = backend.loop(carry.state), backend.review(carry.state, point)
        shown, seen = point, review.verdict
        if plan.average:
            shown = backend.evaluate(_next_mean(carry, loop))
            seen = backend.review(carry.state, shown).verdict
        reported = backend.reported_norm(shown, seen.residual)

        def record(run: Run) -> Run:
            run = stopping.record(self.rule, plan, run, loop, shown, seen, reported)
            return run._replace(carry=metrics.entered(plan, run.carry))

        due, findings = namespace(point.params).array(False), self.rule.no_findings(point.params)
        run = Run(carry, point, review, best, residual, due, findings)
        return control.when(~loop.probing if backend.probes else True, record, run)
