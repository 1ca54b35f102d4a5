"""Turns a method's few functions into an Optax transformation."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import optax

from optax_vr._contract.method import Point, Verdict, announce, needs_full_grad
from optax_vr._core import checks, lanes, trees
from optax_vr._core.trees import Tree
from optax_vr._proximal.operators import Proximal


class Phase(enum.Enum):
    """What a driver asks of `update`. It knows, so no branch is compiled into its loops."""

    OPEN = enum.auto()  # take the snapshot and the first step
    STEP = enum.auto()  # take a later step
    EARLY_STEP = enum.auto()  # take a step before the switch, in a method that has one


class Context(NamedTuple):
    """What one update knows besides the gradient."""

    value_fn: Any = None  # the minibatch loss; None in a review
    phase: Phase | None = None  # None by hand
    value: Any = None  # `value_fn(params)`, if the caller has it
    l1: Tree = None
    snapshot_grad: Tree = None  # the gradient of `value_fn` at the snapshot, likewise
    centred: bool = False  # `value_fn` is tilted so that its gradient at the snapshot is zero
    curvature: Any = None  # a source of curvature, from a driver that knows the model


class Method(Protocol):
    """An algorithm. Its state is a NamedTuple with a field `loop`."""

    @property
    def constraint(self) -> Proximal | None: ...

    def init(self, params: Tree) -> Any: ...

    def review(self, state: Any, point: Point, context: Context) -> Verdict: ...

    def open(self, state: Any, point: Point, context: Context) -> tuple[Tree, Any]: ...

    def step(self, state: Any, params: Tree, grads: Tree, context: Context) -> tuple[Tree, Any]: ...


class Request(NamedTuple):
    """A driver's call for one update, which reaches the method wherever it sits in a chain."""

    context: Context
    point: Point | None = None  # the snapshot on offer, when a loop opens

    def serve(self, method: Method, grads: Tree, state: Any, params: Tree) -> tuple[Tree, Any]:
        if self.point is None:
            moves, state = method.step(state, params, grads, self.context)
        else:
            moves, state = _open(method, state, self.point._replace(params=params), self.context)
        return trees.cast_like(moves, params), state


@dataclasses.dataclass(frozen=True, eq=False)
class Transformation:
    """The `init` and `update` of a method."""

    method: Method

    @staticmethod
    def method_of(pair: Any) -> Method | None:
        """The method, if `pair` is what `transformation` made of one."""
        owner = getattr(getattr(pair, "update", None), "__self__", None)
        ours = isinstance(owner, Transformation) and pair.init == owner.init
        return pair.update.__self__.method if ours else None

    def init(self, params: Tree) -> Any:
        masked = lambda x: isinstance(x, optax.MaskedNode)
        if any(map(masked, jax.tree.leaves(params, is_leaf=masked))):
            raise ValueError(
                "inside optax.masked or optax.partition, value_fn cannot be evaluated on the "
                "masked parameters; put the estimator first instead: "
                "optax.chain(vr.scale_by_svrg(), optax.partition(...))"
            )
        checks.real_params(params)
        announce(self.method)
        return self.method.init(params)

    def update(
        self,
        updates: Tree,
        state: Any,
        params: Tree = None,
        *,
        value_fn: Any = None,
        full_value_fn: Any = None,
        full_grad: Tree = None,
        full_value: Any = None,
        value: Any = None,
        l1: Tree = None,
        vr_serve: Callable[..., tuple[Tree, Any]] | None = None,
        **unused: Any,
    ) -> tuple[Tree, Any]:
        if params is None:
            raise ValueError("params is missing: call update(grads, state, params, value_fn=...)")
        if value_fn is None:
            raise ValueError(
                "value_fn is missing: pass value_fn=lambda p: loss(p, batch) to update. Flax's "
                "TrainState.apply_gradients drops keywords; call tx.update yourself there"
            )
        if vr_serve is not None:
            return vr_serve(self.method, updates, state, params, value_fn)
        given, context = Point(params, full_value, full_grad), Context(value_fn, None, value, l1)
        moves, state = _by_hand(self.method, state, updates, given, full_value_fn, context)
        return trees.cast_like(moves, params), state


def transformation(method: Method) -> optax.GradientTransformationExtraArgs:
    pair = Transformation(method)
    return optax.GradientTransformationExtraArgs(pair.init, pair.update)


def _reviewed(method: Method, state: Any, point: Point, context: Context) -> Any:
    verdict = method.review(state, point._replace(grad=trees.widen(point.grad)), context)
    return state._replace(loop=state.loop._replace(verdict=verdict))


def _open(method: Method, state: Any, point: Point, context: Context) -> tuple[Tree, Any]:
    point = point._replace(grad=trees.cast_like(point.grad, trees.zeros(point.params)))
    return method.open(_reviewed(method, state, point, context), point, context)


def _by_hand(
    method: Method, state: Any, grads: Tree, given: Point, full_value_fn: Any, context: Context
) -> tuple[Tree, Any]:
    """One update for a caller who does not say whether a snapshot is due."""
    params, due = given.params, needs_full_grad(state)

    def step(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        return method.step(carry[1], params, grads, context)

    def open_given(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        return _open(method, carry[1], given, context)

    def open_evaluated(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        at = trees.cast_like(trees.add(params, carry[0]), params)
        point = Point(at, *jax.value_and_grad(full_value_fn)(at))
        moves, state = _open(method, carry[1], point, context)
        return trees.add(trees.sub(at, params), moves), state

    def refuse(carry: tuple[Tree, Any]) -> tuple[Tree, Any]:
        if checks.is_traced(due):
            jax.debug.callback(_refuse_if, due)
        else:
            _refuse_if(due)
        return carry

    carry = lanes.when(~due, step, (trees.zeros(params), state))
    if given.grad is not None:
        return lanes.when(due, open_given, carry)
    if full_value_fn is None:
        return lanes.when(due, refuse, carry)
    carry = lanes.when(due, open_evaluated, carry)
    if getattr(method, "probes", False):  # the probe is settled within the same update
        carry = lanes.when(jnp.logical_and(due, carry[1].loop.probing), open_evaluated, carry)
    return carry


def _refuse_if(due: Any) -> None:
    if due:
        raise ValueError(
            "a snapshot is due, but update got neither full_value_fn nor full_grad: "
            "pass full_value_fn=lambda p: loss(p, data), or the gradient over all rows"
        )
