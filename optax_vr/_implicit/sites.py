"""Where derivatives are taken: one Newton step on from the answer, with a preconditioner.

The stopping rule leaves an error in the parameters that is the root of the one in the loss. The
step removes it, shows whether the answer is a solution at all, and tries the preconditioner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._contract.metric import Metric
from optax_vr._core import lanes, memory, trees
from optax_vr._core.derivatives import Linear
from optax_vr._core.types import Flag
from optax_vr._implicit import conditions, roots
from optax_vr._implicit.conditions import Problem
from optax_vr._implicit.roots import Root
from optax_vr._job.result import Status
from optax_vr._proximal import newton
from optax_vr._stopping.tolerances import tolerances

_WIDEST = 768  # parameters whose Hessian may be formed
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
    tried: jax.Array  # whether the step's own system was solved


def most_iterations(size: int) -> int:
    return 100 + 4 * min(size, 1000)


def _formed(hessian: Linear, like: jax.Array) -> jax.Array:
    at_once = max(1, _PRODUCT_BYTES // max(memory.intermediate_bytes(hessian, like), 1))
    rounds = -(-like.size // at_once)
    units = jnp.eye(-(-like.size // rounds) * rounds, like.size, dtype=like.dtype)
    rows = jax.lax.map(jax.vmap(hessian), units.reshape(rounds, -1, like.size))
    return rows.reshape(units.shape)[: like.size]


def _guess(hessian: Linear, like: jax.Array, run: Run) -> jax.Array | Root:
    """At the Hessian: a matrix for few parameters, and for many a root of its inverse."""
    metric = run.metric or Metric()
    learnt = metric.less is not None if like.size > _WIDEST else metric.basis is not None
    surveyed = jnp.asarray(run.surveyed) & learnt
    scale = roots.balancing(hessian, like, ~surveyed)
    if like.size > _WIDEST and learnt:
        root = roots.of_low_rank(metric)
        return trees.where(surveyed, root, Root(scale, less=jnp.zeros_like(metric.less)))
    if like.size > _WIDEST:
        return Root(scale)

    def from_basis(_: jax.Array) -> jax.Array:
        root = newton.factors(metric.basis).root
        return jnp.matmul(root.T, root, precision="highest")

    return lanes.when(surveyed if learnt else False, from_basis, jnp.diag(scale**-2))


def site_of(problem: Problem, params: jax.Array, run: Run) -> Site:
    value, grad, hessian = conditions.linearised(problem, params)
    size, eps = params.size, jnp.finfo(params.dtype).eps

    def attempt(guess: jax.Array | Root, most: jax.Array | int) -> Site:
        wide = isinstance(guess, Root)
        natural = guess.scale**2 if isinstance(guess, Root) else trees.divide(1, jnp.diag(guess))
        matrix, steps, face = hessian, None, None
        if problem.proximal is not None:
            steps = problem.telling_steps(params, grad, natural)
            face = conditions.face_at(problem, params, grad, steps)
            matrix = face.matrix(hessian)
        if face is not None and not isinstance(guess, Root):
            along = jax.vmap(face.along)
            held = jnp.diag(1 / face.steps)
            guess = along(along(guess).T) + held - along(held)
        root = guess if isinstance(guess, Root) else roots.of_matrix(guess)
        root = Root(jnp.sqrt(face.steps)) if wide and face is not None else root
        damped = lambda v: matrix(v) + roots.jitter(v) * trees.divide(v, root.scale**2)
        misses = []

        def solve(right: jax.Array) -> jax.Array:
            found, missed = roots.iterate(damped, root, right, _STEP_ACCURACY, most)
            misses.append(missed)
            return found

        if face is None:
            step = solve(-grad)
            gain = jnp.abs(trees.vdot(grad, step))
        else:
            step = face.move(hessian, solve, jnp.zeros_like(grad), face.landed - params)
            mapping = (params - face.landed) / face.steps
            gain = jnp.abs(trees.vdot(mapping, step))
        tried = misses[0] <= 10 * _STEP_ACCURACY
        return Site(jnp.where(misses[0] < 1, step, 0), root, steps, gain, tried)

    if size > _WIDEST:
        site = attempt(_guess(hessian, params, run), most_iterations(size))
    elif size <= _ALWAYS_FORMED:
        site = attempt(_formed(hessian, params), most_iterations(size))
    else:
        guess = _guess(hessian, params, run)

        def again(i: jax.Array, _: Site) -> Site:
            known = lanes.when(i > 0, lambda _: _formed(hessian, params), guess)
            return attempt(known, jnp.where(i > 0, most_iterations(size), 12 + size // 16))

        blank = jax.eval_shape(lambda: attempt(guess, 1))
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), blank)
        site = lanes.repeat(lambda site: ~site.tried, again, blank, stop=2)

    # A run that was asked for more than rounding allows has not converged, but has the solution.
    bent = jnp.abs(trees.vdot(params, hessian(params)))
    rounding = jnp.sum(trees.divide(16 * eps * params, site.root.scale) ** 2)
    allowed = tolerances(params).share * jnp.minimum(jnp.abs(value), bent) + rounding
    shown = (run.status < int(Status.DIVERGED)) & site.tried & (site.solved <= allowed)
    return site._replace(solved=(run.status == int(Status.CONVERGED)) | shown)
