"""The condition that a solution meets, as functions of one vector, and its linearisation."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._solver.compiling.frozen import Frozen, freeze
from optax_vr._solver.curvature.newton import Face
from optax_vr._solver.data import chunks
from optax_vr._solver.job.job import Job
from optax_vr._src.utils import memory
from optax_vr._src.utils.types import Linear, Scalar, Tree


class Optimality(NamedTuple):
    loss: Frozen  # over all rows; with its gradient, if they are taken in parts
    proximal: Frozen | None  # the three methods below in one, which is quicker to trace

    def evaluate(self, params: jax.Array) -> tuple[jax.Array, jax.Array]:
        alone = len(self.loss.code.jaxpr.outvars) == 1
        return (jax.value_and_grad(self.loss) if alone else self.loss)(params)

    def _part(self, which: int, *args: jax.Array) -> jax.Array:
        assert self.proximal is not None
        return self.proximal(*args)[which]

    def prox(self, y: jax.Array, steps: jax.Array) -> jax.Array:
        return self._part(0, y, steps, steps)

    def penalty(self, params: jax.Array) -> jax.Array:
        return self._part(1, params, *[jnp.ones_like(params)] * 2)

    def telling_steps(self, params: jax.Array, grad: jax.Array, natural: jax.Array) -> jax.Array:
        return self._part(2, params, natural, grad)


def _evaluate(job: Job, x: jax.Array) -> Tree:
    """Each chunk is computed anew, or differentiating would hold them all."""
    loss = jax.checkpoint(lambda *args: job.objective.loss(*args))  # a new function, so not cached
    value, grad = dataclasses.replace(job.flat_objective, loss=loss).evaluate(x)
    return value.astype(x.dtype), grad


def problem_of(job: Job) -> Optimality:
    """Every traced call pays for this, so it takes no gradient where it need not."""
    objective, vector = (
        job.flat_objective,
        jax.ShapeDtypeStruct((job.layout.size,), job.layout.dtype),
    )

    def proximal(x: jax.Array, steps: jax.Array, grad: jax.Array) -> tuple[Scalar, ...]:
        prox = job.flat_prox()
        assert prox is not None
        value = jnp.asarray(prox.value(x), x.dtype)
        return prox.each(x, steps), value, prox.telling_steps(x, grad, steps)

    loss = None
    if objective.shards is None and objective.chunk_size is None:
        loss = freeze(lambda x: objective.mean_loss(x, objective.data).astype(x.dtype), vector)
    if loss is None or 3 * memory.bytes_made(loss.code.jaxpr) > chunks.ACTIVATION_BYTES:
        loss = freeze(lambda x: job.per_device(_evaluate, x), vector)
    return Optimality(loss, freeze(proximal, *[vector] * 3) if job.constrained else None)


class Linearised(NamedTuple):
    params: jax.Array
    value: jax.Array
    grad: jax.Array
    hessian: Linear


def linearised(problem: Optimality, params: jax.Array) -> Linearised:
    """The Hessian is symmetric, so it takes reverse mode, which more losses have."""
    grad, times, value = jax.vjp(lambda x: problem.evaluate(x)[::-1], params, has_aux=True)
    return Linearised(params, value, grad, lambda v: times(v)[0])


def face_at(problem: Optimality, at: Linearised, steps: jax.Array) -> tuple[jax.Array, Face]:
    """Where a proximal step of those sizes lands, and the face there."""
    landed, along = jax.vjp(lambda y: problem.prox(y, steps), at.params - steps * at.grad)
    return landed, Face(steps, lambda v: along(v)[0])


def change(function: Callable[[Optimality], Tree], problem: Optimality, dots: list[Tree]) -> Tree:
    """The derivative in the numbers of the problem. `dots` is None for those that stay."""
    numbers, structure = jax.tree.flatten(problem)
    moving = [i for i, dot in enumerate(dots) if dot is not None]

    def moved(*values: jax.Array) -> Tree:
        new = dict(zip(moving, values))
        return function(jax.tree.unflatten(structure, [new.get(*x) for x in enumerate(numbers)]))

    return jax.jvp(moved, [numbers[i] for i in moving], [dots[i] for i in moving])[1]
