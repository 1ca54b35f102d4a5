"""Takes one job from its start to its result."""

from typing import Any

import jax
from jax.sharding import PartitionSpec as P

from optax_vr import _random
from optax_vr._solver import loops, sharding
from optax_vr._solver.driver import drive
from optax_vr._solver.job import Carry, Job, start
from optax_vr._solver.programs import Program
from optax_vr._solver.result import Result
from optax_vr._solver.verdicts import finish
from optax_vr._trees import Tree


def _partition(memo: Any) -> Carry:
    return Carry(*[P()] * len(Carry._fields))._replace(memo=memo)


def _start(job: Job, _: None, params: Tree, key: jax.Array, tol: Any) -> Carry:
    return sharding.per_device(start, job, None, (params, key, tol), _partition)


def _advance(job: Job, carry: Carry, count: Any) -> Carry:
    advance = lambda job, carry, count: loops.advance(job, carry, count, carry.key)
    return sharding.per_device(advance, job, carry, (count,), _partition)


def run(job: Job, params: Tree, key: Any, tol: Any, progress=False) -> Result:
    program = Program(job)
    carry = program(_start, None, params, _random.key_data(0 if key is None else key), tol)
    return finish(drive(lambda carry, count: program(_advance, carry, count), carry))
