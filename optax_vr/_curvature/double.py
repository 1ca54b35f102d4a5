"""A float32 problem in float64, for where rounding would otherwise decide. Needs x64 on."""

import dataclasses

import jax
import numpy as np

from optax_vr import losses
from optax_vr._compiling import skeletons
from optax_vr._compiling.programs import Program
from optax_vr._compiling.staging import Staged
from optax_vr._core import trees
from optax_vr._core.types import Tree
from optax_vr._job.job import Job
from optax_vr._kernels.objective import Objective
from optax_vr._methods.method import Point


def _evaluate(job: Job, _: None, params: Tree) -> Point:
    return Point(params, *job.objective.evaluate(params, ())[:2])


def point(wide: Job, params: Tree) -> Point:
    return jax.device_get(Program(wide)(_evaluate, None, trees.on_host(params, np.float64)))


def widened(job: Job, params: Tree) -> Job | None:
    """None unless the parameters are float32, and the rows on one device that has float64."""
    objective, loss = job.objective, job.objective.loss
    plain = type(objective) is Objective and objective.shards is None
    if not plain or trees.scalar_dtype(params) != np.float32 or jax.default_backend() == "tpu":
        return None
    if not isinstance(loss, Staged | losses.Penalised):
        return None
    unstaged = dataclasses.replace(objective, loss=getattr(loss, "function", loss))
    try:
        objective, value = unstaged.staged(trees.on_host(params, np.float64))
    except (TypeError, ValueError):  # the loss insists on float32
        return None
    if value.dtype != np.float64:
        return None
    return dataclasses.replace(job, objective=skeletons.detached(objective))
