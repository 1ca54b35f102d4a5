"""What a chain does before and after its method, read from the jaxpr of its update.

A method subtracts gradients that it takes itself, which have not been through what precedes it. So
only freezing, which can be moved into the loss, may come first.
"""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import optax
from jax.extend import core

from optax_vr._src.chains import calling, marks
from optax_vr._src.parts.loops import method_states
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Params, State, Tree, Updates

_COPIES = ("broadcast_in_dim", "convert_element_type", "copy", "reshard", "name")
_CURE = "put that transform after vr.scale_by_svrg() in the chain"


class _Flow(NamedTuple):
    """What a value is made of."""

    leaves: frozenset[int] = frozenset()  # the leaves of the gradient that it depends on
    unchanged: bool = False  # It is one of them, as the chain got it or as the method gave it.
    zero: bool = False  # It is zero, whatever the inputs are.
    params: bool = False  # It depends on the parameters.
    shifted: bool = False  # A term in the parameters alone has been added to the gradient.


def _merged(flows: Sequence[_Flow]) -> _Flow:
    leaves = frozenset[int]().union(*(x.leaves for x in flows))
    return _Flow(leaves, False, False, any(x.params for x in flows), any(x.shifted for x in flows))


def _follow(jaxpr: core.Jaxpr, inputs: Sequence[_Flow], entered: dict[int, _Flow]) -> list[_Flow]:
    """The outputs. `entered` collects the leaves as they reach the method."""
    known = dict(zip(jaxpr.invars, inputs))

    def read(atom: core.Var | core.Literal) -> _Flow:
        if isinstance(atom, core.Literal):
            return _Flow(zero=not np.any(atom.val))
        return known.get(atom, _Flow())

    for equation in jaxpr.eqns:
        given, name = list(map(read, equation.invars)), equation.primitive.name
        found = [_merged(given)] * len(equation.outvars)
        mark = marks.read(equation)
        if mark and mark[0] == marks.LEAVING:
            found = [_Flow(frozenset(mark[1:]), unchanged=True)]
        elif name in _COPIES:
            found = given[:1]
            if mark:
                entered.setdefault(mark[1], given[0])
        elif name == "mul" and any(x.zero for x in given):
            found = [_Flow(zero=True)]
        elif name == "jit":
            found = _follow(checks.jaxpr_of(equation.params["jaxpr"]), given, entered)
        elif name == "cond":
            sides = [_follow(x, given[1:], entered) for x in core.jaxprs_in_params(equation.params)]
            found = [x[0] if len(set(x)) == 1 else _merged([given[0], *x]) for x in zip(*sides)]
        elif name in ("add", "sub") and any(x.params and not x.leaves for x in given):
            shifted = found[0].shifted or any(x.leaves or x.zero for x in given)
            found = [found[0]._replace(shifted=shifted)]
        known.update(zip(equation.outvars, found))
    return list(map(read, jaxpr.outvars))


class Order(NamedTuple):
    frozen: frozenset[int] = frozenset()  # leaves set to zero first, or last and to no other effect
    changed_before: bool = False  # whether the gradient is changed otherwise before the method
    shifted_before: bool = False
    changed_after: bool = False

    def check(self, stacklevel: int) -> None:
        if self.shifted_before:
            raise ValueError(
                "the chain adds a term in the parameters, such as weight decay, before the "
                "optax_vr method, whose own gradients lack it, so the answer would be wrong; "
                f"add the penalty to the loss, or {_CURE}"
            )
        if self.changed_before:
            warnings.warn(
                "the chain changes the gradient before the optax_vr method, whose own gradients "
                f"are not changed alike, so the change is ignored or biases the steps; {_CURE}",
                stacklevel=stacklevel + 1,
            )


def of_jaxpr(update: core.Jaxpr, count: int) -> Order:
    """The update's first inputs are the gradient and the parameters, with `count` leaves each."""
    sizes = [np.size(v.aval) for v in update.invars[:count]]  # type: ignore[arg-type]
    own = [_Flow(frozenset([i]), unchanged=True) for i in range(count)]
    inputs = own + [_Flow(params=True)] * count + [_Flow()] * (len(update.invars) - 2 * count)
    entered: dict[int, _Flow] = {}
    moves, real = _follow(update, inputs, entered), {i for i in range(count) if sizes[i]}
    stopped = {i for i in real if moves[i].zero}
    if stopped == real or any(moves[i].leaves & stopped for i in real):  # as through a norm
        stopped = set()
    # Inside `optax.masked` the leaves that enter have other numbers.
    blanked = {i for i in real if len(entered) == count and entered[i].zero}
    before = [x for i, x in entered.items() if i in real - blanked or len(entered) < count]
    return Order(
        frozenset(stopped | blanked),
        changed_before=not all(x.unchanged for x in before),
        shifted_before=any(x.shifted for x in before),
        changed_after=any(moves[i] != own[i] for i in real - stopped),
    )


def by_hand(
    optimizer: optax.GradientTransformation,
    state: State,
    params: Params,
    keywords: Mapping[str, Tree],
) -> Order:
    """It traces one update, in which |x|^2 stands in for the loss."""

    def square(x: Params) -> jax.Array:
        return trees.vdot(x, x)

    def update(grads: Updates, params: Params, state: State, value: jax.Array) -> Updates:
        given = {"value": value, "grad": grads, "value_fn": square, "full_value_fn": square}
        own = {"take_snapshot": False} if method_states(state) else {}
        given = {"block": None, **keywords, **given, **own}
        return calling.update(optimizer, grads, state, params, **given)[0]

    traced = jax.make_jaxpr(update)(params, params, state, jax.eval_shape(square, params))
    return of_jaxpr(checks.jaxpr_of(traced), len(jax.tree.leaves(params)))
