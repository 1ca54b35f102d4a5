"""Repeats in float64 a float32 run that has stalled, and rounds the answer with care."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._compiling.programs import Program
from optax_vr._core import trees
from optax_vr._core.types import Tree
from optax_vr._curvature import double, probes, rule
from optax_vr._job.carry import Carry
from optax_vr._job.job import Job
from optax_vr._job.optimizers import Direct
from optax_vr._job.result import History, Result, Status
from optax_vr._methods.method import UNKNOWN_STEP_SIZE, Point, Verdict

_MOST_STRETCH = 3e-4  # its square is far below the promised gap
_DRAWS, _ENTRIES = 4096, 2**24  # at most so many, with so many numbers in all
_PASSES = 4  # a gradient and a sketch at the exact answer, and a gradient at each rounded one


def _rounded(wide: Job, point: Point, key: jax.Array) -> Tree:
    """Float32 parameters near the point, whose rounding errors cancel in the loss.

    The intercept and the coefficient of a column with a large offset are both rounded coarsely.
    Multiplying all parameters by nearly 1 costs next to nothing and draws those errors anew. The
    covariance of the rows' gradients, which is about the Hessian, picks the best draw.
    """
    sketch = np.asarray(Program(wide)(probes.sketch, None, point, key).grads)
    flat, unravel = trees.ravel(point.params)
    exact = np.asarray(flat)[:, None]
    stretches = np.geomspace(1e-8, _MOST_STRETCH, min(_DRAWS, _ENTRIES // flat.size) // 2)
    with np.errstate(all="ignore"):
        draws = (exact * (1 + np.r_[0, stretches, -stretches])).astype(np.float32)
        costs = np.nan_to_num(np.linalg.norm(sketch @ (draws - exact), axis=0), nan=np.inf)
    return unravel(draws[:, np.argmin(costs)])


def _verdict(job: Job, _: None, point: Point, key: jax.Array) -> Verdict:
    return job.offer(job.optimizer.init(point.params, key), key, point).review.verdict


def _with_entry(carry: Carry, answer: Tree, entry: History, status: Status) -> Carry:
    history = np.array(carry.history)
    history[int(carry.outer) + 1] = entry
    names = ("answer", "history", "outer", "status", "loss", "grad_norm")
    new = (answer, history, int(carry.outer) + 1, int(status), entry.loss, entry.grad_norm)
    old = tuple(getattr(carry, name) for name in names)
    return carry._replace(**dict(zip(names, trees.cast_like(new, old))))


def in_double(job: Job, carry: Carry, run: Callable[[Job], Result]) -> Carry:
    """The carry to report, in which the second run is one more loop. It is not one to resume.

    That run is from the start, since the first may have drifted far in directions that are flat.
    """
    alone = isinstance(job.optimizer, Direct) and not job.average  # a chain is traced for one dtype
    stalled = job.default_tol and int(carry.status) == Status.STALLED
    if not (alone and stalled and int(carry.outer) < job.max_outer):
        return carry
    with jax.enable_x64(True):
        if (wide := double.widened(job, carry.answer)) is None:
            return carry
        second = run(wide)
        new = _rounded(wide, double.point(wide, second.params), carry.key)
        # Where rounding spoils the new answer, the old one may be better.
        points = [double.point(wide, trees.cast_like(x, carry.answer)) for x in (new, carry.answer)]
        verdicts = [jax.device_get(Program(wide)(_verdict, None, x, carry.key)) for x in points]
        better = 0 if verdicts[0].value <= verdicts[1].value else 1
        point, (loss, norm, *_), yes = points[better], verdicts[better], jnp.array(True)
        asked = rule.Question(due=yes, final=yes, point=point, norm=norm, key=carry.key)
        found = rule.answer_in_double(wide, jax.device_get(asked))
    before = History(*np.asarray(carry.history)[int(carry.outer)])
    passes = before.passes + np.asarray(second.passes) + _PASSES + found.passes
    entry = History(loss, norm, passes, np.array(UNKNOWN_STEP_SIZE), second.outer_loops)
    status = Status.CONVERGED if found.excess <= 1 else Status.STALLED
    return _with_entry(carry, point.params, entry, status)
