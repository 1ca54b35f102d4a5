"""Multi-stage AdaSVRG."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._src.adasvrg import AdaSVRGState, adasvrg
from optax_vr._src.parts.arguments import LearningRate, checked_call, checked_inner_steps
from optax_vr._src.parts.loops import AboutLoops
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.parts.transformation import Method, transformation
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Key, Params, Updates


class Means(NamedTuple):
    """This takes the place of `mean` in AdaSVRG's state."""

    iterates: Params | None  # of this loop, if the next snapshot is their average
    snapshots: Params  # of this stage


def multistage_adasvrg(
    learning_rate: LearningRate = None,
    *,
    epsilon: float | None = None,
    outer_loops: int | None = None,
    variant: str = "scalar",
    delta: float = 1e-8,
    snapshot: str = "average",
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> Method:
    """Multi-stage AdaSVRG, Algorithm 2 of "SVRG meets AdaGrad".

    Stage i = 1, ..., ceil(log2(1 / epsilon)) runs `outer_loops` loops of 2^(i+1) steps and hands
    the mean of its snapshots to the next. `solve` stops after the last stage, with `MAX_OUTER` if
    the tolerance is not met. By hand, further updates repeat the last stage. It reads `updates` as
    `scale_by_svrg` does.

    Args:
      learning_rate: as in `adasvrg`.
      epsilon: the target error, which sets the number of stages. None is 1e-4.
      outer_loops: loops per stage, at least 3. None is 3.
      variant: as in `adasvrg`.
      delta: as in `adasvrg`.
      snapshot: as in `adasvrg`, but "average" by default, as in the analysis.
      projection: as in `adasvrg`.
      key: as in `adasvrg`.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> method = vr.multistage_adasvrg(epsilon=0.25)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 5.0]), method, tol=0)
      >>> print(result.history.inner_steps[1:7])
      [4. 4. 4. 8. 8. 8.]
    """
    _check_constants(epsilon, outer_loops)
    call = checked_call(multistage_adasvrg, locals())
    loops = checks.count("outer_loops", 3 if outer_loops is None else outer_loops, 3)
    stages = math.ceil(math.log2(1 / float(1e-4 if epsilon is None else epsilon)))
    stage = adasvrg(learning_rate, variant=variant, delta=delta, snapshot=snapshot)

    def length(outer: jax.Array) -> jax.Array:
        return 4 << jnp.minimum(outer // loops, stages - 1)

    def init(params: Params, setup: Setup) -> AdaSVRGState:
        state = stage.init(params, setup)
        return state._replace(mean=Means(state.mean, trees.zeros(params)))

    def update(
        updates: Updates, state: AdaSVRGState, params: Params, oracle: Oracle
    ) -> tuple[Updates, AdaSVRGState]:
        iterates, snapshots = state.mean
        move, state = stage.rule(updates, state._replace(mean=iterates), params, oracle)
        # A loop's last update leads to a snapshot. A stage's last leads to the mean of those.
        ended = state.loop.ended & ~state.loop.probing
        count = jnp.remainder(state.loop.outer - 1, loops) + 1
        mean = trees.running_mean(snapshots, trees.add(params, move), count)
        move = trees.where(ended & (count == loops), trees.sub(mean, params), move)
        return move, state._replace(mean=Means(state.mean, trees.where(ended, mean, snapshots)))

    about = AboutLoops(probes=stage.about.probes, max_outer=stages * loops)
    return transformation(call, init, update, about, lengths=checked_inner_steps(length))


def _check_constants(epsilon: float | None, outer_loops: int | None) -> None:
    if checks.is_traced((epsilon, outer_loops)):
        raise TypeError(
            "epsilon and outer_loops must be constants; with optax.inject_hyperparams, "
            'pass static_args=("epsilon", "outer_loops")'
        )
    if epsilon is not None and not 2.0**-29 <= epsilon < 1:
        raise ValueError(f"epsilon must be below 1 and at least 2^-29, got {epsilon}")
