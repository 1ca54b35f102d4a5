"""What a run is given, and what it carries from one outer loop to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr import _trees
from optax_vr._methods.plain import PlainState, in_epochs
from optax_vr._parts.loop import Loop, Plan, find_loops, planned
from optax_vr._parts.transformation import Phase
from optax_vr._solver.objective import Objective
from optax_vr._solver.result import RUNNING, History
from optax_vr._trees import Tree


@dataclasses.dataclass(frozen=True)
class Job:
    objective: Objective
    method: Any
    max_outer: int
    l1: Tree = None
    average: bool = False
    paired: bool = False  # take a step's two gradients in one vmapped call

    def update(self, grads: Tree, state: Any, params: Tree, **keywords: Any) -> tuple[Tree, Any]:
        method = in_epochs(self.method) if isinstance(state, PlainState) else self.method
        update = optax.with_extra_args_support(method).update
        moves, new = update(grads, state, params, grad=grads, l1=self.l1, **keywords)
        moved = optax.apply_updates(params, _trees.cast_like(moves, params))
        # Some optimizers widen their state on the first step, which a loop's carry cannot do.
        return moved, jax.tree.map(lambda a, b: a if a is b else a.astype(b.dtype), new, state)


class Carry(NamedTuple):
    """A run between two outer loops, about to evaluate `params`. Checkpoints store this."""

    params: Tree
    state: Any
    memo: Any  # the objective's notes on the last accepted snapshot
    mean: Tree  # of the snapshots so far, if that is the output
    sizes: jax.Array  # the rows and the batch size, which a resumed run must share
    key: jax.Array
    tick: jax.Array  # loops run, probes included: with the key it fixes the minibatches
    outer: jax.Array  # loops run, probes excluded: the index into the history
    passes: jax.Array
    peak: jax.Array  # the norm of the largest values that the last loop went through, NaN aside
    scale: jax.Array  # of the loss at the start, to recognise a blow-up
    tol: jax.Array
    rtol: jax.Array  # the tolerance is at least this times the first gradient norm
    status: jax.Array
    answer: Tree
    loss: jax.Array
    grad_norm: jax.Array
    history: jax.Array  # a row per snapshot, a column per field of `History`

    @property
    def loop(self) -> Loop:
        return find_loops(self.state)[0]


def _initial_state(job: Job, params: Tree, key: jax.Array) -> Any:
    if not (hasattr(job.method, "init") and hasattr(job.method, "update")):
        raise TypeError(
            f"method must be an Optax transformation such as vr.svrg(0.1), got {job.method!r}"
        )
    with planned(Plan(job.objective.epoch, key)):
        state = job.method.init(params)
        if not find_loops(state):
            state = in_epochs(job.method).init(params)
    if len(find_loops(state)) > 1:
        raise ValueError("method holds more than one optax_vr transformation; keep one")
    accumulating = lambda x: isinstance(x, optax.MultiStepsState)
    for node in jax.tree.leaves(state, is_leaf=accumulating):
        if accumulating(node) and find_loops(node):
            raise ValueError(
                "optax.MultiSteps around an optax_vr method pairs a mean of gradients with one "
                "batch's value_fn, which biases the estimate; raise batch_size instead"
            )
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)


def relative_tolerance(dtype: Any) -> float:
    return max(1e-9, 100 * float(jnp.finfo(dtype).eps))


def start(job: Job, _: None, params: Tree, key: jax.Array, tol: Any) -> Carry:
    dtype = _trees.scalar_dtype(params)
    real = lambda x: jnp.asarray(x, dtype)
    params = _trees.cast_like(params, params)  # drops weak types
    job.objective.check(params)
    state = _initial_state(job, params, key)
    if job.l1 is not None:  # a method that cannot take it says so now, before any compiling
        asked = {
            "value": 0.0,
            "value_fn": _trees.norm,
            "full_grad": params,
            "vr_phase": Phase.REVIEW,
        }
        jax.eval_shape(lambda: job.update(params, state, params, **asked))
    rtol = passes = 0.0
    if tol is None:
        rtol = relative_tolerance(dtype)
        size, passes = job.objective.gradient_scale(params)
        tol = rtol * jnp.where(jnp.isfinite(size), size, 0)
    return Carry(
        params=params,
        state=state,
        memo=job.objective.new_memo(params),
        mean=_trees.widen(params) if job.average else None,
        sizes=jnp.array([job.objective.n, job.objective.batch_size], jnp.int32),
        key=key,
        tick=jnp.int32(0),
        outer=jnp.int32(0),
        passes=real(passes),
        peak=real(0),
        scale=real(0),
        tol=real(tol),
        rtol=real(rtol),
        status=jnp.int32(RUNNING),
        answer=params,
        loss=real(0),
        grad_norm=real(0),
        history=jnp.zeros((job.max_outer + 1, len(History._fields)), dtype),
    )
