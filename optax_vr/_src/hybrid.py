"""AdaGrad until it stalls, and AdaSVRG from then on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._src.adasvrg import AdaSVRGState, adasvrg
from optax_vr._src.armijo_adagrad import AdaGradState, armijo_adagrad
from optax_vr._src.parts import ratio_test
from optax_vr._src.parts.arguments import InnerSteps, LearningRate, checked_call
from optax_vr._src.parts.loops import AboutLoops, Loop
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.parts.transformation import Method, transformation
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.utils import control, trees
from optax_vr._src.utils.types import Key, Params, Scalar, Updates

# Every even step of this many epochs is tested. Later tests are as exact, but sparser.
_DENSE_TEST_EPOCHS = 100


class HybridState(NamedTuple):
    loop: Loop  # Both phases share it, so their own `loop` fields are None.
    adagrad_steps: jax.Array
    test: ratio_test.RatioState
    adagrad: AdaGradState
    adasvrg: AdaSVRGState

    @property
    def switched(self) -> jax.Array:
        return self.loop.uses_snapshots

    @property
    def switched_at(self) -> jax.Array:
        """The number of AdaGrad steps before the switch, or -1 until it comes."""
        return jnp.where(self.switched, self.adagrad_steps, -1)


Update = tuple[Updates, HybridState]


def hybrid_adasvrg(
    learning_rate: LearningRate = None,
    *,
    inner_steps: InnerSteps = None,
    threshold: float = 0.5,
    switch_at: Scalar | None = None,
    first_step: float = 1000.0,
    termination: str = "adaptive",
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> Method:
    """Hybrid AdaGrad-AdaSVRG, Algorithm 4 of "SVRG meets AdaGrad".

    Runs `armijo_adagrad`, with no full gradient, until the ratio test (from the second epoch's end
    on) finds that noise dominates, and `adasvrg` from then on. On data that the model can fit
    exactly it does not switch. `state.switched` says whether it has, and `state.switched_at` after
    how many steps (-1 until then). It reads `updates` as the method of its phase does.

    Args:
      learning_rate: AdaSVRG's step size, as in `adasvrg`.
      inner_steps: steps per epoch, n // batch_size, which `solve` and `sweep` fill in.
      threshold: of the ratio test, in both phases.
      switch_at: switch after this many AdaGrad steps, and not by the test. It may be traced.
      first_step: where AdaGrad's first line search starts.
      termination: of AdaSVRG's inner loops, as in `adasvrg`.
      projection: as in `svrg`.
      key: as in `adasvrg`.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> method = vr.hybrid_adasvrg(switch_at=6)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), method, batch_size=1)
      >>> int(result.state.switched_at), round(float(result.params), 3)
      (6, 3.0)
    """
    call = checked_call(hybrid_adasvrg, locals())
    first = armijo_adagrad(first_step, inner_steps=inner_steps)
    second = adasvrg(learning_rate, termination=termination, threshold=threshold)

    def init(params: Params, setup: Setup) -> HybridState:
        adagrad = first.init(params, setup)
        at_once = jnp.array(False if switch_at is None else switch_at <= 0)
        return HybridState(
            loop=adagrad.loop._replace(uses_snapshots=at_once),
            adagrad_steps=jnp.zeros((), jnp.int32),
            test=ratio_test.init(params, _DENSE_TEST_EPOCHS * setup.epoch),
            adagrad=adagrad._replace(loop=None),
            adasvrg=second.init(params, setup)._replace(loop=None),
        )

    def update(updates: Updates, state: HybridState, params: Params, oracle: Oracle) -> Update:
        def adagrad_step(_: Update) -> Update:
            own = state.adagrad._replace(loop=state.loop)
            move, (loop, accumulator) = first.rule(updates, own, params, oracle)
            t = state.adagrad_steps + 1
            fired, test = ratio_test.update(state.test, t, accumulator, threshold)
            if switch_at is None:
                switch = fired & (t >= 2 * loop.epoch)
            else:
                switch = t >= jnp.asarray(switch_at, jnp.int32)
            loop = loop.end_if(switch)._replace(uses_snapshots=switch)
            adagrad = state.adagrad._replace(accumulator=accumulator)
            return move, HybridState(loop, t, test, adagrad, state.adasvrg)

        def adasvrg_step(_: Update) -> Update:
            loop = state.loop._replace(uses_snapshots=jnp.array(True))
            move, own = second.rule(updates, state.adasvrg._replace(loop=loop), params, oracle)
            return move, state._replace(loop=own.loop, adasvrg=own._replace(loop=None))

        nothing = trees.zeros(params), state
        if oracle.takes_snapshot:
            return adasvrg_step(nothing)
        after_switch = control.when(state.switched, adasvrg_step, nothing)
        return control.when(~state.switched, adagrad_step, after_switch)

    about = AboutLoops(switches=True, probes=second.about.probes)
    return transformation(call, init, update, about, length=second.length)
