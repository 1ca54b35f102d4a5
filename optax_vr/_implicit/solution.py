"""Gives a result its derivatives. The loops themselves never see one."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from optax_vr._compiling import skeletons
from optax_vr._core import checks, control, derivatives, precision, trees
from optax_vr._core.derivatives import Linear
from optax_vr._core.types import Array, Tree
from optax_vr._implicit import conditions, roots, sites
from optax_vr._implicit.conditions import Problem
from optax_vr._implicit.sites import Run, Site
from optax_vr._job import histories
from optax_vr._job.job import Job
from optax_vr._job.result import Result
from optax_vr._methods.method import method_states

_RESTARTS = 3


def underived(run: Callable[..., Result], job: Job, **given: Tree) -> Result:
    """`run(job, **given)` without derivatives. Under `jax.grad` alone it is a plain call."""
    if checks.at_top_level():
        return run(job, **given)
    traced = lambda job, given: checks.is_traced((skeletons.split(job).numbers, given))
    was_traced = traced(job, given)
    job, given = skeletons.detached(job), derivatives.detached(given)
    if was_traced and not traced(job, given):
        try:
            with jax.core.eval_context():
                return run(dataclasses.replace(job, entries=histories.room_for(0)), **given)
        except jax.errors.UnexpectedTracerError:  # the loss's constants could not be taken out
            pass
    return derivatives.detached(run(job, **given))


def _solved(matrix: Linear, site: Site, right: jax.Array) -> jax.Array:
    """NaN unless the residual is small: a singular system may have no solution."""
    eps, most = float(jnp.finfo(right.dtype).eps), sites.most_iterations(right.size)
    enough, size = 10 * eps**0.5, trees.norm(site.root.back(right))

    def improve(i: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        found, rest, left = carry
        tol = jnp.where(i == 0, eps**0.55, jnp.minimum(enough / left, 1) / 2)
        new = found + roots.iterate(matrix, site.root, rest, tol, most)[0]
        remains = right - matrix(new)
        share = trees.norm(site.root.back(remains)) / size
        return trees.where(share < left, (new, remains, share), carry)

    start: tuple[jax.Array, ...] = (jnp.zeros_like(right), right, (size != 0).astype(size.dtype))
    found, _, left = control.repeat(lambda carry: carry[2] > enough, improve, start, stop=_RESTARTS)
    return jnp.where(left <= eps**0.3, found, jnp.nan)


def _flag(site: Site, dot: jax.Array) -> jax.Array:
    return dot * jnp.where(site.solved, 1, jnp.nan).astype(dot.dtype)


@jax.jit
def _site(problem: Problem, params: Tree, run: Run) -> Site:
    return sites.site_of(problem, trees.ravel(params)[0], run)


@jax.jit
def _params_dot(problem: Problem, params: Tree, site: Site, dots: list[Tree]) -> Tree:
    vector, unravel = trees.ravel(params)
    vector += site.step
    at = conditions.linearised(problem, vector)
    b = conditions.change(lambda x: x.evaluate(vector)[1], problem, dots)
    solver = lambda matrix: functools.partial(
        jax.lax.custom_linear_solve,
        matrix,
        solve=lambda matrix, right: _solved(matrix, site, right),
        symmetric=True,
    )
    if site.steps is None:
        dot = solver(at.hessian)(-b)
    else:
        face = conditions.face_at(problem, at, site.steps)
        c = _prox_change(problem, face.forward, face.steps, dots)
        dot = face.along(solver(face.matrix(at.hessian))(face.right(at.hessian, b, c))) + c
    return trees.cast_like(unravel(_flag(site, dot)), params)


def _prox_change(problem: Problem, y: jax.Array, steps: jax.Array, dots: list[Tree]) -> jax.Array:
    return conditions.change(lambda x: x.prox(y, steps), problem, dots)


@jax.jit
def _loss_dot(problem: Problem, params: Tree, site: Site, dots: list[Tree]) -> jax.Array:
    """The solution's own move changes nothing to first order, but for a bound that carries it."""
    vector = trees.ravel(params)[0] + site.step
    dot = conditions.change(lambda x: x.evaluate(vector)[0], problem, dots)
    if site.steps is not None:
        grad = problem.evaluate(vector)[1]
        forward = vector - site.steps * grad
        landed = problem.prox(forward, site.steps)
        slope = jax.grad(problem.penalty)(landed)  # NaN on a kink, where nothing moves
        carried = _prox_change(problem, forward, site.steps, dots)
        dot += conditions.change(lambda x: x.penalty(landed), problem, dots)
        dot += trees.vdot(grad + jnp.where(jnp.isfinite(slope), slope, 0), carried)
    return _flag(site, dot)


@jax.custom_jvp
def _solution(found: Tree, problem: Problem, run: Run) -> Tree:
    """The parameters and the loss as they are."""
    return found


def _solution_jvp(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    # Its own outputs, so that this rule has a derivative too.
    (params, loss), (_, problem, run) = _solution(*primals), primals
    dots = [None if isinstance(x, SymbolicZero) else x for x in jax.tree.leaves(tangents[1])]
    with precision.full():
        site = _site(*jax.lax.stop_gradient((problem, params, run)))
        given = (problem, params, site, dots)
        return (params, loss), (_params_dot(*given), _loss_dot(*given))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def with_derivatives(job: Job, result: Result) -> Result:
    """`job` is as the user gave it, with the loss not staged."""
    if checks.at_top_level():
        return result
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), result.params)
    problem = conditions.problem_of(job, like)
    if not checks.is_traced(problem):
        return result
    states = method_states(result.state)
    learnt = job.optimizer.outline.metric(states[0]) if states else None
    run = Run(jnp.asarray(result.status, np.int32), *(learnt or (None, False)))
    params, loss = _solution((result.params, result.loss), problem, run)
    return dataclasses.replace(result, params=params, loss=loss)


def in_lanes(job: Job, steps: Array, result: Result) -> Result:
    """The same for a sweep, whose axes are the step sizes and the seeds."""
    if checks.at_top_level():
        return result

    def lane(step: jax.Array, result: Result) -> Tree:
        found = with_derivatives(job.at(step), result)
        return found.params, found.loss

    params, loss = jax.vmap(jax.vmap(lane, (None, 0)))(jnp.asarray(steps), result)
    return dataclasses.replace(result, params=params, loss=loss)
