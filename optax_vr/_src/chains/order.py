"""What a chain does before and after its method, read from the jaxpr of its update.

A method subtracts gradients that it takes itself, which have not been through what precedes it. So
only freezing, which can be moved into the loss, may come first.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend import core

from optax_vr._src.chains import marks
from optax_vr._src.utils import checks

_COPIES = ("broadcast_in_dim", "convert_element_type", "copy", "reshard", "name")
_CURE = "put that transform after vr.scale_by_svrg() in the chain"


class _Flow(NamedTuple):
    """What a value is made of."""

    leaves: frozenset[int] = frozenset()  # of the gradient
    unchanged: bool = False  # it is one of them, as the chain got it or as the method gave it
    zero: bool = False  # whatever the inputs are
    params: bool = False
    shifted: bool = False  # a term in the parameters alone has been added to the gradient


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
        if (mark := marks.read(equation)) and mark[0] == marks.LEAVING:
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
    changed_before: bool = False  # otherwise than by that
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


def order_of(update: core.Jaxpr, first: int, count: int) -> Order:
    """The gradient is `count` inputs from `first` on. The parameters and the loss come last."""
    inputs, sizes = [_Flow()] * len(update.invars), [np.size(v.aval) for v in update.invars[first:]]  # type: ignore[arg-type]
    own = [_Flow(frozenset([i]), unchanged=True) for i in range(count)]
    inputs[first : first + count], inputs[-count - 1 : -1] = own, [_Flow(params=True)] * count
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
