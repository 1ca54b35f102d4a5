"""Runs step sizes by seeds in one program."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr import _checks, _random, _trees
from optax_vr._solver import arguments, loops
from optax_vr._solver.driver import drive
from optax_vr._solver.job import Carry, Job, start
from optax_vr._solver.programs import Program
from optax_vr._solver.result import SweepResult
from optax_vr._solver.verdicts import finish
from optax_vr._trees import Tree


def sweep(
    loss: Callable[[Tree, Tree], jax.Array],
    params: Tree,
    data: Tree,
    method: Callable[[Any], optax.GradientTransformation],
    step_sizes: Any = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0),
    *,
    seeds: int | Sequence[int] = 5,
    batch_size: int | None = None,
    max_outer: int = 50,
    tol: Any = None,
    sampling: str = "shuffle",
    output: str = "last",
    l1: Tree = None,
) -> SweepResult:
    arguments.check_problem(loss, params, sampling)
    if not callable(method):
        raise TypeError(
            "method must be a function from a step size to a transformation, "
            "such as vr.svrg, not the transformation itself"
        )
    steps, keys = _step_sizes(step_sizes, params), _keys(seeds)
    objective = arguments.in_memory(loss, data, batch_size, sampling)
    program = Program(arguments.make_job(objective, method, max_outer, output, l1))
    carry = program(_start, None, steps, keys, params, arguments.check_tolerance(tol))
    carry = drive(lambda carry, count: program(_advance, carry, steps, keys, count), carry)
    return SweepResult(**vars(finish(carry)), step_sizes=steps)


def _step_sizes(step_sizes: Any, params: Tree) -> jax.Array:
    steps = jnp.asarray(step_sizes, _trees.scalar_dtype(params))
    if steps.ndim != 1 or steps.size == 0:
        raise ValueError(f"step_sizes must be a list of one or more numbers, got {step_sizes!r}")
    if not _checks.is_traced(step_sizes):
        for step in step_sizes:
            _checks.non_negative("step_sizes", step)
    return steps


def _keys(seeds: Any) -> jax.Array:
    if isinstance(seeds, int | np.integer):
        seeds = range(_checks.count("seeds", seeds))
    if not hasattr(seeds, "__len__") or len(seeds) == 0:
        raise ValueError(f"seeds must be a count, or a list of seeds or keys, got {seeds!r}")
    return jnp.stack([_random.key_data(seed) for seed in seeds])


def _grid(job: Job, steps: jax.Array, keys: jax.Array, lane: Any, carry: Carry | None) -> Carry:
    """Maps `lane(job, key, carry)` over the grid. A seed's step sizes share its minibatches."""

    def one(step: jax.Array, key: jax.Array, carry: Carry | None) -> Carry:
        return lane(dataclasses.replace(job, method=job.method(step), paired=True), key, carry)

    return jax.vmap(jax.vmap(one, (None, 0, 0)), (0, None, 0))(steps, keys, carry)


def _start(job: Job, _: None, steps: jax.Array, keys: jax.Array, params: Tree, tol: Any) -> Carry:
    return _grid(job, steps, keys, lambda job, key, _: start(job, None, params, key, tol), None)


def _advance(job: Job, carry: Carry, steps: jax.Array, keys: jax.Array, count: Any) -> Carry:
    lane = lambda job, key, carry: loops.advance(job, carry, count, key)
    return _grid(job, steps, keys, lane, carry)
