"""Gives a result its derivatives. The loops themselves never see one."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from optax_vr._solver.compiling import splitting
from optax_vr._solver.curvature import newton
from optax_vr._solver.default.svrg.preconditioned_svrg import PreconditionedState
from optax_vr._solver.implicit import conditions, polish
from optax_vr._solver.implicit.conditions import Optimality
from optax_vr._solver.implicit.polish import Ending, Polished
from optax_vr._solver.job.job import Job, Setting
from optax_vr._solver.results.result import Result
from optax_vr._src.parts import axes
from optax_vr._src.parts.loops import method_states
from optax_vr._src.runner.carry import Plan
from optax_vr._src.utils import arrays, checks, control, derivatives, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Linear, Params, Tree

_RESTARTS = 3


def underived(run: Callable[..., Result], job: Job, plan: Plan, **given: Tree) -> Result:
    """`run(job, plan, **given)` without derivatives. Under `jax.grad` alone it is a plain call."""
    if checks.at_top_level():
        return run(job, plan, **given)
    (job, plan), given = splitting.detached((job, plan)), derivatives.detached(given)
    if not checks.is_traced((splitting.split((job, plan)).numbers, given, jnp.zeros(()))):
        try:
            with jax.core.eval_context():
                return run(job, plan, **given)
        except jax.errors.UnexpectedTracerError:  # the loss's constants could not be taken out
            pass
    return derivatives.detached(run(job, plan, **given))


def one_for_each_device(run: Callable[[], Result], inputs: object) -> Result:
    """`run()`, also inside a `shard_map` that checks which values vary over the devices."""
    if not axes.are_checked():
        return run()
    found = axes.unchecked(lambda: derivatives.detached(run()))
    return axes.made_varying(found, axes.varying(splitting.split(inputs).numbers))


def _solved(matrix: Linear, polished: Polished, right: jax.Array) -> jax.Array:
    """NaN unless the residual is small: a singular system may have no solution."""
    eps, most = float(jnp.finfo(right.dtype).eps), polish.most_iterations(right.size)
    length = lambda v: jnp.sqrt(polished.preconditioner.squared_norm(v))
    enough, size = 10 * eps**0.5, length(right)

    def improve(i: jax.Array, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        found, rest, left = carry
        tol = jnp.where(i == 0, eps**0.55, jnp.minimum(enough / left, 1) / 2)
        new = found + newton.solve(matrix, polished.preconditioner, rest, tol, most)[0]
        remains = right - matrix(new)
        share = length(remains) / size
        return trees.where(share < left, (new, remains, share), carry)

    start: tuple[jax.Array, ...] = (jnp.zeros_like(right), right, (size != 0).astype(size.dtype))
    found, _, left = control.repeat(lambda carry: carry[2] > enough, improve, start, stop=_RESTARTS)
    return jnp.where(left <= eps**0.3, found, jnp.nan)


def _flag(polished: Polished, dot: jax.Array) -> jax.Array:
    return dot * jnp.where(polished.solved, 1, jnp.nan).astype(dot.dtype)


@jax.jit
def _polished(problem: Optimality, params: Params, ending: Ending) -> Polished:
    return polish.polished(problem, Layout(params), trees.ravel(params)[0], ending)


@jax.jit
def _params_dot(problem: Optimality, params: Params, polished: Polished, dots: list[Tree]) -> Tree:
    vector, unravel = trees.ravel(params)
    vector += polished.step
    at = conditions.linearised(problem, vector)
    b = conditions.change(lambda x: x.evaluate(vector)[1], problem, dots)
    solver = lambda matrix: functools.partial(
        jax.lax.custom_linear_solve,
        matrix,
        solve=lambda matrix, right: _solved(matrix, polished, right),
        symmetric=True,
    )
    if polished.steps is None:
        dot = solver(at.hessian)(-b)
    else:
        face = conditions.face_at(problem, at, polished.steps)[1]
        c = _prox_change(problem, vector - polished.steps * at.grad, polished.steps, dots)
        dot = face.along(solver(face.matrix(at.hessian))(face.right(at.hessian, b, c))) + c
    return trees.cast_like(unravel(_flag(polished, dot)), params)


def _prox_change(
    problem: Optimality, y: jax.Array, steps: jax.Array, dots: list[Tree]
) -> jax.Array:
    return conditions.change(lambda x: x.prox(y, steps), problem, dots)


@jax.jit
def _loss_dot(
    problem: Optimality, params: Params, polished: Polished, dots: list[Tree]
) -> jax.Array:
    """The solution's own move changes nothing to first order, but for a bound that carries it."""
    vector = trees.ravel(params)[0] + polished.step
    dot = conditions.change(lambda x: x.evaluate(vector)[0], problem, dots)
    if polished.steps is not None:
        grad = problem.evaluate(vector)[1]
        forward = vector - polished.steps * grad
        landed = problem.prox(forward, polished.steps)
        slope = jax.grad(problem.penalty)(landed)  # NaN on a kink, where nothing moves
        carried = _prox_change(problem, forward, polished.steps, dots)
        dot += conditions.change(lambda x: x.penalty(landed), problem, dots)
        dot += trees.vdot(grad + jnp.where(jnp.isfinite(slope), slope, 0), carried)
    return _flag(polished, dot)


@jax.custom_jvp
def _solution(found: Tree, problem: Optimality, ending: Ending) -> Tree:
    """The parameters and the loss as they are."""
    return found


def _solution_jvp(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    # Its own outputs, so that this rule has a derivative too.
    (params, loss), (_, problem, ending) = _solution(*primals), primals
    dots = [None if isinstance(x, SymbolicZero) else x for x in jax.tree.leaves(tangents[1])]
    with arrays.full_precision():
        polished = _polished(*jax.lax.stop_gradient((problem, params, ending)))
        given = (problem, params, polished, dots)
        return (params, loss), (_params_dot(*given), _loss_dot(*given))


_solution.defjvp(_solution_jvp, symbolic_zeros=True)


def with_derivatives(job: Job, result: Result) -> Result:
    """`job` is as the user gave it, with the loss not staged."""
    if checks.at_top_level():
        return result
    problem = conditions.problem_of(job)
    if not checks.is_traced(problem):
        return result
    ending = Ending(jnp.asarray(result.status, np.int32), None, False)
    for own in method_states(result.state):
        if isinstance(own, PreconditionedState) and not job.constrained:
            ending = Ending(ending.status, own.preconditioner, own.measurements > 0)
    params, loss = _solution((result.params, result.loss), problem, ending)
    return dataclasses.replace(result, params=params, loss=loss)


def in_lanes(job: Job, settings: Setting, result: Result) -> Result:
    """The same for a sweep, whose axes are the settings and the seeds."""
    if checks.at_top_level():
        return result

    def lane(setting: Setting, result: Result) -> Tree:
        found = with_derivatives(job.at(setting), result)
        return found.params, found.loss

    params, loss = jax.vmap(jax.vmap(lane, (None, 0)))(settings, result)
    return dataclasses.replace(result, params=params, loss=loss)
