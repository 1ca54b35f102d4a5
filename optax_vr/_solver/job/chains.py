"""Any Optax transformation, traced so that it is never stale and its numbers compile nothing."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import PyTreeDef

from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.staging import Staged, stage
from optax_vr._solver.job import signatures
from optax_vr._solver.offers import SolverSetup, StandIn
from optax_vr._src.chains import driven, order
from optax_vr._src.chains.driven import Driven
from optax_vr._src.chains.order import Order
from optax_vr._src.parts.loops import AboutLoops, with_method_state
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import check_proximal
from optax_vr._src.runner import inner
from optax_vr._src.utils import trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Params, Point, State, Tree, Updates, ValueFn

Factory = Callable[..., optax.GradientTransformation]  # of a sweep's numbers, or of None
_KEY = jax.ShapeDtypeStruct((2,), jnp.uint32)


@dataclasses.dataclass(frozen=True)
class Chain:
    """A transformation, or a function from a sweep's numbers to one."""

    init_fn: Staged  # It gives the state, and with it what is known of the loops.
    step_fn: Staged
    opening_fn: Staged | None  # for the updates that take a snapshot
    numbers: Tree = None  # a sweep's

    bare = False

    @property
    def about(self) -> AboutLoops:
        """Its numbers are abstract, so it serves only questions that do not need them."""
        return self.init_fn.shapes[1].join()

    @property
    def _leaves(self) -> int:
        return len(jax.tree.leaves(self.step_fn.shapes[0]))

    @property
    def operations(self) -> tuple[str, ...]:
        jaxpr = self.step_fn.jaxpr
        return signatures.operations(jaxpr, jaxpr.invars[: self._leaves])

    @functools.cached_property
    def order(self) -> Order:
        return order.of_jaxpr(self.step_fn.jaxpr, self._leaves)

    @property
    def wrapping(self) -> PyTreeDef | None:
        """The state around the method's own, if the chain adds nothing to that method."""
        around: PyTreeDef = jax.tree.structure(with_method_state(self.init_fn.shapes[0], 0))
        return around if around.num_leaves == 1 and self.order == Order() else None

    def at(self, numbers: Tree) -> "Chain":
        return dataclasses.replace(self, numbers=numbers)

    def projection(self, layout: Layout) -> Proximal | None:
        params = layout.unravel(jnp.zeros(layout.size, layout.dtype))
        return self.init_fn(self.numbers, params, jnp.zeros(2, jnp.uint32))[1].join().projection

    def driven(self, about: AboutLoops) -> Driven:
        return Driven(self._init, self._update, about)

    def _init(self, params: Params, setup: Setup) -> State:
        # A constant comes back from the trace as a Python number, on which `~` means another thing.
        return jax.tree.map(jnp.asarray, self.init_fn(self.numbers, params, setup.key)[0])

    def _update(
        self, updates: Updates, state: State, params: Params, **keywords: Tree
    ) -> tuple[Updates, State]:
        staged = self.opening_fn if keywords["take_snapshot"] else self.step_fn
        assert staged is not None
        fixed = ("value_fn", "full_value_fn", "take_snapshot", "inner_steps")
        untraced = {name: keywords.pop(name) for name in fixed if name in keywords}
        return staged(updates, params, state, self.numbers, _packed(keywords), **untraced)


def _packed(keywords: dict[str, Tree]) -> dict[str, Tree]:
    """The keywords as a pytree of arrays. The gradient has a place of its own."""
    arrays = {name: x for name, x in keywords.items() if name not in ("grad", "penalty")}
    return arrays | {"penalty": splitting.split(keywords.get("penalty"))}


def _init(make: Factory, setup: SolverSetup, numbers: Tree, params: Params, key: Array) -> Tree:
    state, about = driven.initial_state(make(numbers), params, dataclasses.replace(setup, key=key))
    return state, splitting.split(about, params)


def _update(
    make: Factory,
    updates: Updates,
    params: Params,
    state: State,
    numbers: Tree,
    arrays: dict[str, Tree],
    *,
    value_fn: ValueFn,
    **untraced: Tree,
) -> tuple[Updates, State]:
    """The loss runs inside `jit`, which keeps its constants apart from the chain's."""
    keywords = arrays | untraced | {"grad": updates, "value_fn": jax.jit(lambda x: value_fn(x))}
    penalty = arrays["penalty"].join()
    keywords["penalty"] = penalty
    if penalty is None:
        del keywords["penalty"]
    return driven.update(make(numbers), updates, state, params, **keywords)


def traced_chain(
    make: Factory,
    numbers: Tree,
    layout: Layout,
    value: jax.ShapeDtypeStruct,
    setup: SolverSetup,
    penalty: Proximal | None,
    in_blocks: bool,
) -> Chain:
    """Traces `init`, and `update` with the keywords that the inner loop will give it.

    A sweep's `numbers` and the `value` of the loss are abstract.
    """
    params, stand_in = layout.abstract, StandIn(value.dtype)
    init = stage(functools.partial(_init, make, setup), [(numbers, params, _KEY)])
    state, about = init.shapes[0], init.shapes[1].join()
    check_proximal(penalty, about.name, about.proximal)
    block = jax.ShapeDtypeStruct((), jnp.int32) if in_blocks or about.sampling else None

    def staged(arrays: dict[str, Tree], **untraced: Tree) -> Staged:
        example = (params, params, state, numbers, _packed(arrays | {"penalty": penalty}))
        functions = {"value_fn": stand_in, "full_value_fn": stand_in}
        return stage(functools.partial(_update, make), [example], **functions, **untraced)

    paired = numbers is not None and inner.can_pair(state)
    given = inner.keywords_of_step(value, params, block, params if paired else None)
    step, opening = staged(given, take_snapshot=False), None
    if about.takes_snapshots:
        full = jax.ShapeDtypeStruct((), layout.dtype), jax.eval_shape(trees.widen, params)
        given = jax.eval_shape(inner.keywords_of_opening, Point(params, *full), block)
        opening = staged(given, take_snapshot=True, inner_steps=setup.epoch)
    return Chain(init, step, opening)
