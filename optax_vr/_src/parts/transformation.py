"""A method as an Optax transformation, and how a driver reaches it inside a chain.

`update` passes keywords down a chain, so a driver's request travels as one: `vr_serve`. That is
also how a driver finds the method, whose state it then makes anew with what it knows of the data.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import optax

from optax_vr._methods.method import Context, Method, method_states
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import as_penalty, proximal_for
from optax_vr._src.utils import checks, control, derivatives, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Flag, Params, Point, State, Tree, Updates, ValueFn

Update: TypeAlias = tuple[Updates, State]
Serve: TypeAlias = Callable[[Method, Updates, State, Params, ValueFn], Update]


class Request(NamedTuple):
    """A call for one update: a step, or with a point the opening of a loop there."""

    context: Context
    point: Point | None = None

    def serve(self, method: Method, grads: Updates, state: State, params: Params) -> Update:
        """The move is in the wide dtypes."""
        if self.point is None:
            return method.step(state, params, grads, self.context)
        point = Point(
            params, self.point.value, trees.cast_like(self.point.grad, trees.zeros(params))
        )
        verdict, notes, _ = method.review(state, point, self.context.prox)
        state = state._replace(loop=state.loop._replace(verdict=verdict))
        return method.open(state, point, notes, self.context)


class WholeLoss(Kernels):
    """What `full_value_fn` lets a method measure."""

    def __init__(self, loss: ValueFn, layout: Layout) -> None:
        self.loss = derivatives.unfolded(lambda x: loss(layout.unravel(x)))
        self.sizes = Sizes(1, layout.size, 1)

    def evaluate(self, x: Array, rows: Array | None = None) -> Point:
        return Point(x, *jax.value_and_grad(self.loss)(x))

    def products(
        self, x: Array, directions: Array, span: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        gradient = jax.grad(self.loss)
        return derivatives.products(gradient, x, directions, span), gradient(x)


@dataclasses.dataclass(frozen=True, eq=False)
class _Adapter:
    method: Method

    def init(self, params: Params) -> State:
        masked = lambda x: isinstance(x, optax.MaskedNode)
        if any(map(masked, jax.tree.leaves(params, is_leaf=masked))):
            raise ValueError(
                "inside optax.masked or optax.partition, value_fn cannot be evaluated on the "
                "masked parameters; use optax.chain(vr.scale_by_svrg(), optax.partition(...)), or "
                "to freeze leaves, solve's trainable= or optax.transforms.freeze first in the chain"
            )
        checks.real_params(params)
        state = self.method.init(jax.tree.map(jnp.asarray, params), None)
        if getattr(self.method, "inner_steps", 0) is None:
            return state._replace(loop=state.loop._replace(epoch=None))
        return state

    def update(
        self,
        updates: Updates,
        state: State,
        params: Params = None,
        *,
        value_fn: ValueFn | None = None,
        full_value_fn: ValueFn | None = None,
        full_grad: Updates = None,
        full_value: jax.Array | None = None,
        value: jax.Array | None = None,
        l1: Tree = None,
        penalty: Proximal | None = None,
        vr_serve: Serve | None = None,
        **unused: object,
    ) -> Update:
        if params is None:
            raise ValueError("params is missing: call update(grads, state, params, value_fn=...)")
        if value_fn is None:
            raise ValueError(
                "value_fn is missing: pass value_fn=lambda p: loss(p, batch) to update, or use "
                "vr.train_step. Flax's TrainState drops keywords; use optax_vr.flax.TrainState"
            )
        if vr_serve is not None:
            moves, state = vr_serve(self.method, updates, state, params, value_fn)
            return trees.cast_like(moves, params), state
        if state.loop.epoch is None:
            raise ValueError(
                "inner_steps is needed outside solve, sweep and train_step, which fill it in: "
                "pass inner_steps=n // batch_size"
            )
        if (penalty := as_penalty(l1, penalty)) is not None:
            self.method.check_penalty()
        prox = proximal_for(self.method.constraint, penalty)
        kernels = full_value_fn and WholeLoss(full_value_fn, Layout(params))
        context = Context(value_fn, value=value, prox=prox, kernels=kernels)
        given = Point(params, full_value, full_grad)
        moves, state = by_hand(self.method, state, updates, given, full_value_fn, context)
        return trees.cast_like(moves, params), state


def transformation(method: Method) -> optax.GradientTransformationExtraArgs:
    adapter = _Adapter(method)
    return optax.GradientTransformationExtraArgs(adapter.init, adapter.update)


def method_of(pair: object) -> Method | None:
    """The method, if `pair` is just what `transformation` made of one."""
    if not isinstance(pair, optax.GradientTransformation):
        return None
    owner = getattr(pair.update, "__self__", None)
    return owner.method if isinstance(owner, _Adapter) and pair.init == owner.init else None


def by_hand(
    method: Method,
    state: State,
    grads: Updates,
    given: Point,
    full_value_fn: ValueFn | None,
    context: Context,
) -> Update:
    """One update for a caller who does not say whether a snapshot is due."""
    grads, state, given = jax.tree.map(jnp.asarray, (grads, state, given))
    params, due = given.params, needs_full_grad(state)

    def step(update: Update) -> Update:
        return method.step(update[1], params, grads, context)

    def open_at(point: Point, state: State) -> Update:
        return Request(context, point).serve(method, grads, state, point.params)

    def refuse(update: Update) -> Update:
        if checks.is_traced(due):
            jax.debug.callback(_refuse_if, due)
        else:
            _refuse_if(due)
        return update

    update = control.when(~due, step, (trees.zeros(params), state))
    if given.grad is not None:
        return control.when(due, lambda update: open_at(given, update[1]), update)
    if full_value_fn is None:
        return control.when(due, refuse, update)

    def open_evaluated(update: Update) -> Update:
        at = trees.cast_like(trees.add(params, update[0]), params)
        evaluate = jax.value_and_grad(derivatives.unfolded(full_value_fn))
        moves, state = open_at(Point(at, *evaluate(at)), update[1])
        return trees.add(trees.sub(at, params), moves), state

    update = control.when(due, open_evaluated, update)
    if method.probes:  # the probe is settled within the same update
        update = control.when(jnp.logical_and(due, update[1].loop.probing), open_evaluated, update)
    return update


def _refuse_if(due: Flag) -> None:
    if due:
        raise ValueError(
            "a snapshot is due, but update got neither full_value_fn nor full_grad: "
            "pass full_value_fn=lambda p: loss(p, data), or the gradient over all rows"
        )


def needs_full_grad(state: optax.OptState) -> jax.Array:
    """Says whether the next update takes a snapshot, and so needs the full gradient.

    Args:
      state: the state of an `optax_vr` transformation, or of a chain or wrapper that holds one.

    Returns:
      A boolean scalar. When it is true, pass the gradient over all rows at the current parameters
      to `update` as `full_grad`. AdaSVRG's step-size heuristic asks twice at the start: its first
      update moves to a nearby probe, and the second comes back and steps.

    Examples:
      >>> opt = vr.svrg(0.1, inner_steps=5)
      >>> params = jnp.ones(2)
      >>> state = opt.init(params)
      >>> bool(vr.needs_full_grad(state))
      True
      >>> loss = lambda p: jnp.sum(p**2)
      >>> _, state = opt.update(2 * params, state, params, value_fn=loss, full_grad=2 * params)
      >>> bool(vr.needs_full_grad(state))
      False
    """
    loops = [own.loop for own in method_states(state)]
    if not loops:
        raise ValueError("this state holds no optax_vr transformation, so it takes no snapshots")
    return jax.tree.reduce(jnp.logical_or, [x.ended & x.uses_snapshots for x in loops])
