"""Finds the faults of the input that end a run: numbers that are not finite, and rows that vary."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._solver.data import rows
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.sources import Source
from optax_vr._solver.data.sparse import SparseRows
from optax_vr._solver.results import messages
from optax_vr._solver.results.result import Result
from optax_vr._src.runner.carry import Run
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks, control
from optax_vr._src.utils.types import Array, Data, Params, Tree

Faults = tuple[dict[str, Array], Array]  # as `Causes.bad_rows` and `Causes.bad_start`


def _first_bad_row(leaf: jax.Array | SparseRows) -> jax.Array:
    values = leaf.values if isinstance(leaf, SparseRows) else leaf
    if not jnp.issubdtype(values.dtype, jnp.inexact):
        return jnp.int32(-1)
    bad = ~jnp.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    first = bad.argmax()
    if isinstance(leaf, SparseRows) and leaf.owners is not None:
        first = leaf.owners[first]
    return jnp.where(bad.any(), first.astype(jnp.int32), -1)


def _by_name(data: Data) -> dict[str, Tree]:
    pairs = jax.tree.leaves_with_path(data, is_leaf=lambda x: isinstance(x, SparseRows))
    return {f"data{jax.tree_util.keystr(path)}": leaf for path, leaf in pairs}


@jax.jit
def _first_bad_rows(data: Data) -> dict[str, Array]:
    return {name: _first_bad_row(leaf) for name, leaf in _by_name(data).items()}


def _in_stream(source: Source, chunk_size: int, none: dict[str, Array]) -> dict[str, Array]:
    seen = 0
    for chunk in source.chunks(chunk_size):
        found = jax.device_get(_first_bad_rows(jax.tree.map(rows.to_device, chunk)))
        if max(found.values()) >= 0:
            return {name: row + seen * (row >= 0) for name, row in found.items()}
        seen += rows.count(chunk)
    return none


def with_faults_of_input(
    result: Result, objective: Objective, start: Params, source: Source | None = None
) -> Result:
    """The input is searched only if some run is `NONFINITE`."""

    def search(none: Faults) -> Faults:
        xp = checks.array_module(start)
        bad_start = xp.stack([~xp.isfinite(x).all() for x in jax.tree.leaves(start)]).any()
        if source is not None:
            return _in_stream(source, objective.rows_at_once, none[0]), bad_start
        data, shards = objective.data, objective.shards
        return _first_bad_rows(data if shards is None else shards.real_rows(data)), bad_start

    none: Faults = dict.fromkeys(_by_name(objective.data), np.int32(-1)), np.False_
    xp = checks.array_module(result.status)
    found = control.when(xp.any(xp.asarray(result.status) == int(Status.NONFINITE)), search, none)

    def for_each_run(x: Array) -> Array:
        return checks.array_module(x).broadcast_to(x, np.shape(result.status))[()]

    bad_rows, bad_start = jax.tree.map(for_each_run, found)
    varies = for_each_run(np.bool_(source is not None and source.varies))
    causes = result._causes._replace(bad_rows=bad_rows, bad_start=bad_start, rows_vary=varies)
    if varies.any() and result.method != "optax":
        warnings.warn(messages.ROWS_VARY, stacklevel=3)
    return dataclasses.replace(result, _causes=causes)


def ended_if_rows_vary(source: Source, run: Run) -> Run | None:
    """Such a run can never converge, so it ends with the first loop that gains nothing."""
    losses, last = run.carry.history[:, 0], int(run.carry.outer)
    if not (source.varies and run.running and last > 0) or losses[last] < losses[last - 1]:
        return None
    return run._replace(carry=run.carry._replace(status=np.int32(Status.STALLED)), due=np.False_)
