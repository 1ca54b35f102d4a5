"""The carry before the first loop."""

import jax
import jax.numpy as jnp

from optax_vr._core import trees
from optax_vr._core.types import Scalar, Tree
from optax_vr._curvature.tolerances import tolerances
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._job.result import RUNNING, History
from optax_vr._methods.method import Point


def start(job: Job, params: Tree, key: jax.Array, tol: Scalar | None) -> Carry:
    dtype = trees.scalar_dtype(params)
    real = lambda x: jnp.asarray(x, dtype)
    params, passes = job.objective.first_point(trees.cast_like(params, params))  # no weak types
    if (prox := job.proximal(params, key)) is not None:
        params = trees.cast_like(prox.first_inside(trees.widen(params)), params)
    state = job.optimizer.init(params, key)
    if job.penalty is not None:  # a method that cannot take it says so now, before any compiling
        jax.eval_shape(lambda: job.offer(state, key, Point(params, 0.0, params)))
    rtol = 0.0
    if tol is None:
        rtol = tolerances(params).first_check
        size, spent = job.objective.gradient_scale(params)
        passes += spent
        tol = rtol * jnp.where(jnp.isfinite(size), size, 0)
    return Carry(
        params=params,
        state=state,
        cache=job.objective.new_cache(params),
        mean=trees.widen(params) if job.average else None,
        sizes=jnp.array([job.objective.n, job.objective.batch_size], jnp.int32),
        key=key,
        loops_opened=jnp.int32(0),
        outer=jnp.int32(0),
        passes=real(passes),
        max_norm=real(0),
        scale=real(0),
        tol=real(tol),
        rtol=real(rtol),
        status=jnp.int32(RUNNING),
        answer=params,
        loss=real(0),
        grad_norm=real(0),
        recipe=job.recipe,
        history=jnp.zeros((job.entries, len(History._fields)), dtype),
    )
