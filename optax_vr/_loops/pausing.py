"""The outer loop, paused for work that the host starts and that is compiled only when needed.

That is a question of the stopping rule, or the rest of a run from its first survey on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._core import control, random
from optax_vr._core.types import Count, Flag, Scalar, Tree
from optax_vr._curvature import rule
from optax_vr._curvature.rule import Answer, Question
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._loops import outer
from optax_vr._loops.outer import outer_loop, running
from optax_vr._loops.start import start
from optax_vr._methods.transformation import Offer


class Pause(NamedTuple):
    judged: jax.Array  # the carry's point has been judged, and its loop is yet to open
    offered: Offer
    asked: Question | None  # under the default rule
    survey: jax.Array | None  # whether that loop needs a survey, if the job starts plainly

    @property
    def waiting(self) -> Flag:
        """For the host, in any lane."""
        due = False if self.asked is None else control.highest(self.asked.due)
        return due if self.survey is None else due | self.survey


Held = tuple[Carry, Pause | None]


def begin(job: Job, params: Tree, key: jax.Array, tol: Scalar | None) -> Held:
    carry, no = start(job, params, key, tol), lambda: jnp.array(False)
    if not (job.default_tol or job.starts_plainly):
        return carry, None
    point = lambda: outer.evaluate_candidate(job, carry, job.objective.evaluate)[0]
    offered = optax.tree.zeros_like(jax.eval_shape(lambda: job.offer(carry.state, key, point())))
    asked = rule.no_question(carry) if job.default_tol else None
    return carry, Pause(no(), offered, asked, no() if job.starts_plainly else None)


def _resumed(carry: Carry, pause: Pause, found: Answer, plainly: bool) -> tuple[Carry, Pause]:
    if (asked := pause.asked) is not None:
        carry = rule.settle(carry, asked, found)
        pause = pause._replace(asked=asked._replace(due=jnp.zeros_like(asked.due)))
    if pause.survey is not None:
        pause = pause._replace(survey=pause.survey & running(carry) & plainly)
    return carry, pause


def advance(
    job: Job, held: Held, until: Count, key: jax.Array, found: Answer, plainly: bool = False
) -> Held:
    """`outer.advance`, but all lanes return as soon as one waits. `found` answers its question."""
    carry, pause = held
    if pause is None:
        return outer.advance(job, carry, until, key), None

    def look(held: tuple[Carry, Pause]) -> tuple[Carry, Pause]:
        (carry, offered, asked), survey = outer.look(job, held[0]), held[1].survey
        if asked is not None:
            asked = asked._replace(due=asked.due & running(held[0]))
        if plainly:
            survey = job.surveys_at(carry.state, key, offered) & running(carry)
        return carry, Pause(held[1].judged, offered, asked, survey)

    def once(number: jax.Array, held: tuple[Carry, Pause]) -> tuple[Carry, Pause]:
        carry, pause = control.when(~held[1].judged, look, held)
        wanted, loop_key = running(carry) & ~pause.waiting, random.fold(key, number)
        carry = outer_loop(job, loop_key, wanted, carry, pause.offered, plainly)
        return carry, pause._replace(judged=jnp.asarray(pause.waiting))

    carry, pause = _resumed(carry, pause, found, plainly)
    free = lambda held: running(held[0]) & ~held[1].waiting
    first = control.highest(carry.loops_opened)
    return control.repeat(free, once, (carry, pause), start=first, stop=until, mask_all=True)
