"""The user's transformation as the loops call it: a method alone, or a chain."""

import dataclasses
from typing import cast

import jax
import optax

from optax_vr._compiling import skeletons
from optax_vr._core import precision, trees
from optax_vr._core.types import Tree
from optax_vr._job.chains import Chain, Factory, traced_chain
from optax_vr._job.plain import Plain
from optax_vr._methods.method import Method, Setup
from optax_vr._methods.transformation import Request, Update, method_of


@dataclasses.dataclass(frozen=True)
class Direct:
    """A method with nothing around it. Its fields say all about it, so it needs no tracing."""

    outline: Method
    epoch: int

    def at(self, step: jax.Array) -> "Direct":
        assert isinstance(self.outline, Plain), "any other method is swept through its factory"
        return Direct(Plain(self.outline.chain.at(step)), self.epoch)

    def method(self, params: Tree, key: jax.Array) -> Method:
        return self.outline

    def init(self, params: Tree, key: jax.Array) -> Tree:
        return self.outline.init(params, Setup(self.epoch, key))

    def update(self, request: Request, grads: Tree, state: Tree, params: Tree) -> Update:
        return request.serve(self.outline, grads, state, params)


Optimizer = Direct | Chain


def optimizer_for(
    method: optax.GradientTransformation | Factory,
    params: Tree,
    value: jax.ShapeDtypeStruct,
    epoch: int,
    swept: bool,
) -> Optimizer:
    """Traces what the user wrote as it is now.

    Args:
      method: a transformation, or if `swept` a function from a step size to one.
      params: abstract parameters.
      value: an abstract loss.
      epoch: steps in one pass of minibatches.
      swept: whether the step size comes later, through `at`.
    """
    with precision.full():
        if (own := method_of(method)) is not None:
            return Direct(skeletons.split(own, params).join(), epoch)
        make = cast(Factory, method if swept else lambda _: method)
        step = jax.ShapeDtypeStruct((), trees.scalar_dtype(params)) if swept else None
        chain = traced_chain(make, step, params, value, epoch)
    return chain if chain.holds_method else Direct(Plain(chain), epoch)
