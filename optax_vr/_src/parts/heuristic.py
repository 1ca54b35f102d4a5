"""The paper's step size for AdaSVRG: eta = |grad f(w)| / (sqrt(2) L).

L is the largest |grad f(w) - grad f(w')| / |w - w'| between successive snapshots so far. The first
snapshot has none before it, so a random point nearby, the probe, takes that place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._src.parts import accumulators
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.parts.transformation import Rule, Update
from optax_vr._src.utils import control, random, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Array, Params, Point, State, Updates

_PROBE_DEVIATION = 0.01  # of each entry, as in the authors' code


class HeuristicState(NamedTuple):
    smoothness: jax.Array  # L
    key: jax.Array  # for the probe
    blocked: Updates  # the part of grad f(w) that a constraint or a penalty cancels
    first_loss: jax.Array  # f at the start, which is kept while the probe is evaluated


def init(params: Params, key: Array) -> HeuristicState:
    dtype = trees.scalar_dtype(params)
    return HeuristicState(jnp.zeros((), dtype), key, trees.zeros(params), jnp.zeros((), dtype))


def free_gradient(state: State) -> Updates:
    """The gradient at AdaSVRG's snapshot, without what a constraint or a penalty cancels."""
    return trees.sub(state.full_grad, state.heuristic.blocked)


def step_size(
    old: State, params: Params, oracle: Oracle, adagrad: accumulators.AdaGrad
) -> tuple[jax.Array, HeuristicState]:
    """The step size for a loop that opens at `params`, given AdaSVRG's state before that.

    The diagonal and full variants take the eta that makes their first step as long as a gradient
    step of 1 / L. In the first loop they divide it by sqrt(d). A random probe sees only the root
    mean square of the Hessian's eigenvalues, and the largest can be sqrt(d) times that.

    With a constraint, the gradient mapping takes the gradient's place, and what the constraint
    cancels is kept out of the accumulator too. Otherwise G would stay large while eta vanished, and
    the steps towards a solution on the boundary would shrink with the square of the distance.
    """
    grad, state = oracle.full_grad, old.heuristic
    change, distance = trees.sub(grad, old.full_grad), trees.sub(params, old.snapshot)
    secant = divide(trees.norm(change), trees.norm(distance))
    smoothness = jnp.maximum(state.smoothness, jnp.where(jnp.isfinite(secant), secant, 0))
    # Until some curvature has been seen, a gradient step is as long as the parameters.
    guess = trees.norm(grad) / jnp.maximum(trees.norm(params), 1)
    inverse = divide(1, jnp.where(smoothness > 0, smoothness, guess), 1.0)
    state = state._replace(smoothness=smoothness)
    if oracle.prox is not None:
        mapping = oracle.prox.mapping(params, grad, inverse)
        state, grad = state._replace(blocked=trees.sub(grad, mapping)), mapping
    eta = adagrad.reach(grad) * inverse
    if isinstance(adagrad, accumulators.SquaredNorm):
        return eta / 2**0.5, state
    return jnp.where(old.loop.outer == 0, eta / trees.size(params) ** 0.5, eta), state


def _to_the_probe(state: State, start: Point, oracle: Oracle) -> Update:
    """The state keeps the start as its snapshot, and asks for another full gradient at once."""
    vector, unravel = trees.ravel(start.grad)
    noise = unravel(random.normal(state.heuristic.key, vector.size, vector.dtype))
    move = trees.scale(jnp.where(trees.norm(start.grad) > 0, _PROBE_DEVIATION, 0), noise)
    if oracle.prox is not None:
        move = trees.sub(oracle.prox.inside(trees.add(start.params, move)), start.params)
    if start.value is not None:
        state = state._replace(heuristic=state.heuristic._replace(first_loss=start.value))
    loop = state.loop.restart(0)._replace(probing=jnp.array(True))
    return move, state._replace(loop=loop, snapshot=start.params, full_grad=start.grad)


def with_probe(rule: Rule) -> Rule:
    """AdaSVRG's rule, with a first update that only moves to the probe.

    The next update returns to the start, and applies the rule as if the probe had been the
    snapshot before it.
    """

    def update(updates: Updates, state: State, params: Params, oracle: Oracle) -> Update:
        if not oracle.takes_snapshot:
            return rule(updates, state, params, oracle)
        loop = state.loop
        kept_loss = None if oracle.full_value is None else state.heuristic.first_loss
        kept = Point(state.snapshot, kept_loss, state.full_grad)
        here = trees.cast_like(Point(params, oracle.full_value, oracle.full_grad), kept)
        new, old = trees.where(loop.probing, (kept, here), (here, kept))
        move, opened = rule(
            updates,
            state._replace(snapshot=old.params, full_grad=old.grad),
            new.params,
            oracle._replace(full_grad=new.grad, full_value=new.value),
        )
        move = trees.add(trees.sub(new.params, here.params), move)
        at_start = (loop.outer == 0) & ~loop.probing
        return control.when(at_start, lambda _: _to_the_probe(state, here, oracle), (move, opened))

    return update
