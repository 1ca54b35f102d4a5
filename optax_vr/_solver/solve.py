"""Minimises a finite sum."""

from collections.abc import Callable
from typing import Any

import jax
import optax

from optax_vr import _random
from optax_vr._methods.auto import auto_svrg
from optax_vr._solver import arguments, loops
from optax_vr._solver.driver import drive
from optax_vr._solver.job import Carry, Job, start
from optax_vr._solver.programs import Program
from optax_vr._solver.result import Result
from optax_vr._solver.verdicts import finish
from optax_vr._trees import Tree


def solve(
    loss: Callable[[Tree, Tree], jax.Array],
    params: Tree,
    data: Tree,
    method: optax.GradientTransformation | None = None,
    *,
    batch_size: int | None = None,
    max_outer: int = 200,
    tol: Any = None,
    key: Any = None,
    sampling: str = "shuffle",
    output: str = "last",
    l1: Tree = None,
) -> Result:
    arguments.check_problem(loss, params, sampling)
    objective = arguments.in_memory(loss, data, batch_size, sampling)
    job = arguments.make_job(objective, method or auto_svrg(), max_outer, output, l1)
    program = Program(job)
    key = _random.key_data(0 if key is None else key)
    carry = program(start, None, params, key, arguments.check_tolerance(tol))
    return finish(drive(lambda carry, count: program(_advance, carry, count), carry))


def _advance(job: Job, carry: Carry, count: Any) -> Carry:
    return loops.advance(job, carry, count, carry.key)
