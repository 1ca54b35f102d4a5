"""Checks the arguments that `solve` and `sweep` share, and makes a job of them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from optax_vr._compiling import skeletons
from optax_vr._core import checks, precision, trees
from optax_vr._core.types import Loss, Scalar, Tree
from optax_vr._job import histories
from optax_vr._job.chains import Factory
from optax_vr._job.job import Job
from optax_vr._job.optimizers import optimizer_for
from optax_vr._job.recipes import Recipe, recipe_of
from optax_vr._kernels import rows, sharding
from optax_vr._kernels.objective import Objective, choose_batch_size
from optax_vr._kernels.sampling import SAMPLINGS
from optax_vr._proximal.operators import Proximal


def in_memory(
    loss: Loss,
    data: Tree,
    batch_size: int | None,
    sampling: str,
    mesh: Mesh | None = None,
    chunk_size: int | None = None,
) -> Objective:
    data = rows.checked(data)
    n, shards = rows.count(data), None
    if mesh is None:
        batch_size = choose_batch_size(batch_size, n)
        data = rows.on_device(data, batch_size, repeats=sampling == "replacement")
    else:
        data, shards, n = sharding.distribute(data, mesh)
        batch_size = choose_batch_size(batch_size, n, mesh.size)
    return Objective(loss, data, n, batch_size, sampling, shards, chunk_size)


def check_problem(loss: Loss, params: Tree, sampling: str) -> None:
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, batch), got {loss!r}")
    checks.option("sampling", sampling, SAMPLINGS)
    checks.real_params(params)
    if trees.size(params) == 0:
        raise ValueError("params holds no numbers; there is nothing to fit")


def check_tolerance(tol: Scalar | None) -> Scalar | None:
    return None if tol is None else checks.non_negative("tol", tol)


def make_job(
    objective: Objective,
    params: Tree,
    method: optax.GradientTransformation | Factory,
    max_outer: int,
    output: str = "last",
    penalty: Proximal | None = None,
    *,
    swept: bool = False,
) -> Job:
    """Traces the user's functions, so that their faults show before anything is compiled."""
    checks.option("output", output, ("last", "average"))
    max_outer = checks.count("max_outer", max_outer, 0)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)), params)
    objective, value = objective.staged(shapes)
    optimizer = optimizer_for(method, shapes, value, objective.epoch, swept)
    recipe = Recipe() if swept else recipe_of(method)
    # Under a transformation there is no host to make more room.
    entries = histories.room_for(0) if checks.at_top_level() else max_outer + 1
    budget = np.asarray(max_outer, np.int32)
    with precision.full():
        penalty = skeletons.split(penalty, shapes).join()
    sampled = optimizer.outline.wants_sample(trees.size(params), penalty)
    usual = (objective, optimizer, budget, entries, penalty, output == "average", recipe)
    return Job(*usual, paired=swept, gives_sample=sampled)
