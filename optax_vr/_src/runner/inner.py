"""The inner loop: a `lax.while_loop` that calls an optimizer's `update` once for each minibatch."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._src.chains import line_search
from optax_vr._src.chains.driven import Driven
from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.parts.loops import Loop, anchor, method_state, with_loop
from optax_vr._src.protocol import Cost, Setup
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import proximal_for
from optax_vr._src.runner.backend import Backend, Ended, Review, accepting
from optax_vr._src.sampling import Drawn
from optax_vr._src.utils import control, random, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Count, Params, Point, State, Tree, Updates, ValueFn

_TILT_EVALUATIONS = 2  # To tilt the loss at a snapshot takes a gradient and a loss.


class Inner(NamedTuple):
    """The inner loop's carry. The accumulator and the termination ratio are in the state."""

    params: Params
    state: State
    largest: Params  # each parameter's largest absolute value so far, NaN aside
    steps: Array  # the minibatch gradients that have been handed to `update`
    trials: Array | None  # the evaluations by Optax's line searches, if the chain has any
    earlier_costs: list[Cost]  # as they stood when the loop opened


def keywords_of_step(
    value: Array, grads: Updates, block: Array | None, snapshot_grad: Updates | None
) -> dict[str, Tree]:
    """The arrays that `update` is given with a minibatch gradient."""
    given = {"value": value, "grad": grads, "block": block}
    return given if snapshot_grad is None else given | {"snapshot_grad": snapshot_grad}


def keywords_of_opening(point: Point, block: Array | None) -> dict[str, Tree]:
    """The arrays that one of our methods is given when it takes a snapshot at the point."""
    given = keywords_of_step(point.value, trees.cast_like(point.grad, point.params), block, None)
    return given | {"full_grad": point.grad, "full_value": point.value}


def can_pair(state: State) -> bool:
    """Whether the gradient at the snapshot can be taken in one call with that at the parameters."""
    return anchor(state) is not None and not line_search.present(state)


@dataclasses.dataclass(frozen=True)
class InnerLoops(Backend):
    """An optimizer on a finite sum. All of this runs under a trace.

    The outer loop has the parameters as one vector, and `layout` turns that into the pytree that
    the optimizer, the rows and the penalty take.
    """

    rows: FiniteSum
    optimizer: Driven
    layout: Layout
    penalty: Proximal | None = None
    paired: bool = False  # whether a step's two gradients are taken in one vmapped call
    setup: Setup | None = None  # for an optimizer that can use more than the epoch and the key

    @property
    def sizes(self) -> tuple[int, int]:
        return self.rows.n, self.rows.batch_size

    @property
    def probes(self) -> bool:
        return self.optimizer.about.probes

    @functools.cached_property
    def prox(self) -> Proximal | None:
        return proximal_for(self.optimizer.about.projection, self.penalty)

    def shaped(self, point: Point) -> Point:
        unravel = self.layout.unravel
        return Point(unravel(point.params), point.value, unravel(point.grad, wide=True))

    def start(self, x: Array, key: Array) -> tuple[Array, State]:
        if self.prox is not None:
            x = self.layout.ravel(self.prox.first_inside(self.layout.unravel(x, wide=True)))
        setup = self.setup or Setup(self.rows.epoch, key)
        setup = dataclasses.replace(setup, key=random.fold(key, -1))
        return x, self.optimizer.init(self.layout.unravel(x), setup)

    def evaluate(self, x: Array) -> Point:
        value, grad = self.rows.evaluate(self.layout.unravel(x))
        return Point(x, value.astype(x.dtype), self.layout.ravel(grad))

    def review(self, state: State, point: Point) -> Review:
        """Every point is accepted."""
        params, loss, grad = self.shaped(point)
        if self.prox is not None:
            loss, grad = loss + self.prox.value(params), self.prox.residual(params, grad)
        verdict, last = accepting(loss, trees.norm(grad)), self.optimizer.about.max_outer
        if last is not None:
            verdict = verdict._replace(finished=self.loop(state).outer >= last)
        return Review(verdict)

    def loop(self, state: State) -> Loop:
        return method_state(state).loop

    def run_loop(
        self, state: State, point: Point, review: Review | None, key: Array, number: Count
    ) -> Ended:
        key = random.fold(key, number)
        inner = self.open(state, point, self.rows.draw_opening(key))

        has_steps = ~self.loop(inner.state).probing if self.probes else True
        return self.close(control.when(has_steps, functools.partial(self._all_steps, key), inner))

    def _all_steps(self, key: Array, inner: Inner) -> Inner:
        fixed = self.fixed_steps
        if fixed is not None and fixed <= self.rows.steps_per_draw:
            return (
                self._repeat(None, self.rows.draw_steps(key, 0)[0], inner, fixed)
                if fixed
                else inner
            )

        def run_draw(number: Array, carry: tuple[Inner, Array]) -> tuple[Inner, Array]:
            return self.run_steps(carry[0], *self.rows.draw_steps(key, number))

        return control.repeat(lambda carry: carry[1], run_draw, (inner, self.goes_on(inner)))[0]

    @property
    def fixed_steps(self) -> int | None:
        """The steps of every loop after any snapshot, if that number is known beforehand.

        The lanes of a sweep then share the count, and none of them needs its carry masked.
        """
        about = self.optimizer.about
        if not about.fixed_length:
            return None
        return (about.inner_steps or self.rows.epoch) - about.takes_snapshots

    def goes_on(self, inner: Inner) -> Array:
        if self.fixed_steps is None:
            return ~self.loop(inner.state).ended
        return inner.steps < self.fixed_steps

    def open(self, state: State, flat: Point, drawn: Drawn) -> Inner:
        """Takes a snapshot at the point, or else only restarts the method's count of steps."""
        point, about, loop = self.shaped(flat), self.optimizer.about, self.loop(state)
        inner = Inner(
            params=point.params,
            state=state,
            largest=jax.tree.map(jnp.abs, point.params),
            steps=jnp.int32(0),
            trials=jnp.int32(0) if line_search.present(state) else None,
            earlier_costs=trees.nodes(state, Cost),
        )

        def take_snapshot(_: Inner) -> Inner:
            given = keywords_of_opening(point, drawn.block)
            given |= {"value_fn": self.rows.value_fn(drawn), "inner_steps": self.rows.epoch}
            opened = self._update(inner, take_snapshot=True, **given)
            if opened.trials is not None and anchor(state) is not None:
                opened = opened._replace(trials=opened.trials + _TILT_EVALUATIONS)
            return opened._replace(largest=jax.tree.map(jnp.abs, opened.params))

        restarted = inner._replace(state=with_loop(state, loop.restart(loop.epoch)))
        due = loop.uses_snapshots if about.switches else about.takes_snapshots
        return control.when(due, take_snapshot, restarted)

    def run_steps(self, inner: Inner, drawn: Drawn, steps: Count) -> tuple[Inner, Array]:
        """A step for each of the first so many minibatches, and whether the loop goes on."""
        if self.fixed_steps is not None:
            steps = jnp.minimum(steps, self.fixed_steps - inner.steps)
            inner = self._repeat(None, drawn, inner, steps)
            return inner, self.goes_on(inner)
        before = self.loop(inner.state).step
        # A method that switches gets a loop for each phase, so that no step has a branch in it.
        for phase in (np.False_, np.True_) if self.optimizer.about.switches else (None,):

            def wanted(inner: Inner, phase: np.bool_ | None = phase) -> Array:
                in_phase = phase is None or self.loop(inner.state).uses_snapshots == phase
                return self.goes_on(inner) & in_phase

            inner = self._repeat(wanted, drawn, inner, steps, phase)
        # A wrapper such as `apply_if_finite` may refuse every step, and the loop must still end.
        return inner, self.goes_on(inner) & (self.loop(inner.state).step > before)

    def close(self, inner: Inner) -> Ended:
        dtype, ravel = self.layout.dtype, self.layout.ravel
        gradients = (inner.steps + (0 if inner.trials is None else inner.trials)).astype(dtype)
        full = jnp.zeros((), dtype)
        for new, old in zip(trees.nodes(inner.state, Cost), inner.earlier_costs):
            gradients += jnp.asarray(new.batch - old.batch, dtype)
            full += jnp.asarray(new.full - old.full, dtype)
        passes, max_norm = self.rows.share * gradients + full, jnp.linalg.norm(ravel(inner.largest))
        return Ended(ravel(inner.params), inner.state, passes, max_norm)

    def _repeat(
        self,
        wanted: Callable[[Inner], Array] | None,
        drawn: Drawn,
        inner: Inner,
        steps: Count,
        phase: np.bool_ | None = None,
    ) -> Inner:
        def step(i: Array, inner: Inner) -> Inner:
            def pick(x: jax.Array) -> jax.Array:
                return jax.lax.dynamic_index_in_dim(x, i, 0, False, allow_negative_indices=False)

            own = jax.tree.map(pick, drawn)
            return self.rows.on_minibatch(
                own, functools.partial(self._step, own.block, phase), inner
            )

        return control.repeat(wanted, step, inner, stop=steps)

    def _step(
        self, block: Array | None, phase: np.bool_ | None, value_fn: ValueFn, inner: Inner
    ) -> Inner:
        evaluate, snapshot_grad = jax.value_and_grad(value_fn), None
        if self.paired and can_pair(inner.state):
            snapshot = anchor(inner.state).params  # type: ignore[union-attr]
            both = jax.vmap(evaluate)(jax.tree.map(lambda *x: jnp.stack(x), inner.params, snapshot))
            value, grads = jax.tree.map(lambda x: x[0], both)
            snapshot_grad = jax.tree.map(lambda x: x[1], both[1])
        else:
            value, grads = evaluate(inner.params)
        if phase is not None:
            loop = self.loop(inner.state)._replace(uses_snapshots=phase)
            inner = inner._replace(state=with_loop(inner.state, loop))
        given = keywords_of_step(value, grads, block, snapshot_grad)
        new = self._update(inner, take_snapshot=False, value_fn=value_fn, **given)
        largest = jax.tree.map(_larger, inner.largest, new.params)
        return new._replace(largest=largest, steps=inner.steps + 1)

    def _update(self, inner: Inner, **keywords: Tree) -> Inner:
        """This is the one place where the runner calls the optimizer."""
        if self.penalty is not None:
            keywords["penalty"] = self.penalty
        moves, state = self.optimizer.update(
            keywords["grad"], inner.state, inner.params, full_value_fn=self.rows, **keywords
        )
        params = optax.apply_updates(inner.params, trees.cast_like(moves, inner.params))
        if self.prox is not None:
            params = self.prox.snapped(params, inner.params)
        # Some optimizers widen their state in the first step, which a loop's carry must not do.
        state = jax.tree.map(
            lambda a, b: a if a is b else jnp.asarray(a, b.dtype), state, inner.state
        )
        trials = None if inner.trials is None else inner.trials + line_search.trials(state)
        return inner._replace(params=params, state=state, trials=trials)


def _larger(largest: jax.Array, x: jax.Array) -> jax.Array:
    """Unlike `maximum`, this ignores a NaN."""
    return jnp.where(jnp.abs(x) > largest, jnp.abs(x), largest)
