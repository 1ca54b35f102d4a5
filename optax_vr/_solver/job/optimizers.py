"""The user's optimizer in a form that a cached program can take: a method alone, or a chain."""

import dataclasses
import functools
from typing import cast

import jax
import optax
from jax.tree_util import PyTreeDef

from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.staging import Staged, stage
from optax_vr._solver.job.chains import Chain, Factory, traced_chain
from optax_vr._solver.offers import Offer, SolverSetup
from optax_vr._src.chains import driven
from optax_vr._src.chains.driven import Driven
from optax_vr._src.chains.order import Order
from optax_vr._src.parts.arguments import Call
from optax_vr._src.parts.loops import AboutLoops
from optax_vr._src.parts.transformation import Method
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import arrays, checks
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Params, Tree


@dataclasses.dataclass(frozen=True)
class Bare:
    """One of our methods with nothing around it. Its call says all, so it needs no tracing."""

    call: Call
    wrapping: PyTreeDef | None = None  # of the user's state, if the method came in an idle chain

    bare, operations, order = True, (), Order()

    @functools.cached_property
    def about(self) -> AboutLoops:
        return self.call.make().about

    def at(self, numbers: Tree) -> "Bare":
        return self

    def projection(self, layout: Layout) -> Proximal | None:
        return self.about.projection

    def driven(self, about: AboutLoops) -> Driven:
        """The method is made with the projection of `about`, which may be for one vector."""
        changes = {} if about.projection is None else {"projection": about.projection}
        method = self.call.make(**changes)
        return Driven(method.init, functools.partial(method.update, axis_name=()), about)


@dataclasses.dataclass(frozen=True)
class Swept:
    """A function from a sweep's numbers to one of our methods with nothing around it."""

    make: Staged  # It gives the method's call, and what is known of its loops.
    numbers: Tree = None

    bare, operations, order = True, (), Order()

    @property
    def about(self) -> AboutLoops:
        """Its numbers are abstract, so it serves only questions that do not need them."""
        return self.make.shapes.join()[1]

    def at(self, numbers: Tree) -> "Swept":
        return dataclasses.replace(self, numbers=numbers)

    def projection(self, layout: Layout) -> Proximal | None:
        return self.make(self.numbers).join()[1].projection

    def driven(self, about: AboutLoops) -> Driven:
        return Bare(self.make(self.numbers).join()[0]).driven(about)


Optimizer = Bare | Swept | Chain


def call_of(optimizer: object) -> Call | None:
    return optimizer.call if isinstance(optimizer, Method) else None


def offer_of(about: AboutLoops) -> Offer:
    return about.offer if isinstance(about.offer, Offer) else Offer()


def _made(make: Factory, params: Params, numbers: Tree) -> splitting.Split | None:
    """None for a chain, and if a function in the method reads the numbers, which are traced."""
    method = make(numbers)
    if not isinstance(method, Method) or method.call is None:
        return None
    both = (method.call, method.about)
    parts, fields = splitting.split(both, params), splitting.split(both, params, pinned=True)
    counts = [sum(map(checks.is_traced, x.numbers)) for x in (parts, fields)]
    return parts if counts[0] == counts[1] else None


def _unchained(chain: optax.GradientTransformation, params: Params) -> Call:
    found: list[AboutLoops] = []
    jax.eval_shape(lambda x: found.append(driven.driven(chain, x).about), params)
    return cast(Call, offer_of(found[0]).unchained)


def optimizer_for(
    method: optax.GradientTransformation | Factory,
    layout: Layout,
    value: jax.ShapeDtypeStruct,
    setup: SolverSetup,
    *,
    penalty: Proximal | None,
    in_blocks: bool,
    swept: int | None,
) -> Optimizer:
    """Traces what the user wrote as it is now.

    Args:
      method: a transformation, or in a sweep a function from a tuple of numbers to one.
      layout: that of the parameters.
      value: an abstract loss.
      setup: what the method is told. The key comes later.
      penalty: what `update` will be given.
      in_blocks: whether `update` will be given a block.
      swept: how many numbers come later, through `at`. It is None outside a sweep.
    """
    params = layout.abstract
    numbers = None if swept is None else (jax.ShapeDtypeStruct((), layout.dtype),) * swept
    with arrays.full_precision():
        if call_of(method) is not None:
            return Bare(splitting.split(call_of(method), params).join())
        make = cast(Factory, (lambda _: method) if numbers is None else method)
        if numbers is not None:
            made = stage(functools.partial(_made, make, params), [(numbers,)])
            if made.shapes:
                return Swept(made)
        chain = traced_chain(make, numbers, layout, value, setup, penalty, in_blocks)
        may_unchain = numbers is None and checks.at_top_level() and offer_of(chain.about).unchained
        if may_unchain and chain.wrapping is not None:
            call = splitting.split(_unchained(make(None), params), params).join()
            return Bare(call, chain.wrapping)
    return chain
