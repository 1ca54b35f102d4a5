"""L-BFGS with a Wolfe line search, whose first matrix is as good as the rows make worthwhile.

On many rows that is a loop of preconditioned SVRG, for as long as such loops pay. Otherwise it is
at first the identity, and then a structured preconditioner or a Hessian, when progress is slow.
Outer loop k takes up to k steps. Vectors are the parameters, flattened.
Under `solve` all of this runs on the host, and only the kernels are compiled.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature import hessians, proximal_newton, structured
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.default import acceptance, line_search, pairs, spending
from optax_vr._solver.default.acceptance import Record
from optax_vr._solver.default.pairs import Pairs
from optax_vr._solver.default.spending import FAST, Progress
from optax_vr._solver.default.state import QuasiNewtonState, afresh, can_loop
from optax_vr._solver.default.svrg import inner_loop
from optax_vr._solver.default.svrg.looping import after_loop, evaluated, loops_at_once, with_phase
from optax_vr._solver.offers import SolverSetup
from optax_vr._solver.utils import algebra
from optax_vr._src.parts.loops import new_loop
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner.backend import accepting
from optax_vr._src.utils import arrays, control, random
from optax_vr._src.utils.arrays import divide, dot, namespace, where
from optax_vr._src.utils.types import Array, Linear, Point, Scalar

# Pairs: the most and the fewest; and the most entries in all of S, between those.
MEMORY, LEAST_MEMORY, PAIR_ENTRIES = 30, 4, 2**20
# A loop has at most so many steps; and at first only as many as take so many nanoseconds.
LONGEST, LOOP_TIME = 32, 2e8
MOST_REACH = 1e3  # Momentum makes an inner loop's effective step at most so many times its step.


class Step(NamedTuple):
    move: Array
    rise: Scalar | None  # of the penalty along it
    passes: Scalar = 0.0


# With what is left, whether to go on, and the steps taken.
_Carry = tuple[QuasiNewtonState, Array, Array, Array]


def smooth_step(kept: Pairs, first_matrix: Linear, scale: Array, grad: Array) -> Array:
    weights, rest = pairs.first_half(kept, grad)
    return pairs.second_half(kept, weights, -scale * first_matrix(rest))


def _proximal_step(prox: Proximal, kept: Pairs, basis: Array, x: Array, grad: Array) -> Step:
    """To the minimum of the quadratic model together with the constraint or penalty."""
    move = proximal_newton.minimiser(prox, *pairs.factors(kept, basis), x, grad)
    return Step(move, prox.rise(x, x + move))


def _first_scale(state: QuasiNewtonState) -> Array:
    """1 for a measured matrix. Before there is one, a first step would use up the whole loss."""
    size, loss = algebra.lengths(state.progress.point.grad), state.record.magnitude
    guess = divide(where(loss > 0, divide(loss, size), 1), size, 1.0)
    unmeasured = state.spent.hessians + state.spent.sketches == 0
    return where(unmeasured & (guess > 0) & (guess < np.inf), guess, 1)


def _sketched(state: QuasiNewtonState, kernels: Kernels) -> QuasiNewtonState:
    """It leaves much out, so the pairs stay worth having."""
    assert state.structured is not None
    key, count = random.fold(state.key, ~state.spent.sketches), state.spent.sketches + 1
    found, magnitude, passes = structured.measure(
        kernels, state.progress.point, state.structured, key
    )
    record = state.record._replace(magnitude=magnitude)
    state = state._replace(structured=found, record=record, passes=state.passes + passes)
    return afresh(state, sketches=count)


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    """A linear model overrides `first_matrices`, `due`, `measured`, `direction` and `descend`."""

    name = "quasi_newton"

    def first_matrices(
        self, x: Array, setup: SolverSetup
    ) -> tuple[Preconditioner | None, Preconditioner | None]:
        """The state's `preconditioner` and `structured`."""
        xp, sizes = namespace(x), setup.sizes
        assert sizes is not None
        dense = (
            None if sizes.wide else Preconditioner(xp.ones_like(x), xp.eye(len(x), dtype=x.dtype))
        )
        wanted = not setup.constrained and spending.has_structure(sizes)
        return dense, structured.identity(x, sizes) if wanted else None

    def init(self, params: Array, setup: SolverSetup) -> QuasiNewtonState:
        xp, (dense, other) = namespace(params), self.first_matrices(params, setup)
        zeros = lambda *shape, dtype=params.dtype: xp.zeros(shape, dtype)[()]
        point = Point(zeros(params.size), zeros(), zeros(params.size))
        kept = pairs.new_pairs(params, min(max(PAIR_ENTRIES // params.size, LEAST_MEMORY), MEMORY))
        return QuasiNewtonState(
            loop=new_loop(params, 1),
            snapshot=zeros(params.size),
            full_grad=zeros(params.size),
            record=acceptance.new_record(params, setup),
            base=zeros(),
            gained=zeros(),
            progress=Progress(
                *point, kept, zeros(), zeros(), zeros(), zeros() + FAST, zeros(), zeros() + np.inf
            ),
            step_sizes=zeros(params.size if dense else 1),
            preconditioner=dense,
            damping=dense and hessians.new_damping(params),
            structured=other,
            spent=spending.nothing(params),
            settled=zeros(dtype=np.int32),
            key=xp.asarray(setup.key),
            passes=zeros(),
            verdict=accepting(zeros(), zeros()),
        )

    def due(self, state: QuasiNewtonState, kernels: Kernels, left: Array) -> Array:
        return spending.hessian_is_due(state.progress, state.spent, left, kernels.sizes)

    def measured(self, state: QuasiNewtonState, kernels: Kernels, key: Array) -> QuasiNewtonState:
        assert state.preconditioner is not None and state.damping is not None
        basis, count, now = state.preconditioner.basis, state.spent.hessians, state.progress
        scale = where(now.scale > 0, now.scale, _first_scale(state))
        scale = scale if state.structured is None else scale * state.structured.diagonal
        basis = where(count == 0, basis * namespace(basis).sqrt(scale).reshape(1, -1), basis)
        found = hessians.measure(kernels, now.point, basis, state.damping, key, count)
        return state._replace(
            preconditioner=state.preconditioner._replace(basis=found.basis),
            damping=found.damping,
            step_sizes=divide(1, found.damping.units**2),
            record=state.record._replace(magnitude=found.magnitude),
            progress=now._replace(pairs=pairs.forgotten(now.pairs, True)),
            passes=state.passes + found.passes,
        )

    def direction(self, state: QuasiNewtonState, kernels: Kernels, scale: Array) -> Step:
        (x, _, grad), kept = state.progress.point, state.progress.pairs

        def precondition(slope: Array) -> Array:
            return state.of_first_matrix(lambda matrix: matrix(slope))

        def by_inner_loop(_: Step) -> Step:
            key = random.fold(random.fold(state.key, 2**30), state.spent.inner_loops)
            weights, rest = pairs.first_half(kept, grad)
            move, passes = inner_loop.newton_step(
                kernels,
                x,
                rest,
                precondition,
                magnitude=state.record.magnitude,
                reach=scale,
                key=key,
            )
            return Step(pairs.second_half(kept, weights, move), None, 0 * scale + passes)

        if not kernels.constrained:
            plain = Step(smooth_step(kept, precondition, scale, grad), None, 0 * scale)
            return control.when(can_loop(kernels) and state.spent.in_loops, by_inner_loop, plain)
        assert state.preconditioner is not None
        basis = state.preconditioner.basis * namespace(scale).sqrt(scale)
        return kernels.proximal(_proximal_step, kept, basis, x, grad)

    def run(
        self, state: QuasiNewtonState, point: Point, notes: Record, kernels: Kernels
    ) -> QuasiNewtonState:
        """One outer loop from a reviewed point. It ends at `state.progress.point`."""
        accepted, now = state.verdict.accepted, state.progress
        base = where(accepted, point.value.astype(state.base.dtype), state.base)
        stale, undone = ~accepted | notes.retreating, ~accepted & ~notes.retreating
        factor, state = acceptance.retreat(acceptance.accept(state, point, notes), True)
        now = now.at(Point(state.snapshot, base, state.full_grad))._replace(
            pairs=pairs.forgotten(now.pairs, stale),
            scale=where(stale, 0, now.scale),
        )
        loop, none = state.loop.restart(1), namespace(base).zeros_like(base)
        state = state._replace(loop=loop, base=base, progress=now, passes=none)

        def shrink(state: QuasiNewtonState) -> QuasiNewtonState:
            x = factor * state.snapshot
            if kernels.constrained:
                x = kernels.proximal(acceptance.shrunk, state.snapshot, factor)
            progress = state.progress.at(evaluated(state, kernels, x))
            return state._replace(loop=loop.advance(), progress=progress, passes=none + 1)

        state = control.when(factor < 1, shrink, state)
        return control.when(factor == 1, lambda x: self.descend(x, kernels, undone), state)

    def _improved(
        self, state: QuasiNewtonState, kernels: Kernels, left: Array, undone: Array
    ) -> QuasiNewtonState:
        """With a better first matrix, if that pays or the last loop was undone."""

        def measure(old: QuasiNewtonState) -> QuasiNewtonState:
            new = self.measured(old, kernels, random.fold(old.key, old.spent.hessians))
            return afresh(new, hessians=old.spent.hessians + 1)

        if can_loop(kernels):
            state = with_phase(state, kernels, left, undone)
        unmeasured = state.spent.hessians + state.spent.sketches == 0
        needed = can_loop(kernels) and state.spent.in_loops & unmeasured
        if state.structured is not None:
            due = spending.sketch_is_due(state.progress, state.spent, left)
            due |= needed | (undone & kernels.sizes.wide)
            if can_loop(kernels) and not kernels.sizes.for_preconditioner.ample:
                # The first loop changes the curvature most, and the snapshot holds a new sketch.
                due |= state.spent.in_loops & (state.spent.inner_loops == 1)
            state, needed = control.when(due, lambda old: _sketched(old, kernels), state), False
        if state.preconditioner is None:
            return state
        return control.when(self.due(state, kernels, left) | undone | needed, measure, state)

    def descend(self, state: QuasiNewtonState, kernels: Kernels, undone: Array) -> QuasiNewtonState:
        xp, number = namespace(state.base), state.loop.outer
        brief = min(int(LOOP_TIME / kernels.sizes.step_time), LONGEST)
        most = xp.minimum(xp.minimum(number, LONGEST), xp.maximum(brief, 1 + number // 4))

        if can_loop(kernels):  # After an inner loop, a check costs little.
            most = where(
                state.spent.in_loops | loops_at_once(state, kernels), 1 + number // 16, most
            )

        def step(i: Array, carry: _Carry) -> _Carry:
            state = self._improved(carry[0], kernels, carry[1], undone & (i == 0))
            state, going = self._step(state, kernels, i == 0)
            left = state.left(kernels)
            # A run that goes on after it has settled has been told that more is left.
            wanted = (left > 0) | (i + 1 < state.settled)
            return state, left, going & (i + 1 < most) & wanted, carry[3] + 1

        first = (state, state.left(kernels), xp.array(True), xp.zeros((), np.int32))
        state, left, _, steps = control.repeat(lambda carry: carry[2], step, first)
        scale = state.progress.scale
        return state._replace(
            loop=state.loop._replace(step=steps, length=steps, step_size=scale),
            step_sizes=where(state.spent.hessians > 0, state.step_sizes, scale),
            settled=where(left > 0, 0, state.settled + 1),
        )

    def _step(
        self, state: QuasiNewtonState, kernels: Kernels, first: Array
    ) -> tuple[QuasiNewtonState, Array]:
        """With it comes whether to go on. A step that failed is kept only as a loop's first."""
        old, xp = state.progress, namespace(state.base)
        scale = control.when(old.scale == 0, lambda _: _first_scale(state), old.scale)
        (move, rise, passes), (x, _, grad) = self.direction(state, kernels, scale), old.point
        looping = can_loop(kernels) and state.spent.in_loops

        def evaluate(multiple: Array) -> Point:
            at = x + multiple * move
            inside = at if rise is None else kernels.proximal(acceptance.kept_inside, at)
            return evaluated(state, kernels, inside)

        found = line_search.search(
            evaluate, old.point, move, (old.scale > 0) | looping, state.record.rounding, rise
        )
        s, y = found.point.params - x, found.point.grad - grad
        bend, descent = dot(s, y), -dot(s, grad)
        gain = descent - bend / 2 - (0 if rise is None else found.multiple * rise)
        level = xp.log(abs(gain) + np.finfo(gain.dtype).tiny)
        fall = xp.minimum(xp.maximum(old.level - level, -FAST), 2 * FAST)
        # A step that was far too short shows that the matrix is far off, whatever it gained.
        misjudged = (old.scale > 0) & (found.multiple > line_search.REACH)
        fall = where(misjudged, 0, (old.fall + fall) / 2)
        rescaled = divide(bend, state.of_first_matrix(lambda matrix: matrix.squared_norm(y)))
        # An inner loop that fell short gets more momentum, with which its reach grows as a root.
        best = found.multiple * divide(descent, bend, 1.0)  # the multiple that would have been best
        rescaled = where(looping, xp.clip(scale * best**2, 1, MOST_REACH), rescaled)
        usable = found.fell & (rescaled > 0) & (rescaled < np.inf)
        new = Progress(
            *control.select(found.fell | first, found.point, old.point),
            pairs=pairs.remembered(old.pairs, s, y, usable),
            scale=where(usable, rescaled, old.scale),
            level=where(found.fell, level, old.level),
            first_level=where(old.waited > 0, old.first_level, level),
            fall=where(found.fell & (old.waited > 0), fall, old.fall),
            waited=old.waited + 1,
            remaining=old.remaining,
        )
        state = state._replace(
            progress=new,
            gained=state.gained + where(found.fell, arrays.finite(gain), 0),
            passes=state.passes + found.trials + passes,
        )
        state = control.when(looping, functools.partial(after_loop, kernels, grad), state)
        real = (gain > state.record.rounding) | (level < old.level)
        return state, found.fell & real
