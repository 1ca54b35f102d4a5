"""Gives every optimizer the one form that the runner drives: a state with a `Loop` in it.

Our methods have that form already. Any other optimizer is wrapped so that an epoch is its loop.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.chains import calling, line_search
from optax_vr._src.parts.loops import AboutLoops, Loop, new_loop
from optax_vr._src.protocol import About, Cost, Setup
from optax_vr._src.proximal.constraints import as_proximal
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Params, State, Tree, Updates, ValueFn

_FOR_OUR_METHODS = ("take_snapshot", "inner_steps")


class Driven(NamedTuple):
    init: Callable[[Params, Setup], State]
    update: Callable[..., tuple[Updates, State]]
    about: AboutLoops


class EpochsState(NamedTuple):
    loop: Loop
    inner: optax.OptState


def driven(optimizer: optax.GradientTransformation, params: Params) -> Driven:
    def init(params: Params, setup: Setup) -> State:
        return initial_state(optimizer, params, setup)[0]

    return Driven(init, functools.partial(update, optimizer), _about(optimizer.init(params)))


def _about(state: State) -> AboutLoops:
    """It is read from a state that `init` has just made."""
    found = trees.nodes(state, About)
    ours = [x for x in found if isinstance(x, AboutLoops)]
    told = next((x for x in found if not isinstance(x, AboutLoops)), About())
    if told.sampling is not None:
        checks.option("sampling in vr.About", told.sampling, ["blocks"])
    if ours:
        return dataclasses.replace(ours[0], init=None, sampling=told.sampling, blocks=told.blocks)
    return AboutLoops(
        name=told.name,
        sampling=told.sampling,
        blocks=told.blocks,
        projection=as_proximal(told.projection),
        proximal=told.proximal,
        takes_snapshots=False,
        fixed_length=True,
    )


def _own_init(node: object) -> Callable[[Setup], State] | None:
    """That of an `About` which is a field of this node, or of its `loop`."""
    fields: Iterable[object] = node if isinstance(node, tuple | list) else ()
    if isinstance(node, dict):
        fields = node.values()
    elif dataclasses.is_dataclass(node):
        fields = [getattr(node, field.name) for field in dataclasses.fields(node)]
    abouts = (x.about if isinstance(x, Loop) else x for x in fields)
    return next((x.init for x in abouts if isinstance(x, About) and x.init is not None), None)


def initial_state(
    optimizer: optax.GradientTransformation, params: Params, setup: Setup
) -> tuple[State, AboutLoops]:
    """Each part of the state that has an `About` with an `init` is made anew with the setup."""
    calling.check_optimizer(optimizer)
    state = optimizer.init(params)
    calling.check_state(state)
    about, has_loop = _about(state), bool(trees.nodes(state, Loop))

    def anew(node: Tree) -> State:
        init = _own_init(node)
        return node if init is None else init(setup)

    state = jax.tree.map(anew, state, is_leaf=lambda node: _own_init(node) is not None)
    # A weak type would change in the first update, which the carry of a loop must not do.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)
    if not has_loop:
        state = EpochsState(new_loop(params, setup.epoch, uses_snapshots=False), state)
    return state, about


def update(
    optimizer: optax.GradientTransformation,
    updates: Updates,
    state: State,
    params: Params,
    **keywords: Tree,
) -> tuple[Updates, State]:
    if not isinstance(state, EpochsState):
        return calling.update(optimizer, updates, state, params, **keywords)
    keywords = {name: x for name, x in keywords.items() if name not in _FOR_OUR_METHODS}
    if not trees.nodes(state.inner, Cost):
        keywords["full_value_fn"] = _with_warning(keywords["full_value_fn"])
        if not line_search.present(state.inner):  # The runner counts a search's trials.
            keywords["value_fn"] = _with_warning(keywords["value_fn"])
    move, inner = calling.update(optimizer, updates, state.inner, params, **keywords)
    return move, EpochsState(state.loop.advance(), inner)


def _with_warning(value_fn: ValueFn) -> ValueFn:
    def warning(params: Params) -> jax.Array:
        warnings.warn(
            "the optimizer evaluates the loss or its gradient itself, and its state holds no "
            "vr.Cost that counts this, so result.passes is too low",
            stacklevel=1,
        )
        return value_fn(params)

    return warning
