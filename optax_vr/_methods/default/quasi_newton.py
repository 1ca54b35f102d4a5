"""L-BFGS with a Wolfe line search, whose first matrix is a measured Hessian once progress is slow.

Every step uses all rows. Where that is cheap, outer loop k takes up to k steps, and otherwise one.
Vectors are the parameters, flattened. Under `solve` all of this runs on the host, and only the
kernels are compiled.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from optax_vr._core import arrays, control, random
from optax_vr._core.arrays import divide, dot, namespace, where
from optax_vr._core.types import Array, Point, Scalar
from optax_vr._curvature import hessians, proximal_newton
from optax_vr._curvature.hessians import Damping
from optax_vr._curvature.kernels import Kernels
from optax_vr._curvature.preconditioner import Preconditioner
from optax_vr._methods.default import acceptance, line_search, pairs
from optax_vr._methods.default.acceptance import Record
from optax_vr._methods.default.pairs import Pairs
from optax_vr._methods.defaults import initial_key
from optax_vr._methods.method import Context, Loop, Method, Review, Setup, new_loop
from optax_vr._proximal.operators import Proximal

MEMORY = 30
# A loop has at most so many steps, over at most so many rows times parameters in all.
LONGEST, LOOP_WORK = 32, 2**24
# Products with many directions at once take this many times less, each, than a gradient does.
PRODUCT_SPEED = 4
# The steps that the sketch and the algebra of a measurement take in time.
SKETCH_STEPS = 4
# With a new Hessian, the logarithm of the gain falls by about this much at each step.
FAST = 3.0
# The gain that is aimed at is this share of the loss, or eps^1.5 / 10 if that is more.
AIM = 1e-17


class Progress(NamedTuple):
    """What changes at every step."""

    point: Point
    pairs: Pairs
    scale: Array  # of the first matrix: s . y / y . P y for the newest pair, or 0 if there is none
    level: Array  # the logarithm of the last step's gain
    fall: Array  # a running mean of how much that falls at a step
    waited: Array  # steps since the Hessian was measured


class QuasiNewtonState(NamedTuple):
    loop: Loop
    snapshot: Array  # the best point so far
    full_grad: Array
    record: Record
    base: Array  # the loss at the snapshot, without any penalty
    progress: Progress
    step_sizes: Array  # about the inverse of the Hessian's diagonal
    preconditioner: Preconditioner
    damping: Damping
    measurements: Array  # of the Hessian, so far
    settled: Array  # loops in a row that ended with no more than the aim left to gain
    key: Array
    passes: Array  # spent in the last loop


class Step(NamedTuple):
    move: Array
    rise: Scalar | None  # of the penalty along it


_Carry = tuple[QuasiNewtonState, Array, Array]  # with whether to go on, and the steps taken


def smooth_step(kept: Pairs, preconditioner: Preconditioner, scale: Array, grad: Array) -> Array:
    weights, rest = pairs.first_half(kept, grad)
    return pairs.second_half(kept, weights, -scale * preconditioner(rest))


def _proximal_step(prox: Proximal, kept: Pairs, basis: Array, x: Array, grad: Array) -> Step:
    """To the minimum of the quadratic model together with the constraint or penalty."""
    move = proximal_newton.minimiser(prox, *pairs.factors(kept, basis), x, grad)
    return Step(move, prox.rise(x, x + move))


def _first_scale(state: QuasiNewtonState) -> Array:
    """1 for a Hessian. Before there is one, a first step would use up the whole loss."""
    size, loss = arrays.lengths(state.progress.point.grad), state.record.magnitude
    guess = divide(where(loss > 0, divide(loss, size), 1), size, 1.0)
    return where((state.measurements == 0) & (guess > 0) & (guess < np.inf), guess, 1)


def _with_first_guess(progress: Progress) -> Progress:
    """A gradient whose entries differ by orders of magnitude foretells slow progress."""
    size = abs(progress.point.grad)
    even = 10 * divide(namespace(size).median(size), size.max(), 1.0)
    return progress._replace(fall=FAST * namespace(size).minimum(even, 1))


def _left(state: QuasiNewtonState) -> Array:
    """By how much the logarithm of the gain has yet to fall, after the next step."""
    xp, (_, _, _, level, fall, _), record = namespace(state.base), state.progress, state.record
    aim = xp.maximum(record.eps**1.5 / 10, AIM) * record.magnitude
    return level - fall - xp.log(aim + np.finfo(aim.dtype).tiny)


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method[QuasiNewtonState]):
    """A linear model overrides `first_preconditioner`, `due`, `measured` and `direction`."""

    memory: int = MEMORY

    name = "quasi_newton"
    takes_steps = False

    def first_preconditioner(self, x: Array) -> Preconditioner:
        return Preconditioner(namespace(x).ones_like(x), namespace(x).eye(len(x), dtype=x.dtype))

    def init(self, params: Array, setup: Setup | None) -> QuasiNewtonState:
        xp = namespace(params)
        zeros = lambda *shape, dtype=params.dtype: xp.zeros(shape, dtype)[()]
        point = Point(zeros(params.size), zeros(), zeros(params.size))
        kept = pairs.new_pairs(params, self.memory)
        return QuasiNewtonState(
            loop=new_loop("auto_svrg", params, 1),
            snapshot=zeros(params.size),
            full_grad=zeros(params.size),
            record=acceptance.new_record(params, setup),
            base=zeros(),
            progress=Progress(point, kept, zeros(), zeros(), zeros() + FAST, zeros()),
            step_sizes=zeros(params.size),
            preconditioner=self.first_preconditioner(params),
            damping=hessians.new_damping(params),
            measurements=zeros(dtype=np.int32),
            settled=zeros(dtype=np.int32),
            key=xp.asarray(initial_key(None, setup)),
            passes=zeros(),
        )

    def review(self, state: QuasiNewtonState, point: Point, prox: Proximal | None) -> Review:
        return acceptance.review(prox, state, point)

    def passes(self, state: QuasiNewtonState) -> Scalar:
        return state.passes

    def saves(self, state: QuasiNewtonState, cost: Scalar, wait: Scalar) -> Array:
        """Whether the aim is reached sooner with a Hessian that takes `cost` steps in time."""
        left, progress = namespace(state.base).maximum(_left(state), 2 * FAST), state.progress
        return (progress.waited >= wait) & (left > (left / FAST + cost) * progress.fall)

    def due(self, state: QuasiNewtonState, kernels: Kernels) -> Array:
        """Far from the answer a Hessian soon goes stale. So each waits for as long as it takes,
        but at most the root of the size, since a larger one saves more steps.
        """
        sizes, xp = kernels.sizes, namespace(state.base)
        share = hessians.share(sizes, state.measurements.astype(state.base.dtype))
        cost = SKETCH_STEPS + sizes.parameters * share / PRODUCT_SPEED
        wait = xp.minimum(cost, 2 + math.isqrt(sizes.parameters))
        first = state.measurements == 0  # that one must be compiled too, and undoes any units
        return self.saves(state, where(first, 3 * cost, cost), where(first, wait / 4, wait))

    def measured(self, state: QuasiNewtonState, kernels: Kernels, key: Array) -> QuasiNewtonState:
        basis, count, now = state.preconditioner.basis, state.measurements, state.progress
        scale = where(now.scale > 0, now.scale, _first_scale(state))
        basis = where(count == 0, basis * namespace(basis).sqrt(scale), basis)
        found = hessians.measure(kernels, now.point, basis, state.damping, key, count)
        return state._replace(
            preconditioner=state.preconditioner._replace(basis=found.basis),
            damping=found.damping,
            step_sizes=divide(1, found.damping.units**2),
            record=state.record._replace(magnitude=found.magnitude),
            progress=now._replace(pairs=pairs.forgotten(now.pairs, True), scale=0 * scale),
            passes=state.passes + found.passes,
        )

    def direction(self, state: QuasiNewtonState, kernels: Kernels, scale: Array) -> Step:
        (x, _, grad), kept = state.progress.point, state.progress.pairs
        if not kernels.constrained:
            return Step(smooth_step(kept, state.preconditioner, scale, grad), None)
        basis = state.preconditioner.basis * namespace(scale).sqrt(scale)
        return kernels.proximal(_proximal_step, kept, basis, x, grad)

    def open(
        self, state: QuasiNewtonState, point: Point, notes: Record, context: Context
    ) -> tuple[Array, QuasiNewtonState]:
        kernels, accepted, now = context.kernels, state.loop.verdict.accepted, state.progress
        assert kernels is not None
        base = where(accepted, point.value.astype(state.base.dtype), state.base)
        stale, undone = ~accepted | notes.retreating, ~accepted & ~notes.retreating
        factor, state = acceptance.retreat(acceptance.accept(state, point, notes), True)
        now = now._replace(
            point=Point(state.snapshot, base, state.full_grad),
            pairs=pairs.forgotten(now.pairs, stale),
            scale=where(stale, 0, now.scale),
        )
        now = control.when(state.loop.outer == 1, _with_first_guess, now)
        loop, none = state.loop.restart(1), namespace(base).zeros_like(base)
        state = state._replace(loop=loop, base=base, progress=now, passes=none)

        def shrink(state: QuasiNewtonState) -> QuasiNewtonState:
            x = factor * state.snapshot
            if kernels.constrained:
                x = kernels.proximal(acceptance.shrunk, state.snapshot, factor)
            progress = state.progress._replace(point=kernels.evaluate(x))
            return state._replace(loop=loop.advance(0), progress=progress, passes=none + 1)

        state = control.when(factor < 1, shrink, state)
        state = control.when(factor == 1, lambda x: self._descend(x, kernels, undone), state)
        return arrays.finite(state.progress.point.params - point.params), state

    def _descend(
        self, state: QuasiNewtonState, kernels: Kernels, undone: Array
    ) -> QuasiNewtonState:
        xp, (rows, size, *_) = namespace(state.base), kernels.sizes
        most = xp.minimum(state.loop.outer, min(max(LOOP_WORK // (rows * size), 1), LONGEST))

        def measure(state: QuasiNewtonState) -> QuasiNewtonState:
            state = self.measured(state, kernels, random.fold(state.key, state.measurements))
            progress = state.progress._replace(waited=0 * state.progress.waited)
            return state._replace(measurements=state.measurements + 1, progress=progress)

        def step(i: Array, carry: _Carry) -> _Carry:
            due = self.due(carry[0], kernels) | (undone & (i == 0))
            state, going = self._step(control.when(due, measure, carry[0]), kernels, i == 0)
            return state, going & (i + 1 < most) & (_left(state) > 0), carry[2] + 1

        first = (state, xp.array(True), xp.zeros((), np.int32))
        state, _, steps = control.repeat(lambda carry: carry[1], step, first)
        scale = state.progress.scale
        return state._replace(
            loop=state.loop._replace(step=steps, length=steps, step_size=scale),
            step_sizes=where(state.measurements > 0, state.step_sizes, scale),
            settled=where(_left(state) > 0, 0, state.settled + 1),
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
        bend = dot(s, y)
        gain = -dot(s, grad) - bend / 2 - (0 if rise is None else found.multiple * rise)
        level = xp.log(abs(gain) + np.finfo(gain.dtype).tiny)
        fall = xp.minimum(xp.maximum(old.level - level, -FAST), 2 * FAST)
        # A step that was far too short shows that the matrix is far off, whatever it gained.
        misjudged = (old.scale > 0) & (found.multiple > line_search.REACH)
        fall = where(misjudged, 0, (old.fall + fall) / 2)
        rescaled = divide(bend, state.preconditioner.squared_norm(y))
        usable = found.fell & (rescaled > 0) & (rescaled < np.inf)
        new = Progress(
            point=control.select(found.fell | first, found.point, old.point),
            pairs=pairs.remembered(old.pairs, s, y, usable),
            scale=where(usable, rescaled, old.scale),
            level=where(found.fell, level, old.level),
            fall=where(found.fell & (old.waited > 0), fall, old.fall),
            waited=old.waited + 1,
        )
        measured = (old.waited == 0) & (state.measurements > 0)
        damping = control.when(measured, lambda x: x.after_step(found.multiple), state.damping)
        passes = state.passes + found.trials
        real = (gain > state.record.rounding) | (level < old.level)
        return state._replace(progress=new, damping=damping, passes=passes), found.fell & real
