"""The user's transformation as the loops call it: a method alone, or a chain."""

import dataclasses
import functools
from typing import cast

import jax
import optax
from jax.tree_util import PyTreeDef

from optax_vr._methods.method import Method, Setup
from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.staging import Staged, stage
from optax_vr._solver.job.chains import Chain, Factory, method_in, traced_chain
from optax_vr._solver.job.plain import Plain
from optax_vr._solver.job.recipes import Recipe
from optax_vr._src.chains.order import Order
from optax_vr._src.parts.transformation import Request, Update, method_of
from optax_vr._src.utils import arrays, checks
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Params, State, Tree, Updates


@dataclasses.dataclass(frozen=True)
class Direct:
    """A method with nothing around it. Its fields say all about it, so it needs no tracing."""

    outline: Method
    setup: Setup
    shell: PyTreeDef | None = None  # of the user's state, if the method came in an idle chain

    bare = True

    @property
    def recipe(self) -> Recipe:
        return self.outline.chain.recipe if isinstance(self.outline, Plain) else Recipe()

    @property
    def order(self) -> Order:
        return self.outline.chain.order if isinstance(self.outline, Plain) else Order()

    def at(self, step: Tree) -> "Direct":
        assert isinstance(self.outline, Plain), "any other method is swept through its factory"
        return Direct(Plain(self.outline.chain.at(step)), self.setup)

    def in_double(self) -> "Direct":
        return dataclasses.replace(self, setup=self.setup._replace(eps=0.0))

    def method(self, layout: Layout) -> Method:
        return self.outline

    def init(self, params: Params, key: Array) -> State:
        return self.outline.init(params, self.setup._replace(key=key))

    def update(self, request: Request, grads: Updates, state: State, params: Params) -> Update:
        return request.serve(self.outline, grads, state, params)


@dataclasses.dataclass(frozen=True)
class Swept:
    """A function from a sweep's numbers to a method with nothing around it."""

    make: Staged
    setup: Setup
    step: Tree = None

    bare, recipe, order = True, Recipe(), Order()

    @property
    def outline(self) -> Method:
        """The method with its numbers abstract, for questions that do not need them."""
        return self.make.shapes.join()

    def at(self, step: Tree) -> "Swept":
        return dataclasses.replace(self, step=step)

    def in_double(self) -> "Swept":
        return self

    def method(self, layout: Layout) -> Method:
        return self.make(self.step).join()

    def direct(self) -> Direct:
        return Direct(self.make(self.step).join(), self.setup)


Optimizer = Direct | Swept | Chain


def _made(make: Factory, params: Params, step: Tree) -> splitting.Split | None:
    """None for a chain, and if a function in the method reads the numbers, which are traced."""
    if (method := method_of(make(step))) is None:
        return None
    parts, fields = splitting.split(method, params), splitting.split(method, params, pinned=True)
    count = lambda split: sum(map(checks.is_traced, split.numbers))
    return parts if count(parts) == count(fields) else None


def optimizer_for(
    method: optax.GradientTransformation | Factory,
    layout: Layout,
    value: jax.ShapeDtypeStruct,
    setup: Setup,
    swept: int | None,
) -> Optimizer:
    """Traces what the user wrote as it is now.

    Args:
      method: a transformation, or in a sweep a function from a tuple of numbers to one.
      layout: of the parameters.
      value: an abstract loss.
      setup: what the method is told; the key comes later.
      swept: how many numbers come later, through `at`; None outside a sweep.
    """
    params, number = layout.abstract, jax.ShapeDtypeStruct((), layout.dtype)
    step = None if swept is None else (number,) * swept
    with arrays.full_precision():
        if (own := method_of(method)) is not None:
            return Direct(splitting.split(own, params).join(), setup)
        make = cast(Factory, (lambda _: method) if step is None else method)
        made = None if step is None else stage(functools.partial(_made, make, params), [(step,)])
        if made and made.shapes:
            return Swept(made, setup)
        chain = traced_chain(make, step, params, value, setup)
        if step is None and checks.at_top_level() and (shell := chain.shell) is not None:
            return Direct(method_in(make(None), params), setup, shell)
    return chain if chain.holds_method else Direct(Plain(chain), setup)
