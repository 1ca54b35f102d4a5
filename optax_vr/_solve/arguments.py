"""Checks the arguments that `solve` and `sweep` share, and makes a job of them."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from optax_vr._compiling import splitting
from optax_vr._core import arrays, checks, trees
from optax_vr._core.layout import Layout
from optax_vr._core.types import Data, Loss, Params, Scalar
from optax_vr._job.chains import Factory
from optax_vr._job.job import Job, Plan
from optax_vr._job.optimizers import optimizer_for
from optax_vr._job.recipes import Recipe
from optax_vr._kernels import rows, sharding
from optax_vr._kernels.objective import Objective, choose_batch_size
from optax_vr._kernels.sampling import SAMPLINGS
from optax_vr._kernels.sources import Streamed
from optax_vr._methods.method import Setup
from optax_vr._methods.transformation import method_of
from optax_vr._proximal.operators import Proximal
from optax_vr._proximal.penalties import Penalty, proximal_for


def in_memory(
    loss: Loss,
    data: Data,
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


def check_problem(loss: Loss, params: Params, sampling: str) -> None:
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
    params: Params,
    method: optax.GradientTransformation | Factory,
    penalty: Proximal | None,
    *,
    swept: bool = False,
) -> Job:
    """Traces the user's functions, so that their faults show before anything is compiled."""
    layout = Layout(params)
    objective, value = objective.staged(layout.abstract)
    # On a stream only the host can go through all rows, and it cannot do so from inside a chain.
    all_rows = not isinstance(objective, Streamed) or method_of(method) is not None
    eps = float(jnp.finfo(value.dtype).eps) if jnp.issubdtype(value.dtype, jnp.floating) else 0.0
    setup = Setup(objective.epoch, None, all_rows, eps)  # type: ignore[arg-type]
    optimizer = optimizer_for(method, layout, value, setup, swept)
    with arrays.full_precision():
        penalty = splitting.split(penalty, layout.abstract).join()
    job = Job(objective, layout, optimizer, penalty, paired=swept)
    if penalty is not None:
        optimizer.outline.check_penalty()
        proximal_for(optimizer.outline.constraint, penalty)
    if isinstance(penalty, Penalty):
        jax.eval_shape(lambda x: penalty.value(penalty.inside(trees.widen(x))), layout.abstract)
    return job


def make_plan(job: Job, max_outer: int, tol: Scalar | None, output: str, recipe: Recipe) -> Plan:
    checks.option("output", output, ("last", "average"))
    max_outer = checks.count("max_outer", max_outer, 0)
    budget = np.asarray(max_outer, np.int32)
    return Plan(job.layout, budget, max_outer + 1, tol is None, output == "average", recipe)
