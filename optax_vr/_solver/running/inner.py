"""The inner loop: a `while_loop` of steps, over blocks of minibatches drawn ahead.

The outer loop has the parameters as one vector. A chain gets them as the user's pytree.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._methods import line_searches
from optax_vr._methods.method import Context, Phase, Verdict, method_state
from optax_vr._solver.data import rows
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.traced import TracedKernels
from optax_vr._solver.job.job import Job
from optax_vr._solver.job.optimizers import Direct, Swept
from optax_vr._src.parts.transformation import Request
from optax_vr._src.utils import control, random, trees
from optax_vr._src.utils.types import (
    Array,
    Count,
    Data,
    Params,
    Point,
    State,
    Tree,
    Updates,
    ValueFn,
)


class Inner(NamedTuple):
    """The inner loop's carry. The accumulator and the termination ratio are in the state."""

    params: Params
    state: State
    largest: Params  # each parameter's largest absolute value so far, NaN aside
    trials: Array | None  # evaluations by Optax's line searches, if the chain has any

    @property
    def unfinished(self) -> Array:
        return ~method_state(self.state).loop.ended


class Ended(NamedTuple):
    """What a loop hands back to the outer loop."""

    params: Array
    state: State
    passes: Array
    max_norm: Array  # of the largest values that the parameters went through
    point: Point | None = None  # at `params`, if the loop has evaluated it


class Stepper:
    """A job's method under a trace, with the parameters in the form that it takes."""

    def __init__(self, job: Job) -> None:
        optimizer = job.optimizer
        self.job, self.outline = job, optimizer.outline
        self.optimizer = optimizer.direct() if isinstance(optimizer, Swept) else optimizer
        self.objective = job.flat_objective if job.flat else job.objective
        self.kernels = TracedKernels(job.flat_objective, job.flat_prox())
        self.prox = self.kernels.prox if job.flat else job.prox()

    def shaped(self, vector: Array, wide: bool = False) -> Params:
        return vector if self.job.flat else self.job.layout.unravel(vector, wide=wide)

    def point(self, flat: Point) -> Point:
        return Point(self.shaped(flat.params), flat.value, self.shaped(flat.grad, wide=True))

    def context(self, value_fn: ValueFn, phase: Phase) -> Context:
        return Context(value_fn, phase, prox=self.prox, kernels=self.kernels)

    def _update(self, request: Request, grads: Updates, state: State, params: Params) -> Tree:
        """The new parameters and state."""
        moves, new = self.optimizer.update(request, grads, state, params)
        moved = optax.apply_updates(params, trees.cast_like(moves, params))
        if isinstance(self.optimizer, Direct) and self.prox is not None:
            moved = self.prox.snapped(moved, params)
        # Some optimizers widen their state on the first step, which a loop's carry cannot do.
        return moved, jax.tree.map(
            lambda a, b: a if a is b else jnp.asarray(a, b.dtype), new, state
        )

    def open(self, state: State, flat: Point, batch: Data) -> Inner:
        """The update that takes the snapshot."""
        point, trials = self.point(flat), None
        context = self.context(self.objective.value_fn(batch), Phase.MAIN)
        context = context._replace(value=point.value)
        searching = line_searches.present(state)
        corrected = searching and self.outline.anchor(method_state(state)) is not None
        if corrected:
            context = line_searches.corrected(context, point)
            context = context._replace(value=context.value_fn(point.params))
        grads = trees.cast_like(point.grad, point.params)
        params, state = self._update(Request(context, point), grads, state, point.params)
        if searching:  # the correction has cost a gradient and a loss
            trials = line_searches.trials(state) + 2 if corrected else jnp.int32(0)
        return Inner(params, state, jax.tree.map(jnp.abs, params), trials)

    def _step(self, context: Context, inner: Inner) -> Inner:
        anchor, trials = self.outline.anchor(method_state(inner.state)), inner.trials
        if anchor is not None and trials is not None:
            context = line_searches.corrected(context, anchor)
        evaluate = jax.value_and_grad(context.value_fn)
        if self.job.paired and anchor is not None and trials is None:
            stacked = jax.tree.map(lambda *x: jnp.stack(x), inner.params, anchor.params)
            both = jax.vmap(evaluate)(stacked)
            value, grads = jax.tree.map(lambda x: x[0], both)
            context = context._replace(snapshot_grad=jax.tree.map(lambda x: x[1], both[1]))
        else:
            value, grads = evaluate(inner.params)
        request = Request(context._replace(value=value))
        params, state = self._update(request, grads, inner.state, inner.params)
        trials = None if trials is None else trials + line_searches.trials(state)
        raised = lambda largest, x: jnp.where(jnp.abs(x) > largest, jnp.abs(x), largest)
        return Inner(params, state, jax.tree.map(raised, inner.largest, params), trials)

    def takes_steps(self, inner: Inner) -> bool:
        return self.outline.chosen(method_state(inner.state)).takes_steps

    def run_block(self, inner: Inner, drawn: Tree, steps: Count) -> tuple[Inner, Array]:
        """A step for each of the first `steps` minibatches drawn; and whether the loop goes on."""
        objective, before = self.objective, method_state(inner.state).loop.step
        in_first_phase = lambda inner: self.outline.in_first_phase(method_state(inner.state))

        def step(phase: Phase, i: Array, inner: Inner) -> Inner:
            pick = lambda x: jax.lax.dynamic_index_in_dim(
                x, i, 0, False, allow_negative_indices=False
            )
            own = jax.tree.map(pick, drawn)

            def on(data: Data, inner: Inner) -> Inner:
                batch = objective.with_data(data).minibatch(own)
                return self._step(self.context(objective.value_fn(batch), phase), inner)

            if (long := rows.overflows(objective.data, own)) is None:
                return on(objective.data, inner)
            both = (objective.data, rows.tightened(objective.data))
            return jax.lax.cond(
                control.highest(long), *(functools.partial(on, x) for x in both), inner
            )

        def wants(phase: Phase, inner: Inner) -> Array:
            if (first := in_first_phase(inner)) is None:
                return inner.unfinished
            return inner.unfinished & (first if phase is Phase.FIRST else ~first)

        for phase in [Phase.MAIN] if in_first_phase(inner) is None else Phase:
            wanted, change = functools.partial(wants, phase), functools.partial(step, phase)
            inner = control.repeat(wanted, change, inner, stop=steps)
        # A wrapper such as `apply_if_finite` may refuse every step; the loop must still end.
        return inner, inner.unfinished & (method_state(inner.state).loop.step > before)

    def close(self, inner: Inner) -> Ended:
        own, layout = method_state(inner.state), self.job.layout
        evaluations = own.loop.evaluations + (0 if inner.trials is None else inner.trials)
        share = self.objective.batch_size / self.objective.n
        passes = share * evaluations.astype(layout.dtype) + self.outline.passes(own)
        flat = (lambda x: x) if self.job.flat else layout.ravel
        return Ended(flat(inner.params), inner.state, passes, jnp.linalg.norm(flat(inner.largest)))


def start(job: Job, x: Array, key: Array) -> tuple[Array, State]:
    stepper = Stepper(job)
    x = x if stepper.kernels.prox is None else stepper.kernels.prox.first_inside(x)
    return x, stepper.optimizer.init(stepper.shaped(x), key)


def verdict(job: Job, own: State, point: Point) -> Verdict:
    """What is chained around the method takes no part."""
    stepper = Stepper(job)
    method = stepper.optimizer.method(job.layout)
    return method.review(own, stepper.point(point), stepper.prox).verdict


def draw_block(objective: Objective, key: Array, block: Count) -> tuple[Array, Array]:
    """The rows of a loop's block of minibatches, and how many of those to use."""
    epoch, steps = objective.epoch, objective.block_steps
    per_epoch = -(-epoch // steps)
    first = block % per_epoch * steps
    drawn = objective.draw(random.fold(key, block // per_epoch), first, steps)
    return drawn, jnp.minimum(steps, epoch - first)


def draw_opening(objective: Objective, key: Array) -> Array:
    """The rows for a loop's first update: the minibatch that the others leave."""
    return objective.draw(random.fold(key, 0), objective.epoch - 1, 1)[0]


def whole_loop(job: Job, state: State, point: Point, key: Array, number: Count) -> Ended:
    stepper, key = Stepper(job), random.fold(key, number)
    objective = stepper.objective
    inner = stepper.open(state, point, objective.minibatch(draw_opening(objective, key)))
    if stepper.takes_steps(inner):
        block = lambda j, carry: stepper.run_block(carry[0], *draw_block(objective, key, j))
        inner = control.repeat(lambda carry: carry[1], block, (inner, inner.unfinished))[0]
    return stepper.close(inner)
