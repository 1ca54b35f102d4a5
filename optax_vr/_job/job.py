"""What a run is given, and what it carries from one outer loop to the next."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._contract.method import Loop, Point, Verdict, find_loops, find_method_state
from optax_vr._contract.transformation import Context, Request
from optax_vr._core import trees
from optax_vr._core.trees import Tree
from optax_vr._data.objective import Objective
from optax_vr._job.optimizers import Optimizer
from optax_vr._job.recipes import Recipe
from optax_vr._job.result import RUNNING, History
from optax_vr._proximal.operators import Proximal, proximal_for
from optax_vr._stopping.tolerances import tolerances


@dataclasses.dataclass(frozen=True)
class Job:
    objective: Objective
    optimizer: Optimizer
    max_outer: int
    l1: Tree = None
    average: bool = False
    recipe: Recipe = dataclasses.field(default_factory=Recipe)
    default_tol: bool = False  # whether the default stopping rule is compiled in
    paired: bool = False  # take a step's two gradients in one vmapped call

    def with_data(self, data: Tree) -> "Job":
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, data=data))

    def update(
        self, grads: Tree, state: Any, params: Tree, context: Context, point: Point | None = None
    ) -> tuple[Tree, Any]:
        request = Request(context._replace(l1=self.l1), point)
        moves, new = self.optimizer.update(request, grads, state, params)
        moved = optax.apply_updates(params, trees.cast_like(moves, params))
        # Some optimizers widen their state on the first step, which a loop's carry cannot do.
        return moved, jax.tree.map(lambda a, b: a if a is b else a.astype(b.dtype), new, state)

    def proximal(self, params: Tree, key: jax.Array) -> Proximal | None:
        return proximal_for(self.optimizer.method(params, key).constraint, self.l1)

    def review(self, state: Any, key: jax.Array, point: Point) -> Verdict:
        """What the method makes of a point as its next snapshot."""
        method, offered = self.optimizer.method(point.params, key), trees.widen(point.grad)
        context = Context(l1=self.l1)
        return method.review(find_method_state(state), point._replace(grad=offered), context)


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
    tol: jax.Array  # the user's; or under the default rule, the gradient norm that prompts a check
    rtol: jax.Array  # 0, or under the default rule the first `tol` over the first gradient norm
    status: jax.Array
    answer: Tree
    loss: jax.Array
    grad_norm: jax.Array
    history: jax.Array  # a row per snapshot, a column per field of `History`
    recipe: Recipe  # holds no array

    @property
    def loop(self) -> Loop:
        return find_loops(self.state)[0]


def start(job: Job, _: None, params: Tree, key: jax.Array, tol: Any) -> Carry:
    dtype = trees.scalar_dtype(params)
    real = lambda x: jnp.asarray(x, dtype)
    params, passes = job.objective.first_point(trees.cast_like(params, params))  # no weak types
    state = job.optimizer.init(params, key)
    if job.l1 is not None:  # a method that cannot take it says so now, before any compiling
        jax.eval_shape(lambda: job.review(state, key, Point(params, 0.0, params)))
    rtol = 0.0
    if tol is None:
        rtol = tolerances(params).first_check
        size, spent = job.objective.gradient_scale(params)
        passes += spent
        tol = rtol * jnp.where(jnp.isfinite(size), size, 0)
    return Carry(
        params=params,
        state=state,
        memo=job.objective.new_memo(params),
        mean=trees.widen(params) if job.average else None,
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
        recipe=job.recipe,
        history=jnp.zeros((job.max_outer + 1, len(History._fields)), dtype),
    )
