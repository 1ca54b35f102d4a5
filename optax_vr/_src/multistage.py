"""Multi-stage AdaSVRG."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.adasvrg import adasvrg_parts
from optax_vr._src.parts.snapshots import Stages
from optax_vr._src.parts.transformation import transformation
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Key


def multistage_adasvrg(
    learning_rate: optax.ScalarOrSchedule | None = None,
    *,
    epsilon: float | None = None,
    outer_loops: int | None = None,
    variant: str = "scalar",
    delta: float = 1e-8,
    snapshot: str = "average",
    projection: ProjectionLike = None,
    key: Key | None = None,
) -> optax.GradientTransformationExtraArgs:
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
    epsilon = 1e-4 if epsilon is None else epsilon
    loops = 3 if outer_loops is None else outer_loops
    if checks.is_traced((epsilon, loops)):
        raise TypeError(
            "epsilon and outer_loops must be constants; with optax.inject_hyperparams, "
            'pass static_args=("epsilon", "outer_loops")'
        )
    if not 2.0**-29 <= epsilon < 1:
        raise ValueError(f"epsilon must be below 1 and at least 2^-29, got {epsilon}")
    loops = checks.count("outer_loops", loops, 3)
    stages = math.ceil(math.log2(1 / epsilon))

    def length(outer: jax.Array) -> jax.Array:
        return 4 << jnp.minimum(outer // loops, stages - 1)

    parts = adasvrg_parts(
        learning_rate,
        inner_steps=length,
        variant=variant,
        delta=delta,
        snapshot=snapshot,
        projection=projection,
        key=key,
    )
    return transformation(
        dataclasses.replace(
            parts,
            name="multistage_adasvrg",
            snapshot=Stages(parts.snapshot, loops),
            last_outer=stages * loops,
        )
    )
