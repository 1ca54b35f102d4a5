"""The test of Algorithm 3: has R_t = (Tr G_t - Tr G_(t/2)) / Tr G_(t/2) reached a threshold?

Tr G levels off while the gradient outweighs the noise, and then grows linearly. So R moves from
about 0 to about 1 when further steps stop paying.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.arrays import divide
from optax_vr._src.utils.control import UnmaskedBuffer
from optax_vr._src.utils.types import Count, Params, Scalar

_EXACT_WHEN_TRACED = 2**14  # The test covers so many steps if `inner_steps` is not a constant.
_MOST_TESTED = 10**9  # The traces of so many steps take 1 GB in float32.


class RatioState(NamedTuple):
    """What the test needs to form R exactly.

    The steps t and t/2 have the same odd part, so `earlier` keeps one entry for each odd number,
    which is a quarter as many as there are steps. A step whose odd part lies beyond it is not
    tested. Each step files the trace of the step before, which makes the write safe to repeat.
    """

    ratio: jax.Array  # R at the latest even step
    latest: jax.Array  # Tr G_t
    earlier: UnmaskedBuffer  # the traces of earlier steps

    def restart(self) -> "RatioState":
        return self._replace(ratio=jnp.zeros_like(self.ratio))


def init(params: Params, steps: Count) -> RatioState:
    """A state that tests every even step up to `steps`."""
    steps = _EXACT_WHEN_TRACED if checks.is_traced(steps) else int(steps)
    if steps > _MOST_TESTED:
        raise ValueError(
            f"the ratio test keeps a number for every fourth step, and covers at most "
            f"{_MOST_TESTED:,} steps, not {steps:,}; lower inner_steps, or raise the batch size"
        )
    dtype = trees.scalar_dtype(params)
    earlier = UnmaskedBuffer(jnp.zeros(steps // 4 + 2, dtype))
    return RatioState(jnp.zeros((), dtype), jnp.zeros((), dtype), earlier)


def update(
    state: RatioState, t: jax.Array, trace: jax.Array, threshold: Scalar
) -> tuple[jax.Array, RatioState]:
    """Whether R_t has reached the threshold or is NaN, and the new state."""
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
