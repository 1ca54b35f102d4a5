"""The condition that a solution meets, and its linearisation.

A solution is a fixed point w = P(w - T g(w)), for the proximal operator P and any steps T. Let J be
the derivative of P, H the Hessian, and b and c the changes of g and P with all else. Then

    dw = J v + c,  where  (J H J + J (I - J) / T) v = J (c / T - b - H c).

That matrix is symmetric. With L1 or a box, J is 0 or 1, and it is the Hessian on the active set.
With neither a constraint nor a penalty, J is I and c is 0. Vectors are the parameters, flattened.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec as P

from optax_vr._compiling.frozen import Frozen, freeze
from optax_vr._core import memory, random, trees
from optax_vr._core.derivatives import Linear
from optax_vr._core.types import Scalar, Tree
from optax_vr._job.devices import per_device
from optax_vr._job.job import Job
from optax_vr._kernels import chunks


class Problem(NamedTuple):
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


def _evaluate(job: Job, params: Tree) -> Tree:
    """Each chunk is computed anew, or differentiating would hold them all."""
    loss = jax.checkpoint(lambda *args: job.objective.loss(*args))  # a new function, so not cached
    return dataclasses.replace(job.objective, loss=loss).evaluate(params, ())[:2]


def problem_of(job: Job, like: Tree) -> Problem:
    """`like` is abstract parameters. Every traced call pays for this, so it takes no gradient."""
    objective, vector = (
        job.objective,
        jax.ShapeDtypeStruct((trees.size(like),), trees.scalar_dtype(like)),
    )

    def params(x: jax.Array) -> Tree:
        return trees.cast_like(trees.ravel(trees.zeros(like))[1](x), like)

    def in_parts(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value, grad = per_device(_evaluate, job, P(), P(), params(x))
        return value.astype(x.dtype), trees.ravel(grad)[0]

    def proximal(x: jax.Array, steps: jax.Array, grad: jax.Array) -> tuple[Scalar, ...]:
        prox = job.proximal(tree := params(x), random.key_data(0))
        assert prox is not None
        prox = prox.flat(tree)
        value = jnp.asarray(prox.value(x), x.dtype)
        return prox.each(x, steps), value, prox.telling_steps(x, grad, steps)

    loss = None
    if objective.shards is None and objective.chunk_size is None:
        loss = freeze(
            lambda x: objective.mean_loss(params(x), objective.data).astype(x.dtype), vector
        )
    if loss is None or 3 * memory.bytes_made(loss.code.jaxpr) > chunks.ACTIVATION_BYTES:
        loss = freeze(in_parts, vector)
    return Problem(loss, freeze(proximal, *[vector] * 3) if job.is_proximal else None)


class Face(NamedTuple):
    """What the constraint or penalty makes of the conditions at a point."""

    steps: jax.Array  # T
    forward: jax.Array  # w - T g
    landed: jax.Array  # P of that
    along: Linear  # J

    def matrix(self, hessian: Linear) -> Linear:
        def product(v: jax.Array) -> jax.Array:
            kept = self.along(v)
            return self.along(hessian(kept) + (v - kept) / self.steps)

        return product

    def right(self, hessian: Linear, b: jax.Array | float, c: jax.Array) -> jax.Array:
        return self.along(c / self.steps - b - hessian(c))


class Linearised(NamedTuple):
    params: jax.Array
    value: jax.Array
    grad: jax.Array
    hessian: Linear


def linearised(problem: Problem, params: jax.Array) -> Linearised:
    (value, grad), both = jax.linearize(problem.evaluate, params)
    return Linearised(params, value, grad, lambda v: both(v)[1])


def face_at(problem: Problem, at: Linearised, steps: jax.Array) -> Face:
    forward = at.params - steps * at.grad
    return Face(steps, forward, *jax.linearize(lambda y: problem.prox(y, steps), forward))


def change(function: Callable[[Problem], Tree], problem: Problem, dots: list[Tree]) -> Tree:
    """The derivative in the numbers of the problem. `dots` is None for those that stay."""
    numbers, structure = jax.tree.flatten(problem)
    moving = [i for i, dot in enumerate(dots) if dot is not None]

    def moved(*values: jax.Array) -> Tree:
        new = dict(zip(moving, values))
        return function(jax.tree.unflatten(structure, [new.get(*x) for x in enumerate(numbers)]))

    return jax.jvp(moved, [numbers[i] for i in moving], [dots[i] for i in moving])[1]
