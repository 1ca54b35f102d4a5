"""The gradient in float64 at a float32 point, for where its own rounding would decide a check."""

import dataclasses

import jax
import numpy as np

from optax_vr import losses
from optax_vr._compiling.programs import Program
from optax_vr._compiling.staging import Staged
from optax_vr._core import trees
from optax_vr._core.types import Tree
from optax_vr._data.objective import Objective


def _evaluate(objective: Objective, _: None, params: Tree) -> Tree:
    return objective.evaluate(params, ())[:2]


def gradient(objective: Objective, params: Tree) -> Tree:
    """Rounded to float32 at the end. None unless the rows are on one device that has float64."""
    loss, plain = objective.loss, type(objective) is Objective and objective.shards is None
    if not plain or trees.scalar_dtype(params) != np.float32 or jax.default_backend() == "tpu":
        return None
    if not isinstance(loss, Staged | losses.Penalised):
        return None
    unstaged = dataclasses.replace(objective, loss=getattr(loss, "function", loss))
    wide = jax.tree.map(lambda x: np.asarray(x, np.float64), params)
    with jax.enable_x64(True):
        try:
            value, grad = Program(unstaged.staged(wide)[0])(_evaluate, None, wide)
        except (TypeError, ValueError):  # the loss insists on float32
            return None
    if value.dtype != np.float64:
        return None
    return jax.tree.map(lambda x: np.asarray(x).astype(np.float32), grad)
