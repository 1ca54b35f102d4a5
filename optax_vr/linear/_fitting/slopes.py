"""A linear problem's gradient over all columns, with its products on the host."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr import losses
from optax_vr._compiling.programs import Program
from optax_vr._core import padding
from optax_vr._kernels import sharding
from optax_vr.linear._problem import Problem


def _by_row(loss: losses.ByRow, _: None, z: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, back = jax.vjp(lambda z: loss(z, y), z)
    return values, back(jnp.ones_like(values))[0]


class Slopes(NamedTuple):
    """Of the loss without penalties, for the solver's parameters."""

    value: float
    grad: np.ndarray


def measure(problem: Problem, params: np.ndarray, part: Problem | None = None) -> Slopes:
    """With `part`, the parameters are its own, and those of the other columns are zero."""
    task, n, X = problem.task, len(problem.task.y), (part or problem).task.X
    z = X @ params[: X.shape[1]] + params[X.shape[1] :].sum(axis=0)
    z = z if task.offset is None else z + task.offset
    with jax.enable_x64(problem.dtype == np.float64):
        rows = (padding.padded(x, padding.room_for(n)) for x in (z, task.y))
        values, slope = (np.asarray(x)[:n] for x in Program(task.by_row)(_by_row, None, *rows))
    slope = (slope.T * task.weight).T
    grad = np.concatenate([task.X.T @ slope, slope.sum(axis=0, keepdims=True)])[: problem.shape[0]]
    total = lambda x: sharding.sum_over_processes(x, problem.mesh)
    return Slopes(float(total(np.sum(values * task.weight))), total(grad))


def pulls(problem: Problem, grad: np.ndarray) -> np.ndarray:
    """How hard each parameter is pulled from zero, where it may go. There is an axis of classes."""
    lower, upper = problem.bounds or (-1, 1)
    allowed = np.where(grad < 0, upper > 0, lower < 0)
    return (abs(grad) * allowed).reshape(len(grad), -1)
