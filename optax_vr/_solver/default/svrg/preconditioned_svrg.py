"""Accelerated SVRG in a measured preconditioner, between the two halves of an L-BFGS step.

Vectors are the parameters, flattened. The state is large, so all of this runs under a trace.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._solver.curvature import diagonals, hessians, structured
from optax_vr._solver.curvature.hessians import Damping
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.curvature.sizes import WIDEST
from optax_vr._solver.default import acceptance, pairs
from optax_vr._solver.default.acceptance import Record
from optax_vr._solver.default.context import Context
from optax_vr._solver.default.pairs import Pairs
from optax_vr._solver.default.svrg import momentum
from optax_vr._solver.default.svrg.momentum import Descent, Limits
from optax_vr._solver.kernels.traced import TracedKernels
from optax_vr._solver.offers import SolverSetup
from optax_vr._src.parts.loops import Loop, new_loop
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner.backend import Verdict, accepting
from optax_vr._src.utils import control, derivatives, random
from optax_vr._src.utils.arrays import divide, dot, finite, norm
from optax_vr._src.utils.types import Array, Count, Linear, Point

NAME = "preconditioned_svrg"

# The trust recovers more slowly than it is cut, so a step that fails half the time shrinks.
TRUST_GROWTH, TRUST_CUT = 2.0, 3.0
# A loop that went this many times too far, or overflowed, cuts the trust by as much at once.
OVERSHOOT = 30.0
# The scale follows the best multiple of the last move to this power, up to the second number.
SCALE_POWER, LARGEST_SCALE = 0.3, 100.0
# Each wait for a new structured preconditioner is this many times the last: they change little.
WAIT_GROWTH = 4
# A dense one waits for a loop per so many parameters, which is about what it takes in time.
PARAMETERS_PER_LOOP = 32
# Each loop's power iteration continues the last one's, so a few steps are enough.
POWER_STEPS = 3
# A curvature this many times the last estimate says that a difference was too long to be local.
MAX_RISE = 1e3
# Where few rows have curvature, a loop can run for long without meeting one. So its effective step
# is at most this many times what the noise of the whole last loop allowed.
STEP_GROWTH = 2.0
# Momentum needs this many steps to pay, if an epoch has them.
SHORTEST_LOOP = 64


class PreconditionedState(NamedTuple):
    loop: Loop
    snapshot: Array  # the best point so far
    full_grad: Array
    record: Record
    pairs: Pairs
    step_sizes: Array  # about the inverse of the Hessian's diagonal
    preconditioner: Preconditioner
    damping: Damping | None  # of a dense one
    measurements: Array  # of the preconditioner, so far
    waited: Array  # loops since the last
    key: Array
    passes: Array  # spent on that in the last loop
    levels: Array  # of a learned diagonal: the logarithm of each parameter's curvature
    seen: Array  # the largest bound on that curvature in this loop
    limits: Limits
    direction: Array  # of the power iteration
    descent: Descent
    weights: Array  # of the pairs
    scale: Array  # at least 1; of the inner loop's move, like that of L-BFGS's first matrix
    rest: Array  # the gradient that the pairs leave to the inner loop
    target: Array  # the same, preconditioned, and without a constraint's or penalty's part
    verdict: Verdict  # on the point that was offered last

    @property
    def anchor(self) -> Point:
        return Point(self.snapshot, None, self.full_grad)


Update = tuple[Array, PreconditionedState]


def _measures(state: PreconditionedState, context: Context) -> bool:
    """Whether the preconditioner is measured on the rows. If not, steps learn a diagonal."""
    if context.prox is not None or context.kernels is None:
        return False
    return state.preconditioner.dense or isinstance(context.kernels, TracedKernels)


def _takes_products(context: Context) -> bool:
    """A driver's steps multiply by the minibatch Hessian, at half the cost of two gradients."""
    return isinstance(context.kernels, TracedKernels) and context.prox is None


def _preconditioner(state: PreconditionedState, context: Context) -> Preconditioner:
    found = state.preconditioner
    return found if _measures(state, context) else Preconditioner(found.diagonal)


def _on_free(state: PreconditionedState, prox: Proximal | None) -> Pairs:
    return state.pairs if prox is None else pairs.restricted(state.pairs, prox.free(state.snapshot))


def _product(state: PreconditionedState, context: Context, move: Array) -> Array:
    span = jnp.abs(move)
    return derivatives.products(jax.grad(context.value_fn), state.snapshot, move[None], span)[0]


def _with_new_preconditioner(state: PreconditionedState, context: Context) -> PreconditionedState:
    at, old = Point(state.snapshot, state.record.loss, state.full_grad), state.preconditioner
    kernels, key, count = (
        context.kernels,
        random.fold(state.key, state.loop.outer),
        state.measurements,
    )
    assert kernels is not None
    if not old.dense:
        new, _, passes = structured.measure(kernels, at, old, key)
        stale = count == 0
    else:
        assert old.basis is not None and state.damping is not None
        basis, damping, magnitude, passes = hessians.measure(
            kernels, at, old.basis, state.damping, key, count
        )
        new, stale = old._replace(basis=basis), jnp.array(True)
        state = state._replace(damping=damping, record=state.record._replace(magnitude=magnitude))
    return state._replace(
        preconditioner=new,
        pairs=pairs.forgotten(state.pairs, stale),
        limits=state.limits._replace(smoothness=0 * passes, floor=0 * passes),
        measurements=count + 1,
        waited=0 * count,
        passes=passes,
    )


def _renewed(state: PreconditionedState, context: Context) -> PreconditionedState:
    """The preconditioner and the bound on the effective step, for the loop that opens."""
    accepted, limits = state.verdict.accepted, state.limits
    # A loop that was undone may have been anywhere, so what it saw says nothing about here.
    floor = state.descent.noise_curvature / STEP_GROWTH
    limits = limits._replace(floor=jnp.where(accepted & jnp.isfinite(floor), floor, limits.floor))
    state = state._replace(limits=limits, waited=state.waited + 1)
    if _measures(state, context):
        wait: Count = WAIT_GROWTH ** jnp.minimum(state.measurements, 8)
        if state.preconditioner.dense:
            wait = 2 + state.snapshot.size // PARAMETERS_PER_LOOP
        due = (state.measurements == 0) | (state.record.slow & (state.waited >= wait))
        return control.when(due, lambda state: _with_new_preconditioner(state, context), state)
    levels = diagonals.tracked(state.levels, jnp.where(accepted, state.seen, 0))
    diagonal, old = diagonals.of_levels(levels), state.preconditioner
    diagonal = diagonal if context.prox is None else context.prox.tied(diagonal)
    limits = limits._replace(floor=limits.floor * jnp.min(diagonal / old.diagonal, initial=1))
    return state._replace(
        levels=levels, limits=limits, preconditioner=old._replace(diagonal=diagonal)
    )


def _with_smoothness(
    state: PreconditionedState, preconditioner: Preconditioner, change: Linear, slope: Array
) -> PreconditionedState:
    """The top eigenvalue of P H on one minibatch, by power iteration.

    `change` may be a difference of gradients. So each move is a tenth of the gradient step that the
    estimate so far would give, which needs no unit of length, but never so little that rounding
    would swamp it. The first is random, to show every parameter's curvature.
    """
    x, size = state.snapshot, jnp.sqrt(preconditioner.squared_norm(slope))
    least, known = jnp.finfo(x.dtype).eps ** 0.5 * norm(x), state.limits.smoothness > 0
    coins = random.uniform(
        state.loop.outer[None].astype(jnp.uint32), jnp.arange(x.size, dtype="u4")
    )
    noise = jnp.sign(coins - 0.5).astype(x.dtype) * jax.lax.rsqrt(preconditioner.diagonal)

    def iterate(i: Count, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        estimate, direction, seen = carry
        along = jnp.where(i == 0, noise, direction)
        move = preconditioner(along)
        length = jnp.sqrt(jnp.abs(dot(along, move)))
        factor = jnp.maximum(divide(0.1 * size, estimate * length), divide(least, norm(move)))
        response = change(factor * move)
        bent = jnp.sqrt(preconditioner.squared_norm(response))
        sound = jnp.isfinite(bent) & (bent > 0)
        found = jnp.where(bent == 0, estimate / 2, divide(bent, factor * length, estimate))
        bounds = diagonals.lower_bounds(response, factor * dot(response, move))
        return (
            jnp.where(found < MAX_RISE * estimate, found, MAX_RISE * estimate),
            jnp.where(sound & (i > 0), response * divide(1, bent), direction),
            jnp.where(sound & (i == 0), bounds, seen),
        )

    # At first, the curvature at which one gradient step would use up the whole loss.
    guess = jnp.where(known, state.limits.smoothness, divide(size**2, state.record.magnitude, size))
    # Near the answer that is far too low. But once P has been measured, P H is about the identity.
    guess = jnp.where(~known & (state.measurements > 0), jnp.maximum(guess, 1 / MAX_RISE), guess)
    start = (guess, jnp.where(known, state.direction, slope), jnp.zeros_like(x))
    smoothness, direction, seen = jax.lax.fori_loop(0, 1 + POWER_STEPS, iterate, start)
    return state._replace(
        limits=state.limits._replace(smoothness=smoothness),
        direction=direction,
        seen=seen,
        step_sizes=divide(preconditioner.diagonal, smoothness),
    )


def _descend(state: PreconditionedState, context: Context, change: Array, work: Array) -> Update:
    """One step, and where it leads from the snapshot. The last leads on to the next candidate."""
    loop, x, prox = state.loop, state.snapshot, context.prox
    gain = jnp.maximum(-dot(state.rest, state.descent.ahead), 0)
    preconditioner = _preconditioner(state, context)
    composite = None if prox is None else momentum.Composite(prox, x, preconditioner.diagonal)
    fixed = (state.limits, loop.step, loop.length >> 1, composite)
    descent, size, pulled = momentum.descend(
        state.descent, state.target, change, work, gain, preconditioner, *fixed
    )

    def candidate(_: Array) -> Array:
        move = pairs.second_half(_on_free(state, prox), state.weights, state.scale * descent.mean)
        if prox is None or pulled is None:
            return move
        return prox.on_face(x, move, descent.position, *pulled)

    away = control.when(loop.ended, candidate, descent.ahead)
    # An update cannot bring parameters back from NaN, so the loop ends before one gets in.
    sound = jnp.isfinite(descent.noise + size)
    loop = loop._replace(
        length=jnp.where(sound, loop.length, loop.step),
        step_size=jnp.where(sound, size, loop.step_size),
    )
    return jnp.where(sound, away, jnp.inf), state._replace(loop=loop, descent=descent)


def _move(params: Array, target: Array, prox: Proximal | None) -> Array:
    return finite((target if prox is None else acceptance.kept_inside(prox, target)) - params)


def init(params: Array, setup: SolverSetup) -> PreconditionedState:
    size = params.size
    full = lambda value, *shape: jnp.full(shape, value, params.dtype)
    dense = size <= WIDEST
    if dense:
        preconditioner = Preconditioner(full(1, size), jnp.eye(size, dtype=params.dtype))
    elif setup.sizes is None or setup.constrained:
        preconditioner = Preconditioner(full(1, size))
    else:
        preconditioner = structured.identity(params, setup.sizes)
    kept = pairs.new_pairs(params, pairs.MEMORY)
    vectors = ("snapshot", "full_grad", "step_sizes", "levels", "seen", "direction")
    return PreconditionedState(
        loop=new_loop(params, setup.epoch),
        record=acceptance.new_record(params, setup),
        pairs=kept,
        preconditioner=preconditioner,
        damping=hessians.new_damping(params) if dense else None,
        measurements=jnp.int32(0),
        waited=jnp.int32(0),
        key=setup.key,
        verdict=accepting(full(0), full(0)),
        passes=full(0),
        scale=full(1),
        limits=Limits(full(1), full(0), full(0)),
        descent=momentum.new_descent(params),
        weights=full(0, len(kept.s)),
        **{name: full(0, size) for name in (*vectors, "rest", "target")},
    )


def loop_length(epoch: Array, context: Context) -> Array:
    length = jnp.maximum(epoch >> 1, jnp.minimum(epoch, SHORTEST_LOOP))
    return 2 * length if _takes_products(context) else length


def open_loop(
    state: PreconditionedState, point: Point, notes: Record, context: Context, given: Array | None
) -> Update:
    """Starts a loop from a reviewed point. `given` is its length, if the user has chosen that."""
    prox, accepted, first = context.prox, state.verdict.accepted, state.loop.outer == 0
    s, y = point.params - state.snapshot, point.grad - state.full_grad
    if prox is not None:  # the pairs correct a loop that has met the penalty's curvature too
        y += prox.bend(state.snapshot + s / 2, s)
    slope, bend = acceptance.slope(prox, *state[1:3], state.step_sizes), dot(s, y)
    best = divide(-dot(slope, s), bend, 1.0)  # the multiple of the last move that was best
    in_reach = jnp.isfinite(bend) & (best > 1 / OVERSHOOT)
    scale = jnp.clip(state.scale * jnp.clip(best, 1 / 3, 3) ** SCALE_POWER, 1, LARGEST_SCALE)
    overshot, trust = ~accepted & ~in_reach, state.limits.trust
    cut = trust / jnp.where(overshot, OVERSHOOT, TRUST_CUT)
    trust = jnp.where(
        accepted | first | notes.retreating, jnp.minimum(trust * TRUST_GROWTH, 1), cut
    )
    length = loop_length(state.loop.epoch, context) if given is None else given
    # The pair is kept even if the loop is undone: it shows why.
    kept = pairs.forgotten(state.pairs, ~accepted | notes.retreating)
    kept = pairs.remembered(kept, s, y, ~overshot & ~first & ~notes.retreating)
    state = acceptance.accept(state._replace(pairs=kept), point, notes)
    factor, state = acceptance.retreat(state, given is None)
    state = state._replace(
        loop=state.loop.restart(jnp.where(factor < 1, 1, length)).advance(),
        limits=state.limits._replace(trust=trust),
        scale=jnp.where(accepted & in_reach & ~first & ~notes.retreating, scale, 1),
        passes=jnp.zeros_like(trust),
    )

    def begin(update: Update) -> Update:
        away, state = _begin(update[1], context)
        return state.snapshot + away, state

    shrunk = acceptance.shrunk(prox, state.snapshot, factor)
    target, state = control.when(factor == 1, begin, (shrunk, state))
    return _move(point.params, target, prox), state


def _begin(state: PreconditionedState, context: Context) -> Update:
    state, x, prox = _renewed(state, context), state.snapshot, context.prox
    preconditioner, evaluations = _preconditioner(state, context), 1 + POWER_STEPS
    change = lambda move: _product(state, context, move)
    if not _takes_products(context):
        gradient, evaluations = jax.grad(context.value_fn), evaluations + 1
        base = gradient(x)
        change = lambda move: gradient(x + move) - base
    slope = acceptance.slope(prox, x, state.full_grad, state.step_sizes)
    state = _with_smoothness(state, preconditioner, change, slope)
    slope = acceptance.slope(prox, x, state.full_grad, state.step_sizes)
    weights, rest = pairs.first_half(_on_free(state, prox), slope)
    state = state._replace(
        loop=state.loop.charged(batch=evaluations),
        descent=momentum.new_descent(x),
        weights=state.limits.trust * weights,
        rest=rest,
        target=preconditioner(rest if prox is None else rest + state.full_grad - slope),
    )
    return _descend(state, context, jnp.zeros_like(x), jnp.zeros((), x.dtype))


def step(state: PreconditionedState, params: Array, grads: Array, context: Context) -> Update:
    if _takes_products(context):
        away = state.descent.ahead  # The product takes the place of `grads`, which is not read.
        change, evaluations = _product(state, context, away), 0
    else:
        away = params - state.snapshot
        change, evaluations = context.gradient_change(grads, state.snapshot), 1
    work = dot(change, away)
    if not _measures(state, context):
        state = state._replace(seen=jnp.maximum(state.seen, diagonals.lower_bounds(change, work)))
    state = state._replace(loop=state.loop.advance(evaluations))
    away, state = _descend(state, context, change, jnp.maximum(work, 0))
    return _move(params, state.snapshot + away, context.prox), state
