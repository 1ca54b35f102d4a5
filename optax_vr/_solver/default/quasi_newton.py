"""L-BFGS with a Wolfe line search, whose first matrix gets better when progress is slow.

That is at first the identity; then a structured preconditioner or a Hessian; and for a wide model
at last an inner loop. Outer loop k takes up to k steps. Vectors are the parameters, flattened.
Under `solve` all of this runs on the host, and only the kernels are compiled.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature import hessians, proximal_newton, structured
from optax_vr._solver.curvature.hessians import Damping
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.default import acceptance, inner_loop, line_search, pairs, spending
from optax_vr._solver.default.acceptance import Record
from optax_vr._solver.default.pairs import Pairs
from optax_vr._solver.default.spending import FAST, GIVEN_UP, LOOPING, Progress, Spent
from optax_vr._solver.offers import SolverSetup
from optax_vr._solver.utils import algebra
from optax_vr._src.parts.loops import Loop, new_loop
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner.backend import Verdict, accepting
from optax_vr._src.utils import arrays, control, random
from optax_vr._src.utils.arrays import divide, dot, namespace, where
from optax_vr._src.utils.types import Array, Linear, Point, Scalar

# Pairs: the most and the fewest; and the most entries in all of S, between those.
MEMORY, LEAST_MEMORY, PAIR_ENTRIES = 30, 4, 2**20
# A loop has at most so many steps; and at first only as many as take so many nanoseconds.
LONGEST, LOOP_TIME = 32, 2e8


class QuasiNewtonState(NamedTuple):
    loop: Loop
    snapshot: Array  # the best point so far
    full_grad: Array
    record: Record
    base: Array  # the loss at the snapshot, without any penalty
    gained: Array  # by all steps so far
    progress: Progress
    step_sizes: Array  # about the inverse of the Hessian's diagonal
    preconditioner: Preconditioner | None  # from the Hessian; None for a wide model
    damping: Damping | None
    structured: Preconditioner | None  # which serves until there is a Hessian
    spent: Spent
    settled: Array  # loops in a row that ended with no more than the aim left to gain
    key: Array
    passes: Array  # spent in the last loop
    verdict: Verdict  # on the point that was offered last

    @property
    def anchor(self) -> Point:
        return Point(self.snapshot, None, self.full_grad)

    def left(self, kernels: Kernels) -> Array:
        return spending.left(self.progress, self.record, self.gained, kernels.sizes)

    def of_first_matrix(self, function: Callable[[Preconditioner], Array]) -> Array:
        dense, other = self.preconditioner, self.structured
        if dense is None or other is None:
            return function(dense or other)  # type: ignore[arg-type]
        return control.when(self.spent.hessians > 0, lambda _: function(dense), function(other))


class Step(NamedTuple):
    move: Array
    rise: Scalar | None  # of the penalty along it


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


def _afresh(state: QuasiNewtonState, **spent: Array) -> QuasiNewtonState:
    """With a new first matrix."""
    zero = 0 * state.progress.waited
    progress = state.progress._replace(waited=zero, scale=zero)
    return state._replace(progress=progress, spent=state.spent._replace(**spent))


def _sketched(state: QuasiNewtonState, kernels: Kernels) -> QuasiNewtonState:
    """It leaves much out, so the pairs stay worth having."""
    assert state.structured is not None
    key, count = random.fold(state.key, ~state.spent.sketches), state.spent.sketches + 1
    found, magnitude, passes = structured.measure(
        kernels, state.progress.point, state.structured, key
    )
    record = state.record._replace(magnitude=magnitude)
    state = state._replace(structured=found, record=record, passes=state.passes + passes)
    return _afresh(state, sketches=count)


def _loops(kernels: Kernels) -> bool:
    return kernels.sizes.wide and not kernels.convex and inner_loop.steps(kernels.sizes) > 0


def _inner_loop(state: QuasiNewtonState, kernels: Kernels, slope: Array) -> Array:
    key = random.fold(random.fold(state.key, 2**30), state.spent.inner_loops)
    given = (state.progress.point.params, slope, state.structured, key)
    return -kernels.on_minibatches(inner_loop.newton_step, *given)


def _counted(state: QuasiNewtonState, kernels: Kernels) -> QuasiNewtonState:
    passes = state.passes + (1 + inner_loop.POWER_STEPS / inner_loop.steps(kernels.sizes))
    spent = state.spent._replace(inner_loops=state.spent.inner_loops + 1)
    return state._replace(passes=passes, spent=spent)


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
            progress=Progress(*point, kept, zeros(), zeros(), zeros(), zeros() + FAST, zeros()),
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

        def first_matrix(slope: Array) -> Array:
            found = state.of_first_matrix(lambda matrix: matrix(slope))
            looping = _loops(kernels) and state.spent.looping == LOOPING
            return control.when(looping, lambda _: _inner_loop(state, kernels, slope), found)

        if not kernels.constrained:
            return Step(smooth_step(kept, first_matrix, scale, grad), None)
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
            progress = state.progress.at(kernels.evaluate(x))
            return state._replace(loop=loop.advance(), progress=progress, passes=none + 1)

        state = control.when(factor < 1, shrink, state)
        return control.when(factor == 1, lambda x: self.descend(x, kernels, undone), state)

    def _improved(
        self, state: QuasiNewtonState, kernels: Kernels, left: Array, undone: Array
    ) -> QuasiNewtonState:
        """With a better first matrix, if that pays or the last loop was undone."""

        def measure(old: QuasiNewtonState) -> QuasiNewtonState:
            new = self.measured(old, kernels, random.fold(old.key, old.spent.hessians))
            return _afresh(new, hessians=old.spent.hessians + 1)

        if state.structured is not None:
            due = spending.sketch_is_due(state.progress, state.spent, left)
            due |= undone & kernels.sizes.wide
            state = control.when(due, lambda old: _sketched(old, kernels), state)
        if state.preconditioner is not None:
            return control.when(self.due(state, kernels, left) | undone, measure, state)
        if not _loops(kernels):
            return state
        spent = state.spent
        looping = spending.looping(state.progress, spent, left, kernels.sizes)
        looping = where(undone & (looping == LOOPING), np.int32(GIVEN_UP), looping)
        switch = lambda old: _afresh(old, looping=looping, fall=old.progress.mean_fall)
        return control.when(looping != spent.looping, switch, state)

    def descend(self, state: QuasiNewtonState, kernels: Kernels, undone: Array) -> QuasiNewtonState:
        xp, number = namespace(state.base), state.loop.outer
        brief = min(int(LOOP_TIME / kernels.sizes.step_time), LONGEST)
        most = xp.minimum(xp.minimum(number, LONGEST), xp.maximum(brief, 1 + number // 4))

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
        (move, rise), (x, _, grad) = self.direction(state, kernels, scale), old.point

        def evaluate(multiple: Array) -> Point:
            at = x + multiple * move
            return kernels.evaluate(
                at if rise is None else kernels.proximal(acceptance.kept_inside, at)
            )

        found = line_search.search(
            evaluate, old.point, move, old.scale > 0, state.record.rounding, rise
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
        looping = _loops(kernels) and state.spent.looping == LOOPING
        best = found.multiple * divide(descent, bend, 1.0)  # of that step
        rescaled = control.when(
            looping, lambda _: xp.maximum(scale * abs(best) ** 0.5, 0.3), rescaled
        )
        usable = found.fell & (rescaled > 0) & (rescaled < np.inf)
        new = Progress(
            *control.select(found.fell | first, found.point, old.point),
            pairs=pairs.remembered(old.pairs, s, y, usable),
            scale=where(usable, rescaled, old.scale),
            level=where(found.fell, level, old.level),
            first_level=where(old.waited > 0, old.first_level, level),
            fall=where(found.fell & (old.waited > 0), fall, old.fall),
            waited=old.waited + 1,
        )
        state = state._replace(
            progress=new,
            gained=state.gained + where(found.fell, arrays.finite(gain), 0),
            passes=state.passes + found.trials,
        )
        state = control.when(looping, lambda x: _counted(x, kernels), state)
        real = (gain > state.record.rounding) | (level < old.level)
        return state, found.fell & real
