"""What a run is given, all checked and traced."""

import dataclasses

import jax
import jax.numpy as jnp
import optax

from optax_vr._core import trees
from optax_vr._core.types import Array, Tree
from optax_vr._job.optimizers import Direct, Optimizer
from optax_vr._job.recipes import Recipe
from optax_vr._kernels.objective import Objective
from optax_vr._kernels.sample import sample_of
from optax_vr._methods.method import Context, Point, method_state
from optax_vr._methods.transformation import Offer, Request, offer
from optax_vr._proximal.operators import Proximal
from optax_vr._proximal.penalties import proximal_for


@dataclasses.dataclass(frozen=True)
class Job:
    objective: Objective
    optimizer: Optimizer
    max_outer: Array  # a number of the program
    entries: int  # that the history has room for at first
    penalty: Proximal | None = None
    average: bool = False
    recipe: Recipe = dataclasses.field(default_factory=Recipe)
    default_tol: bool = False  # whether the default stopping rule is compiled in
    starts_plainly: bool = False  # in a program without surveys, until the method wants one
    paired: bool = False  # take a step's two gradients in one vmapped call
    gives_sample: bool = False

    @property
    def is_proximal(self) -> bool:
        return self.penalty is not None or self.optimizer.outline.constraint is not None

    def at(self, step: jax.Array) -> "Job":
        """One lane of a sweep."""
        return dataclasses.replace(self, optimizer=self.optimizer.at(step))

    def with_data(self, data: Tree) -> "Job":
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, data=data))

    def _completed(self, context: Context, params: Tree) -> Context:
        sample = sample_of(self.objective, params) if self.gives_sample else None
        return context._replace(penalty=self.penalty, sample=sample)

    def _on_all_rows(self, params: Tree) -> Context:
        return self._completed(Context(self.objective.value_fn(self.objective.data)), params)

    def only_opens(self, state: Tree, params: Tree) -> bool:
        return self.optimizer.outline.only_opens(method_state(state), self._on_all_rows(params))

    def surveys_at(self, state: Tree, key: jax.Array, offered: Offer) -> jax.Array:
        point, context = offered.point, self._on_all_rows(offered.point.params)
        method, state = self.optimizer.method(point.params, key), offered.told(method_state(state))
        return jnp.asarray(method.surveys_at(state, point, offered.review.notes, context))

    def update(self, request: Request, grads: Tree, state: Tree, params: Tree) -> tuple[Tree, Tree]:
        """The new parameters and state."""
        request = request._replace(context=self._completed(request.context, params))
        moves, new = self.optimizer.update(request, grads, state, params)
        moved = optax.apply_updates(params, trees.cast_like(moves, params))
        if isinstance(self.optimizer, Direct) and (bounds := self.optimizer.outline.constraint):
            moved = bounds.snapped(moved, params)
        # Some optimizers widen their state on the first step, which a loop's carry cannot do.
        return moved, jax.tree.map(lambda a, b: a if a is b else a.astype(b.dtype), new, state)

    def offer(self, state: Tree, key: jax.Array, point: Point) -> Offer:
        """Has the method review a point. What is chained around it takes no part."""
        return offer(
            self.optimizer.method(point.params, key), method_state(state), point, self.penalty
        )

    def anchor(self, state: Tree) -> Point | None:
        return self.optimizer.outline.anchor(method_state(state))

    def in_first_phase(self, state: Tree) -> jax.Array | None:
        return self.optimizer.outline.in_first_phase(method_state(state))

    def proximal(self, params: Tree, key: jax.Array) -> Proximal | None:
        return proximal_for(self.optimizer.method(params, key).constraint, self.penalty)
