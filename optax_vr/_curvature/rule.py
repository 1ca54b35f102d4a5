"""The default stopping rule: when to ask how much is left to gain, and what follows from it.

The answer depends on the point alone. The start and the progress made only decide when to ask.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._compiling.programs import Program
from optax_vr._core import control, random, trees
from optax_vr._core.types import Array, Tree
from optax_vr._curvature import double, gain, probes
from optax_vr._curvature.local_model import Site
from optax_vr._curvature.tolerances import CHECKED_IN_DOUBLE, Tolerances, beyond_chance, tolerances
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._job.result import RUNNING, History, Status
from optax_vr._methods.method import Point

_STILL = 1e-3  # parameters that move by a larger share in one loop have not settled
_CLOSE = 100.0  # a final check that fails by less may have failed for its own rounding
_PASSES = History._fields.index("passes")


class Question(NamedTuple):
    due: jax.Array
    final: jax.Array  # the run has stopped improving, or is ending anyway
    point: Point  # without any penalty
    norm: jax.Array  # of the gradient, as `Carry.tol` sees it
    key: jax.Array


class Answer(NamedTuple):
    excess: Array  # the loss left to gain, over what may be left
    passes: Array


def _stuck(carry: Carry) -> tuple[jax.Array, jax.Array]:
    """Whether the run's last eighth was level; and whether neither loss nor gradient fell in it."""
    k, lag = carry.outer, jnp.maximum(3, carry.outer >> 3)
    before = History(*carry.history[jnp.maximum(k - lag, 0)])
    rounding = 16 * tolerances(carry.params).eps * jnp.abs(carry.loss)
    level = (k >= lag) & (jnp.abs(carry.loss - before.loss) <= rounding)
    stuck = (k >= lag) & (carry.loss >= before.loss - rounding)
    return level, stuck & (2 * carry.grad_norm > before.grad_norm)


def question(carry: Carry, point: Point, norm: jax.Array, moved: jax.Array) -> Question:
    """Asks when the gradient is small, and at growing intervals while the run stands still."""
    k, (level, stuck), ending = carry.outer, _stuck(carry), carry.status != RUNNING
    interval = jnp.maximum(jnp.int32(1) << (29 - jax.lax.clz(jnp.maximum(k, 8))), 2)
    # Parameters may wander for ever in directions that change nothing.
    stalled = carry.status == int(Status.STALLED)
    still = level | stalled | (moved <= _STILL * trees.norm(point.params))
    due = (norm <= carry.tol) | (still & (ending | (stuck & (k & (interval - 1) == 0))))
    sound = jnp.isfinite(norm + point.value + trees.norm(point.params))
    key = random.fold(carry.key, ~carry.loops_opened)
    return Question(due & sound & (carry.rtol > 0), stuck | ending, point, norm, key)


def no_question(carry: Carry) -> Question:
    point = Point(carry.params, carry.loss, trees.zeros(carry.params))
    return Question(jnp.array(False), jnp.array(False), point, carry.loss, carry.key)


class _Checked(NamedTuple):
    answer: Answer  # a doubtful pass counts as a miss
    unsure: Array  # more precision could change it
    blurred: Array  # the directions that a pass took for flat


def _estimate(
    job: Job, asked: Question, limits: Tolerances, xp: ModuleType, run: Callable[..., Tree]
) -> _Checked:
    point = asked.point
    wide = np.float64 if xp is np else trees.scalar_dtype(point.params)
    flat = lambda tree: xp.concatenate([xp.ravel(x).astype(wide) for x in jax.tree.leaves(tree)])
    layout = probes.layout(job.objective, trees.size(point.params))
    numbers = (flat(point.params), flat(point.value)[0], flat(point.grad))
    site = Site(xp, run, *numbers, layout, limits.measured_eps, job.is_proximal)
    excess, doubtful, faint, blurred, groups, steps = gain.estimate(site, limits, asked.final)
    passes = groups.astype(wide) * job.objective.passes(
        layout.group, np.dtype(wide)
    ) + steps.astype(wide)
    unsure = xp.where(excess <= 1, doubtful | faint, asked.final & (doubtful | (excess < _CLOSE)))
    answer = Answer(xp.where(doubtful, xp.maximum(excess, 2), excess), passes)
    return _Checked(answer, unsure, xp.where(excess <= 1, blurred, 0))


@np.errstate(all="ignore")
def _on_host(job: Job, asked: Question, limits: Tolerances, call: Callable[..., Tree]) -> _Checked:
    point, dtype = asked.point, trees.scalar_dtype(asked.point.params)

    def run(probe: Callable[..., Tree], *args: Tree) -> Tree:
        return trees.on_host(call(probe, point, asked.key, *trees.on_host(args, dtype)), float)

    return _estimate(job, asked, limits, np, run)


def answer_in_double(wide: Job, asked: Question, limits: Tolerances = CHECKED_IN_DOUBLE) -> Answer:
    """About float32 parameters, given their point under the widened job."""
    program = Program(wide)
    return _on_host(wide, asked, limits, lambda probe, *args: program(probe, None, *args)).answer


def answer_on_host(job: Job, asked: Question, call: Callable[..., Tree]) -> Answer:
    """`call(probe, *arguments)` runs a probe compiled, over all rows if it is one that adds."""
    asked = jax.device_get(asked)
    params = asked.point.params
    found, unsure, blurred = _on_host(job, asked, tolerances(params), call)
    if unsure or blurred:
        limits = CHECKED_IN_DOUBLE if unsure else beyond_chance(int(blurred), job.objective.n)
        with jax.enable_x64(True):
            if wide := double.widened(job, params):
                asked = asked._replace(point=double.point(wide, params))
                again = answer_in_double(wide, asked, limits)
                found = again._replace(passes=found.passes + 1 + again.passes)
    return trees.on_host(found, trees.scalar_dtype(params))


def usual_probes(job: Job, asked: Question) -> list[tuple[Callable[..., Tree], Tree]]:
    """Those that any answer on the host calls, with the shapes of their arguments."""
    size, dtype = trees.size(asked.point.params), trees.scalar_dtype(asked.point.params)
    block, shaped = probes.layout(job.objective, size).block, jax.ShapeDtypeStruct
    vectors = shaped((size,), dtype), shaped((block,), np.int32), shaped((block, block), dtype)
    products = (asked.point, asked.key, *vectors, shaped((), np.uint32))
    return [(probes.sketch, products[:2]), (probes.group_products, products)]


def answer_compiled(job: Job, carry: Carry, asked: Question) -> Answer:
    zero, limits = jnp.zeros_like(carry.passes), tolerances(carry.params)
    run = lambda probe, *args: probe(job, None, asked.point, asked.key, *args)
    estimate = lambda: _estimate(job, asked, limits, jnp, run).answer
    return control.apart(asked.due, estimate, Answer(zero, zero))


def settle(carry: Carry, asked: Question, found: Answer) -> Carry:
    """A run that goes on asks next when its gradient has fallen as far as was missing.

    One that stops keeps only its status and history, so resuming it asks the same question again.
    """
    status = jnp.where(asked.due & (found.excess <= 1), int(Status.CONVERGED), carry.status)
    passes, going = jnp.where(asked.due, found.passes, 0), asked.due & (status == RUNNING)
    fall = jnp.clip(jax.lax.rsqrt(found.excess) / 2, carry.rtol, 0.5)
    return carry._replace(
        status=status,
        history=carry.history.at[carry.outer, _PASSES].add(passes),
        passes=carry.passes + jnp.where(going, passes, 0),
        tol=jnp.where(
            going, asked.norm * jnp.where(jnp.isfinite(found.excess), fall, 0.1), carry.tol
        ),
    )


def try_bound(job: Job, carry: Carry, asked: Question) -> tuple[Carry, Question]:
    """Settles the question without measuring, where the model's own bound can."""
    prox = job.proximal(asked.point.params, asked.key)
    if (bound := job.objective.gain_bound(asked.point, prox, carry.cache, asked.final)) is None:
        return carry, asked
    excess, tight = bound
    decided, found = tight | (excess <= 1), Answer(excess, jnp.zeros_like(excess))
    carry = settle(carry, asked._replace(due=asked.due & decided), found)
    return carry, asked._replace(due=asked.due & ~decided)
