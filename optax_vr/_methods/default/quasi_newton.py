"""L-BFGS with a Wolfe line search, whose first matrix is a measured Hessian once progress is slow.

There is no inner loop: each outer loop is one step. Vectors are the parameters, flattened. Under
`solve` all of this runs on the host, and only the kernels are compiled.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from optax_vr._core import arrays, control, random
from optax_vr._core.arrays import divide, namespace, where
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

# Products with many directions at once take this many times less, each, than a gradient does.
PRODUCT_SPEED = 8
# The steps that the sketch and the algebra of a measurement take in time.
SKETCH_STEPS = 2
# With a new Hessian, each step gains about this share of what the one before did.
FAST = 0.03


class QuasiNewtonState(NamedTuple):
    loop: Loop
    snapshot: Array  # the best point so far
    full_grad: Array
    record: Record
    pairs: Pairs
    step_sizes: Array  # about the inverse of the Hessian's diagonal
    preconditioner: Preconditioner
    damping: Damping
    measurements: Array  # of the Hessian, so far
    waited: Array  # loops since the last
    key: Array
    passes: Array  # spent in the last loop
    base: Array  # the loss at the snapshot, without any penalty
    candidate: Point  # where the last loop ended


class Step(NamedTuple):
    move: Array
    rise: Scalar | None  # of the penalty along it


def saves(record: Record, cost: Scalar) -> Array:
    """Whether the gains would reach the loss's rounding sooner if `cost` steps made them fast."""
    xp = namespace(record.gain)
    left = xp.log(xp.maximum(divide(record.gain, record.eps * record.magnitude / 100, np.inf), 1))
    return left >= (left / -math.log(FAST) + cost) * -xp.log(record.rate)


def smooth_step(state: QuasiNewtonState, scale: Array, grad: Array, free: Array | None) -> Array:
    weights, rest = pairs.first_half(state.pairs, grad, free)
    return pairs.second_half(state.pairs, weights, -scale * state.preconditioner(rest), free)


def _proximal_step(prox: Proximal, state: QuasiNewtonState, scale: Array) -> Step:
    """To the minimum of the quadratic model together with the constraint or penalty."""
    x, xp, basis = state.snapshot, namespace(state.snapshot), state.preconditioner.basis
    assert basis is not None
    basis = basis * xp.sqrt(scale)
    root = arrays.solve(basis, xp.eye(len(basis), dtype=basis.dtype))
    factors = pairs.updated_factors(state.pairs, basis, root)
    move = proximal_newton.minimiser(prox, *factors, x, state.full_grad)
    return Step(move, prox.rise(x, x + move))


@dataclasses.dataclass(frozen=True)
class QuasiNewton(Method[QuasiNewtonState]):
    """A linear model overrides `first_preconditioner`, `due`, `measured` and `direction`."""

    memory: int = pairs.MEMORY

    name = "quasi_newton"
    takes_steps = False

    def first_preconditioner(self, x: Array) -> Preconditioner:
        return Preconditioner(namespace(x).ones_like(x), namespace(x).eye(len(x), dtype=x.dtype))

    def init(self, params: Array, setup: Setup | None) -> QuasiNewtonState:
        xp = namespace(params)
        zeros = lambda *shape, dtype=params.dtype: xp.zeros(shape, dtype)
        return QuasiNewtonState(
            loop=new_loop("auto_svrg", params, 1),
            snapshot=zeros(params.size),
            full_grad=zeros(params.size),
            record=acceptance.new_record(params, setup),
            pairs=pairs.new_pairs(params, self.memory),
            step_sizes=zeros(params.size),
            preconditioner=self.first_preconditioner(params),
            damping=hessians.new_damping(params),
            measurements=zeros(dtype=np.int32),
            waited=zeros(dtype=np.int32),
            key=xp.asarray(initial_key(None, setup)),
            passes=zeros(),
            base=zeros(),
            candidate=Point(zeros(params.size), zeros(), zeros(params.size)),
        )

    def review(self, state: QuasiNewtonState, point: Point, prox: Proximal | None) -> Review:
        return acceptance.review(prox, state, point)

    def passes(self, state: QuasiNewtonState) -> Scalar:
        return state.passes

    def due(self, state: QuasiNewtonState, kernels: Kernels) -> Array:
        """Whether a new Hessian will save more steps than it takes in time.

        Far from the answer it soon goes stale. So each also waits for about as long as it takes,
        but at most the root of the size, since a larger one saves more steps.
        """
        record, xp, sizes = state.record, namespace(state.snapshot), kernels.sizes
        share = hessians.share(sizes, state.measurements.astype(record.rate.dtype))
        cost = SKETCH_STEPS + sizes.parameters * share / PRODUCT_SPEED
        waited = state.waited >= xp.minimum(cost, 2 + math.isqrt(sizes.parameters))
        return ~state.loop.verdict.accepted | (waited & saves(record, cost))

    def measured(self, state: QuasiNewtonState, kernels: Kernels, at: Point) -> QuasiNewtonState:
        basis, count = state.preconditioner.basis, state.measurements
        basis = where(count == 0, basis * namespace(basis).sqrt(self._scale(state)), basis)
        key = random.fold(state.key, state.loop.outer)
        found = hessians.measure(kernels, at, basis, state.damping, key, count)
        return state._replace(
            preconditioner=state.preconditioner._replace(basis=found.basis),
            damping=found.damping,
            step_sizes=divide(1, found.damping.units**2),
            record=state.record._replace(magnitude=found.magnitude),
            pairs=pairs.forgotten(state.pairs, True),
            passes=state.passes + found.passes,
        )

    def direction(self, state: QuasiNewtonState, kernels: Kernels, scale: Array) -> Step:
        if kernels.constrained:
            return kernels.proximal(_proximal_step, state, scale)
        return Step(smooth_step(state, scale, state.full_grad, None), None)

    def _scale(self, state: QuasiNewtonState) -> Array:
        """Of the first matrix: s . y / y . P y, from the newest pair.

        With no pair it is 1 for a Hessian. Before that, a first step would use up the whole loss.
        """
        size = arrays.lengths(state.full_grad)
        guess = divide(
            where(state.record.magnitude > 0, divide(state.record.magnitude, size), 1), size, 1.0
        )
        guess = where((state.measurements > 0) | ~(guess > 0) | ~(guess < np.inf), 1, guess)
        bend = state.preconditioner.squared_norm(state.pairs.y[state.pairs.newest])
        return where((state.pairs.held > 0) & (bend < np.inf), divide(1, bend, guess), guess)

    def open(
        self, state: QuasiNewtonState, point: Point, notes: Record, context: Context
    ) -> tuple[Array, QuasiNewtonState]:
        kernels, xp, accepted = (
            context.kernels,
            namespace(point.params),
            state.loop.verdict.accepted,
        )
        assert kernels is not None
        base = where(accepted, point.value.astype(state.base.dtype), state.base)
        state = acceptance.accept(state, point, notes, point.grad - state.full_grad, accepted)
        factor, state = acceptance.retreat(state, state.record.slow & (state.measurements == 0))
        loop = state.loop.restart(1).advance(0)
        state = state._replace(loop=loop, base=base, passes=xp.zeros_like(base))

        def shrink(state: QuasiNewtonState) -> QuasiNewtonState:
            x = factor * state.snapshot
            if kernels.constrained:
                x = kernels.proximal(acceptance.shrunk, state.snapshot, factor)
            return state._replace(candidate=kernels.evaluate(x), passes=state.passes + 1)

        state = control.when(factor < 1, shrink, state)
        state = control.when(factor == 1, lambda state: self._descend(state, kernels), state)
        return arrays.finite(state.candidate.params - point.params), state

    def _descend(self, state: QuasiNewtonState, kernels: Kernels) -> QuasiNewtonState:
        at, due = Point(state.snapshot, state.base, state.full_grad), self.due(state, kernels)
        state = control.when(due, lambda state: self.measured(state, kernels, at), state)
        state = state._replace(
            measurements=state.measurements + due.astype(np.int32),
            waited=where(due, 0, state.waited) + 1,
        )
        scale = self._scale(state)
        move, rise = self.direction(state, kernels, scale)

        def evaluate(multiple: Array) -> Point:
            x = at.params + multiple * move
            return kernels.evaluate(
                x if rise is None else kernels.proximal(acceptance.kept_inside, x)
            )

        level = where(state.pairs.held > 0, line_search.LOOSE, line_search.TIGHT * (0 * scale + 1))
        found = line_search.search(evaluate, at, move, level, state.record.rounding, rise)
        damped = lambda damping: damping.after_step(found.multiple)
        return state._replace(
            loop=state.loop._replace(step_size=scale * found.multiple),
            step_sizes=where(state.measurements > 0, state.step_sizes, scale),
            damping=control.when(due, damped, state.damping),
            passes=state.passes + found.trials.astype(scale.dtype),
            candidate=found.point,
        )
