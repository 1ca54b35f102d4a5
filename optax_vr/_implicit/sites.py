"""Where derivatives are taken: one Newton step on from the answer, with a preconditioner.

The stopping rule leaves an error in the parameters that is the root of the one in the loss. The
step removes it, shows whether the answer is a solution at all, and tries the preconditioner.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core import control, memory, trees
from optax_vr._core.derivatives import Linear
from optax_vr._core.precision import dot
from optax_vr._core.types import Flag
from optax_vr._curvature.tolerances import tolerances
from optax_vr._implicit import conditions, roots
from optax_vr._implicit.conditions import Linearised, Problem
from optax_vr._implicit.roots import Root
from optax_vr._job.result import Status
from optax_vr._methods.default.constants import WIDEST
from optax_vr._methods.metric import Metric
from optax_vr._proximal import newton

_ALWAYS_FORMED = 8
_PRODUCT_BYTES = 2**26  # of the Hessian-vector products taken at once
_STEP_ACCURACY = 1e-3


class Run(NamedTuple):
    status: jax.Array
    metric: Metric | None  # that the method has learnt
    surveyed: Flag


class Site(NamedTuple):
    step: jax.Array
    root: Root
    steps: jax.Array | None  # of the proximal operator
    solved: jax.Array


class _Step(NamedTuple):
    move: jax.Array
    root: Root
    steps: jax.Array | None
    gain: jax.Array  # twice that of the quadratic model, up to its sign
    found: jax.Array  # whether its system was solved


def most_iterations(size: int) -> int:
    return 100 + 4 * min(size, 1000)


def _formed(hessian: Linear, like: jax.Array) -> jax.Array:
    at_once = _PRODUCT_BYTES // max(memory.intermediate_bytes(hessian, like), 1)
    return control.in_rounds(hessian, jnp.eye(like.size, dtype=like.dtype), at_once)


def _guess(hessian: Linear, like: jax.Array, run: Run) -> jax.Array | Root:
    """At the Hessian: a matrix for few parameters, and for many a root of its inverse."""
    metric = run.metric or Metric()
    learnt = metric.less is not None if like.size > WIDEST else metric.basis is not None
    surveyed = jnp.asarray(run.surveyed) & learnt
    scale = roots.balancing(hessian, like, ~surveyed)
    if like.size > WIDEST and learnt:
        root = roots.of_low_rank(metric)
        return trees.where(surveyed, root, Root(scale, less=jnp.zeros_like(metric.less)))
    if like.size > WIDEST:
        return Root(scale)

    def from_basis(_: jax.Array) -> jax.Array:
        root = newton.factors(metric.basis).root
        return dot(root.T, root)

    return control.when(surveyed if learnt else False, from_basis, jnp.diag(scale**-2))


def _attempt(
    problem: Problem, at: Linearised, guess: jax.Array | Root, most: jax.Array | int
) -> _Step:
    def solve(matrix: Linear, root: Root, right: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Damped, since in a flat direction the gradient is all rounding."""
        damped = lambda v: matrix(v) + roots.jitter(v) * trees.divide(v, root.scale**2)
        found, missed = roots.iterate(damped, root, right, _STEP_ACCURACY, most)
        return jnp.where(missed < 1, found, 0), missed <= 10 * _STEP_ACCURACY

    if problem.proximal is None:
        root = guess if isinstance(guess, Root) else roots.of_matrix(guess)
        move, found = solve(at.hessian, root, -at.grad)
        return _Step(move, root, None, trees.vdot(at.grad, move), found)
    natural = guess.scale**2 if isinstance(guess, Root) else trees.divide(1, jnp.diag(guess))
    face = conditions.face_at(problem, at, problem.telling_steps(at.params, at.grad, natural))
    if isinstance(guess, Root):
        root = Root(jnp.sqrt(face.steps))
    else:
        along, held = jax.vmap(face.along), jnp.diag(1 / face.steps)
        root = roots.of_matrix(along(along(guess).T) + held - along(held))
    plain = face.landed - at.params
    v, found = solve(face.matrix(at.hessian), root, face.right(at.hessian, 0.0, plain))
    move = face.along(v) + plain
    return _Step(move, root, face.steps, trees.vdot(plain / face.steps, move), found)


def _newton_step(problem: Problem, at: Linearised, run: Run) -> _Step:
    size, attempt = at.params.size, functools.partial(_attempt, problem, at)
    if size <= _ALWAYS_FORMED:
        return attempt(_formed(at.hessian, at.params), most_iterations(size))
    guess = _guess(at.hessian, at.params, run)
    if size > WIDEST:
        return attempt(guess, most_iterations(size))

    def again(i: jax.Array, _: _Step) -> _Step:
        known = control.when(i > 0, lambda _: _formed(at.hessian, at.params), guess)
        return attempt(known, jnp.where(i > 0, most_iterations(size), 12 + size // 16))

    shapes = jax.eval_shape(lambda: attempt(guess, 1))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    return control.repeat(lambda step: ~step.found, again, blank, stop=2)


def site_of(problem: Problem, params: jax.Array, run: Run) -> Site:
    at = conditions.linearised(problem, params)
    step = _newton_step(problem, at, run)
    # A run that was asked for more than rounding allows has not converged, but has the solution.
    bent = jnp.abs(trees.vdot(params, at.hessian(params)))
    last_bits = trees.divide(16 * jnp.finfo(params.dtype).eps * params, step.root.scale)
    allowed = tolerances(params).share * jnp.minimum(jnp.abs(at.value), bent)
    level = step.found & (jnp.abs(step.gain) <= allowed + jnp.sum(last_bits**2))
    solved = (run.status == int(Status.CONVERGED)) | (level & (run.status < int(Status.DIVERGED)))
    return Site(step.move, step.root, step.steps, solved)
