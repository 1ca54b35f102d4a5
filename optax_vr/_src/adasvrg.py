"""AdaSVRG: AdaGrad in the inner loop of SVRG."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._src.parts import accumulators, heuristic, ratio_test
from optax_vr._src.parts.arguments import InnerSteps, LearningRate, checked_call
from optax_vr._src.parts.loops import LONGEST_LOOP, UNKNOWN_STEP_SIZE, AboutLoops, Loop, new_loop
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.parts.transformation import Method, transformation
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.utils import trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.types import Key, Params, Point, Scalar, Tree, Updates
from optax_vr._src.utils.user_functions import value_at

_MOST_EPOCHS = 10  # An adaptive loop ends after at most so many times `inner_steps` updates.


class AdaSVRGState(NamedTuple):
    loop: Loop  # the counters t and k, and the step size eta
    snapshot: Params  # w
    full_grad: Updates  # grad f(w)
    accumulator: Tree  # G
    heuristic: heuristic.HeuristicState | None  # if no learning rate is given
    termination: ratio_test.RatioState | None  # if the termination is adaptive
    mean: Tree  # of this loop's iterates, if the next snapshot is their average

    @property
    def anchor(self) -> Point:
        return Point(self.snapshot, None, self.full_grad)


def adasvrg(
    learning_rate: LearningRate = None,
    *,
    inner_steps: InnerSteps = None,
    variant: str = "scalar",
    termination: str = "fixed",
    threshold: float = 0.5,
    delta: float = 1e-8,
    snapshot: str = "last",
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> Method:
    """AdaSVRG, Algorithms 1 and 3 of "SVRG meets AdaGrad" (Dubois-Taine et al.).

    Each outer loop takes a snapshot w, resets G, and repeats

        g = grad f_B(x) - grad f_B(w) + grad f(w)
        G = G + |g|^2
        x = project(x - eta g / sqrt(G))

    It reads `updates` as `scale_by_svrg` does.

    Args:
      learning_rate: eta: a number, or a schedule over outer loops. None is the paper's heuristic,
        |grad f(w)| / (sqrt(2) L), with L estimated from successive snapshots. "distance" is
        this package's own rule, eta = |w_k - w_(k-1)|. It is mostly far quicker.
      inner_steps: updates per snapshot, usually n // batch_size, which `solve` and `sweep` fill
        in. Or a rule `k -> steps` or `(k, loss at snapshot k) -> steps`.
      variant: "scalar", "diagonal" or "full", the form of G. "full" takes up to 2048 parameters.
      termination: "fixed", or "adaptive" to end a loop once Tr G grows linearly, after between
        half and ten times `inner_steps` updates.
      threshold: the ratio (Tr G_t - Tr G_{t/2}) / Tr G_{t/2} that ends an adaptive loop.
      delta: G starts at delta I in the diagonal and full variants.
      snapshot: the next snapshot is the "last" iterate of a loop or their "average".
      projection: `vr.box(...)` or `vr.ball(...)`; in the scalar variant also any function that
        projects the parameters, such as those of `optax.projections`.
      key: seeds the heuristic's first probe. By default the key of `solve`, or 0 by hand.

    Examples:
      >>> rows = jnp.array([1.0, 2.0, 3.0, 6.0])
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, rows, vr.adasvrg(), batch_size=2)
      >>> print(result.status.name, round(float(result.params), 3))
      CONVERGED 3.0
    """
    call = checked_call(adasvrg, locals())
    adagrad = accumulators.of_variant(variant, delta)
    adaptive, tune_free = termination == "adaptive", isinstance(learning_rate, str | None)
    if adaptive and callable(inner_steps):
        raise ValueError('an inner_steps rule sets the lengths itself; use termination="fixed"')

    def init(params: Params, setup: Setup) -> AdaSVRGState:
        return AdaSVRGState(
            loop=new_loop(params, setup.epoch),
            snapshot=trees.cast_like(trees.zeros(params), params),
            full_grad=trees.zeros(params),
            accumulator=adagrad.init(params),
            heuristic=heuristic.init(params, setup.key) if tune_free else None,
            termination=ratio_test.init(params, _MOST_EPOCHS * setup.epoch) if adaptive else None,
            mean=trees.zeros(params) if snapshot == "average" else None,
        )

    def take_snapshot(old: AdaSVRGState, params: Params, oracle: Oracle) -> AdaSVRGState:
        """The outer loop keeps w = x and grad f(w), chooses eta, and resets G."""
        w = trees.cast_like(params, old.snapshot)
        new = old._replace(snapshot=w, full_grad=oracle.full_grad, accumulator=adagrad.init(w))
        eta: Scalar
        if isinstance(learning_rate, str | None):
            eta, learned = heuristic.step_size(old, params, oracle, adagrad)
            new = new._replace(heuristic=learned)
            eta = _by_distance(old, new, adagrad, eta) if learning_rate == "distance" else eta
        else:
            eta = value_at(learning_rate, old.loop.outer)
        loop, test = oracle.next_loop(old.loop, params, eta), old.termination
        if test is not None:
            loop, test = loop.restart(_longest(loop)), test.restart()
        return new._replace(loop=loop, termination=test)

    def update(
        updates: Updates, state: AdaSVRGState, params: Params, oracle: Oracle
    ) -> tuple[Updates, AdaSVRGState]:
        # The estimate is g = grad f_B(x) - grad f_B(w) + grad f(w). At first x = w.
        if oracle.takes_snapshot:
            state = take_snapshot(state, params, oracle)
            g, loop = state.full_grad, state.loop.advance()
        else:
            change = trees.sub(updates, oracle.gradient_at_snapshot(state.snapshot))
            g, loop = trees.add(state.full_grad, change), state.loop.advance(gradients=1)

        # AdaGrad takes G = G + |g|^2, and moves x to project(x - eta g / sqrt(G)).
        counted = g
        if state.heuristic is not None and oracle.prox is not None:
            counted = trees.sub(g, state.heuristic.blocked)
        accumulator = adagrad.add(state.accumulator, counted)
        move = adagrad.move(accumulator, params, g, loop.step_size, oracle.prox)

        # Algorithm 3 ends the loop once noise dominates, but not within half an epoch.
        test = state.termination
        if test is not None:
            fired, test = ratio_test.update(test, loop.step, adagrad.trace(accumulator), threshold)
            loop = loop.end_if(fired & (2 * loop.step >= loop.epoch))

        # The loop's last update leads to the next snapshot, which may be the mean of the iterates.
        mean = state.mean
        if mean is not None:
            mean = trees.running_mean(mean, params, loop.step)
            move = trees.where(loop.ended, trees.sub(mean, params), move)
        if learning_rate == "distance":  # After an overflow, the loop waits at its snapshot.
            back = trees.sub(state.snapshot, params)
            move = trees.where(_has_overflowed(adagrad, accumulator), back, move)
        return move, state._replace(loop=loop, accumulator=accumulator, termination=test, mean=mean)

    def length(state: AdaSVRGState, oracle: Oracle) -> jax.Array:
        return _longest(state.loop) if adaptive else state.loop.epoch

    rule = heuristic.with_probe(update) if tune_free else update
    about = AboutLoops(probes=tune_free, fixed_length=not adaptive)
    return transformation(call, init, rule, about, length=length)


def _by_distance(
    old: AdaSVRGState, new: AdaSVRGState, adagrad: accumulators.AdaGrad, papers: Scalar
) -> jax.Array:
    """The paper's bound is least when eta is about the distance to the solution.

    The distance that the last loop went stands in for that. The paper's own eta serves where there
    is none: in the first loop, and after a loop that ended where it began.
    """
    s, y = trees.sub(new.snapshot, old.snapshot), trees.sub(new.full_grad, old.full_grad)
    eta = adagrad.length(old.accumulator, s)
    # A single step goes eta far, whatever eta is, and the mean of three iterates goes less far. So
    # such loops follow Malitsky and Mishchenko (2020): a secant step, which may grow only slowly.
    before, now = (adagrad.reach(heuristic.free_gradient(x)) for x in (old, new))
    secant = divide(trees.norm(s), 2**0.5 * trees.norm(y), jnp.inf)
    short = now * jnp.minimum(secant, 2**0.5 * divide(old.loop.step_size, before))
    eta = jnp.where(old.loop.step > (1 if old.mean is None else 3), eta, short)
    eta = jnp.where((old.loop.outer > 0) & (eta > 0), eta, papers)
    return jnp.where(_has_overflowed(adagrad, old.accumulator), old.loop.step_size / 10, eta)


def _has_overflowed(adagrad: accumulators.AdaGrad, accumulator: Tree) -> jax.Array:
    return ~jnp.isfinite(adagrad.trace(accumulator))


def _longest(loop: Loop) -> jax.Array:
    return _MOST_EPOCHS * jnp.minimum(loop.epoch, LONGEST_LOOP // _MOST_EPOCHS)


def scale_by_adasvrg(
    *,
    inner_steps: InnerSteps = None,
    variant: str = "scalar",
    termination: str = "fixed",
    threshold: float = 0.5,
    delta: float = 1e-8,
) -> Method:
    """Replaces a minibatch gradient with AdaSVRG's direction. Put it first in a chain.

    The direction is g / sqrt(G), where g is SVRG's estimate and G is reset at each snapshot.
    Followed by `optax.scale_by_learning_rate(eta)`, it is `adasvrg(eta)`. A schedule there counts
    steps, as everywhere in Optax. The arguments and `updates` are as in `adasvrg`.

    Examples:
      >>> rate = optax.warmup_constant_schedule(0.0, 1.0, warmup_steps=4)
      >>> method = optax.chain(vr.scale_by_adasvrg(), optax.scale_by_learning_rate(rate))
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> rows = jnp.arange(32.0) / 31
      >>> round(float(vr.solve(loss, -2.0, rows, method, batch_size=1, max_outer=9).params), 1)
      0.5
    """
    call = checked_call(scale_by_adasvrg, locals())
    unit = adasvrg(1.0, **call.arguments)

    def update(
        updates: Updates, state: AdaSVRGState, params: Params, oracle: Oracle
    ) -> tuple[Updates, AdaSVRGState]:
        move, state = unit.rule(updates, _with_step_size(state, 1.0), params, oracle)
        return trees.scale(-1.0, move), _with_step_size(state, UNKNOWN_STEP_SIZE)

    return transformation(call, unit.init, update, unit.about, length=unit.length)


def _with_step_size(state: AdaSVRGState, step_size: float) -> AdaSVRGState:
    loop = state.loop
    return state._replace(loop=loop._replace(step_size=jnp.full_like(loop.step_size, step_size)))
