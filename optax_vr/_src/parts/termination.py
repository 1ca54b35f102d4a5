"""Rules that end an inner loop."""

import dataclasses
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp

from optax_vr._methods.defaults import LONGEST_LOOP, initial_key
from optax_vr._methods.method import Loop, Setup
from optax_vr._src.utils import checks, random, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.control import UnmaskedBuffer
from optax_vr._src.utils.types import Count, Key, Scalar, Tree

_EXACT_WHEN_TRACED = 2**14  # steps that the ratio test covers if `inner_steps` is not a constant
_MOST_TESTED = 10**9  # steps, whose traces take 1 GB in float32


class Termination(Protocol):
    def init(self, params: Tree, epoch: Count, setup: Setup | None) -> Tree: ...

    def open(self, state: Tree, loop: Loop, epoch: jax.Array) -> tuple[jax.Array, Tree]:
        """The most updates that the new loop may take, and the new state."""

    def step(self, state: Tree, loop: Loop, trace: jax.Array) -> tuple[Loop, Tree]:
        """Sees Tr G_t after step t = loop.step, and may end the loop there."""


@dataclasses.dataclass(frozen=True)
class Fixed:
    def init(self, params: Tree, epoch: Count, setup: Setup | None) -> Tree:
        return ()

    def open(self, state: Tree, loop: Loop, epoch: jax.Array) -> tuple[jax.Array, Tree]:
        return epoch, state

    def step(self, state: Tree, loop: Loop, trace: jax.Array) -> tuple[Loop, Tree]:
        return loop, state


@dataclasses.dataclass(frozen=True)
class Geometric(Fixed):
    """A coin of probability 1 / epoch after every step, all tossed at once when the loop opens."""

    key: Key | None

    def init(self, params: Tree, epoch: Count, setup: Setup | None) -> jax.Array:
        return initial_key(self.key, setup)

    def open(self, state: jax.Array, loop: Loop, epoch: jax.Array) -> tuple[jax.Array, Tree]:
        wait = -jnp.log(random.uniform(state, loop.outer))
        length = jnp.floor(wait / -jnp.log1p(-1 / epoch.astype(jnp.float32))) + 1
        return jnp.minimum(length, LONGEST_LOOP), state


class RatioState(NamedTuple):
    """What the test needs to form R = (Tr G_t - Tr G_{t/2}) / Tr G_{t/2} exactly.

    t and t/2 have the same odd part, so `earlier` keeps one entry for each odd number: a quarter
    as many as there are steps. A step whose odd part lies beyond it is not tested. Each step files
    the trace of the step before, which makes the write safe to repeat.
    """

    ratio: jax.Array  # at the latest even step
    latest: jax.Array  # Tr G_t
    earlier: UnmaskedBuffer  # the traces of earlier steps

    @property
    def trace(self) -> jax.Array:
        return self.latest


def new_ratio(params: Tree, steps: Count) -> RatioState:
    """A state that tests every even step up to `steps`."""
    steps = _EXACT_WHEN_TRACED if checks.is_traced(steps) else int(steps)
    if steps > _MOST_TESTED:
        raise ValueError(
            f"the ratio test keeps a number for every fourth step, and covers at most "
            f"{_MOST_TESTED:,} steps, not {steps:,}; lower inner_steps, or raise the batch size"
        )
    zeros = lambda *shape: jnp.zeros(shape, trees.scalar_dtype(params))
    return RatioState(zeros(), zeros(), UnmaskedBuffer(zeros(steps // 4 + 2)))


def ratio_test(
    state: RatioState, t: jax.Array, trace: jax.Array, threshold: Scalar
) -> tuple[jax.Array, RatioState]:
    """Whether R at step t has reached the threshold (or is NaN), and the new state."""
    spare = state.earlier.entries.shape[0] - 1

    def slot(step: jax.Array) -> jax.Array:
        half_odd_part = step >> (jax.lax.population_count(step ^ (step - 1)))
        return jnp.where(step > 0, jnp.minimum(half_odd_part, spare), spare)

    entries = jax.lax.dynamic_update_index_in_dim(
        state.earlier.entries, state.latest, slot(t - 1), 0
    )
    half = jax.lax.dynamic_index_in_dim(entries, slot(t), keepdims=False)
    tested = ((t & 1) == 0) & (slot(t) < spare)
    ratio = jnp.where(tested, divide(trace - half, half), state.ratio)
    fired = tested & ~(ratio < jnp.asarray(threshold, ratio.dtype))
    return fired, RatioState(ratio, trace, UnmaskedBuffer(entries))


@dataclasses.dataclass(frozen=True)
class Adaptive:
    """Algorithm 3: the ratio test, after half an epoch and for at most ten."""

    threshold: Scalar

    def init(self, params: Tree, epoch: Count, setup: Setup | None) -> RatioState:
        return new_ratio(params, 10 * epoch)

    def open(self, state: RatioState, loop: Loop, epoch: jax.Array) -> tuple[jax.Array, RatioState]:
        cap = 10 * jnp.minimum(epoch, LONGEST_LOOP // 10)
        return cap, state._replace(ratio=jnp.zeros_like(state.ratio))

    def step(self, state: RatioState, loop: Loop, trace: jax.Array) -> tuple[Loop, RatioState]:
        fired, state = ratio_test(state, loop.step, trace, self.threshold)
        ends = fired & (2 * loop.step >= loop.epoch)
        return loop._replace(length=jnp.where(ends, loop.step, loop.length)), state
