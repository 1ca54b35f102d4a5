"""AdaGrad until it stalls, then AdaSVRG."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._methods.defaults import InnerSteps, Lengths, initial_epoch
from optax_vr._methods.method import Context, Loop, Method, Phase, Point, Review, Setup, new_loop
from optax_vr._src.adasvrg import adasvrg_parts
from optax_vr._src.armijo_adagrad import AdaGradState, ArmijoAdaGrad, adagrad_parts
from optax_vr._src.parts.composition import Composition, SVRGState
from optax_vr._src.parts.termination import RatioState, new_ratio, ratio_test
from optax_vr._src.parts.transformation import Update, transformation
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import checks, control, trees
from optax_vr._src.utils.types import Key, Scalar, Tree

# Every even step of this many epochs is tested. Later tests are as exact, but sparser.
_DENSE_TEST_EPOCHS = 100


class HybridState(NamedTuple):
    loop: Loop  # shared by both phases, whose own `loop` fields are None
    adagrad_steps: jax.Array
    test: RatioState
    adagrad: AdaGradState
    adasvrg: SVRGState

    @property
    def switched(self) -> jax.Array:
        return self.loop.uses_snapshots

    @property
    def switched_at(self) -> jax.Array:
        """The number of AdaGrad steps before the switch, or -1 until it comes."""
        return jnp.where(self.switched, self.adagrad_steps, -1)


def _in_phase(
    name: str, state: HybridState, call: Callable[[Tree], Update]
) -> tuple[Tree, HybridState]:
    move, inner = call(getattr(state, name)._replace(loop=state.loop))
    return move, state._replace(loop=inner.loop, **{name: inner._replace(loop=None)})


@dataclasses.dataclass(frozen=True)
class Hybrid(Method[HybridState]):
    adagrad: ArmijoAdaGrad
    adasvrg: Composition
    threshold: Scalar
    switch_at: Scalar | None

    name = "hybrid_adasvrg"

    @property
    def inner_steps(self) -> Lengths:
        return self.adagrad.inner_steps

    @property
    def constraint(self) -> Proximal | None:
        return self.adasvrg.constraint

    @property
    def probes(self) -> bool:
        return self.adasvrg.probes

    def init(self, params: Tree, setup: Setup | None) -> HybridState:
        epoch = initial_epoch(self.adagrad.inner_steps, setup)
        first: Any = self.adagrad.init(params, setup)
        second: Any = self.adasvrg.init(params, setup)
        at_once = False if self.switch_at is None else self.switch_at <= 0
        loop = new_loop("hybrid_adasvrg", params, epoch, uses_snapshots=at_once)
        return HybridState(
            loop._replace(step_size=first.loop.step_size),
            jnp.zeros((), jnp.int32),
            new_ratio(params, _DENSE_TEST_EPOCHS * epoch),
            first._replace(loop=None),
            second._replace(loop=None),
        )

    def review(self, state: HybridState, point: Point, prox: Proximal | None) -> Review:
        return self.adasvrg.review(state.adasvrg._replace(loop=state.loop), point, prox)

    def in_first_phase(self, state: HybridState) -> jax.Array:
        return ~state.switched

    def loop_length(self, state: HybridState, context: Context) -> jax.Array:
        return self.adasvrg.loop_length(state.adasvrg._replace(loop=state.loop), context)

    def open(
        self, state: HybridState, point: Point, notes: Tree, context: Context
    ) -> tuple[Tree, HybridState]:
        return trees.where(
            state.switched,
            _in_phase("adasvrg", state, lambda s: self.adasvrg.open(s, point, notes, context)),
            _in_phase("adagrad", state, lambda s: self.adagrad.open(s, point, notes, context)),
        )

    def step(
        self, state: HybridState, params: Tree, grads: Tree, context: Context
    ) -> tuple[Tree, HybridState]:
        def second(carry: tuple[Tree, HybridState]) -> tuple[Tree, HybridState]:
            return _in_phase(
                "adasvrg", carry[1], lambda s: self.adasvrg.step(s, params, grads, context)
            )

        def first(carry: tuple[Tree, HybridState]) -> tuple[Tree, HybridState]:
            move, new = _in_phase(
                "adagrad", carry[1], lambda s: self.adagrad.step(s, params, grads, context)
            )
            return move, self._watch(new)

        carry = (trees.zeros(params), state)
        if context.phase is not None:
            return first(carry) if context.phase is Phase.FIRST else second(carry)
        return control.when(~state.switched, first, control.when(state.switched, second, carry))

    def _watch(self, state: HybridState) -> HybridState:
        """Counts an AdaGrad step, and switches if it is time."""
        t, loop = state.adagrad_steps + 1, state.loop
        fired, test = ratio_test(state.test, t, state.adagrad.accumulator, self.threshold)
        if self.switch_at is None:
            switch = fired & (t >= 2 * loop.epoch)
        else:
            switch = t >= jnp.asarray(self.switch_at, jnp.int32)
        loop = loop._replace(
            uses_snapshots=switch, length=jnp.where(switch, loop.step, loop.length)
        )
        return state._replace(loop=loop, adagrad_steps=t, test=test)


def hybrid_adasvrg(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    inner_steps: InnerSteps = None,
    threshold: float = 0.5,
    switch_at: Scalar | None = None,
    first_step: float = 1000.0,
    termination: str = "adaptive",
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> optax.GradientTransformationExtraArgs:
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
    second = adasvrg_parts(
        learning_rate,
        inner_steps=inner_steps,
        termination=termination,
        threshold=threshold,
        projection=projection,
        key=key,
    )
    if switch_at is not None:
        switch_at = checks.non_negative("switch_at", switch_at)
    first = adagrad_parts(first_step, inner_steps, projection)
    return transformation(
        Hybrid(first, second, checks.non_negative("threshold", threshold), switch_at)
    )
