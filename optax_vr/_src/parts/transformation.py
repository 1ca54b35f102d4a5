"""Makes an Optax transformation of an update rule.

A rule has the form `rule(updates, state, params, oracle) -> (move, state)`. This module reads the
keywords of `update` into the oracle, and decides whether the update takes a snapshot.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._src.chains import marks
from optax_vr._src.parts import axes
from optax_vr._src.parts.arguments import Call, Lengths
from optax_vr._src.parts.keywords import bound
from optax_vr._src.parts.loops import AboutLoops, needs_full_grad
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.penalties import as_penalty, check_proximal, proximal_for
from optax_vr._src.utils import checks, control, derivatives, random, trees
from optax_vr._src.utils.types import Array, Count, Flag, Params, State, Tree, Updates
from optax_vr._src.utils.user_functions import UserFunction

Update: TypeAlias = tuple[Updates, State]
Rule: TypeAlias = Callable[[Updates, State, Params, Oracle], Update]
Length: TypeAlias = Callable[[State, Oracle], Array]

_UNKNOWN_EPOCH = 2**10  # This sets the room in the ratio test if only `update` is told the epoch.


class Method(optax.GradientTransformationExtraArgs):
    """One of our transformations, which remembers what it was made of.

    Its `init` takes a `Setup` as an optional second argument.
    """

    call: Call | None = None  # It is None in a copy that `_replace` has made.
    about: AboutLoops
    rule: Rule
    length: Length

    def __reduce__(self) -> tuple[Callable[..., object], tuple[object, ...]]:
        return (Method, tuple(self)) if self.call is None else (Call.make, (self.call,))


def _one_epoch(state: State, oracle: Oracle) -> Array:
    return state.loop.epoch


def transformation(
    call: Call,
    init: Callable[[Params, Setup], State],
    rule: Rule,
    about: AboutLoops,
    *,
    length: Length = _one_epoch,
    lengths: Lengths = None,
) -> Method:
    """Wraps a method's `init(params, setup)` and its rule.

    Args:
      call: how the method was made. Its `inner_steps`, `key` and `projection` are read here.
      init: makes a state that has a field `loop`.
      rule: the update.
      about: what is known of the loops. The name and those three arguments are filled in here.
      length: the most updates in the loop under way, given `state.loop.epoch`.
      lengths: takes the place of `inner_steps`, for a method that has no such argument.
    """
    lengths = call.arguments.get("inner_steps", lengths)
    about = dataclasses.replace(
        about,
        name=call.factory.__name__,
        projection=call.arguments.get("projection"),
        proximal="projection" in call.arguments,
        fixed_length=about.fixed_length and isinstance(lengths, int | None),
        inner_steps=lengths if isinstance(lengths, int) else None,
    )

    def checked_init(params: Params, setup: Setup | None = None) -> State:
        _check_params(params)
        own_setup = _with_arguments(setup, lengths, call.arguments.get("key"))
        state = init(jax.tree.map(jnp.asarray, axes.retyped(params)), own_setup)
        own_about = dataclasses.replace(about, init=functools.partial(checked_init, params))
        state = axes.made_varying(state, axes.varying(params))
        return state._replace(loop=state.loop._replace(about=own_about))

    def update(updates: Updates, state: State, params: Params = None, **keywords: Tree) -> Update:
        oracle = _oracle(about, lengths, params, keywords)
        updates = marks.entering(updates)
        with jax.named_scope(marks.SCOPE):
            move, state = _update(method, oracle, keywords, updates, state, params)
            move = trees.cast_like(move, params)
        return marks.leaving(move), state

    method = Method(checked_init, axes.across_devices(update))
    method.call, method.about, method.rule, method.length = call, about, rule, length
    return method


def _check_params(params: Params) -> None:
    if trees.nodes(params, optax.MaskedNode):
        raise ValueError(
            "inside optax.masked or optax.partition, value_fn cannot be evaluated on the "
            "masked parameters; use optax.chain(vr.scale_by_svrg(), optax.partition(...)), or "
            "to freeze leaves, solve's trainable= or optax.transforms.freeze first in the chain"
        )
    checks.real_params(params)


def _with_arguments(setup: Setup | None, lengths: Lengths, key: Tree) -> Setup:
    """The method's own `inner_steps` and `key` take the place of the solver's."""
    setup = setup or Setup(_UNKNOWN_EPOCH, random.key_data(0))
    epoch = setup.epoch if lengths is None or isinstance(lengths, UserFunction) else lengths
    copied = jnp.array(setup.key if key is None else random.key_data(key))  # It may be donated.
    return dataclasses.replace(setup, epoch=epoch, key=copied)


def _oracle(
    about: AboutLoops, lengths: Lengths, params: Params, keywords: Mapping[str, Tree]
) -> Oracle:
    if params is None:
        raise ValueError("params is missing: call update(grads, state, params, value_fn=...)")
    if keywords.get("value_fn") is None:
        raise ValueError(
            "value_fn is missing: pass value_fn=lambda p: loss(p, batch) to update, or use "
            "vr.train_step. Flax's TrainState drops keywords; use optax_vr.flax.TrainState"
        )
    may_open = keywords.get("take_snapshot") is not False
    if lengths is None and keywords.get("inner_steps") is None and may_open:
        if "inner_steps" in keywords:
            raise ValueError("batch and data do not show an epoch; give inner_steps")
        raise ValueError(
            "inner_steps is needed outside solve, sweep and train_step, which fill it in: "
            "pass inner_steps=n // batch_size"
        )
    penalty = as_penalty(keywords.get("l1"), keywords.get("penalty"))
    check_proximal(penalty, about.name, about.proximal)
    full_value_fn = keywords.get("full_value_fn")
    return Oracle(
        value_fn=bound(keywords["value_fn"], keywords),
        full_value_fn=None if full_value_fn is None else bound(full_value_fn, keywords),
        value=keywords.get("value"),
        snapshot_grad=keywords.get("snapshot_grad"),
        prox=proximal_for(about.projection, penalty),
        inner_steps=lengths,
    )


def _update(
    method: Method,
    oracle: Oracle,
    keywords: Mapping[str, Tree],
    updates: Updates,
    state: State,
    params: Params,
) -> Update:
    """Applies the rule with a snapshot or without one, whichever is due."""
    about, rule = method.about, method.rule
    due = keywords.get("take_snapshot") if about.takes_snapshots else False
    epoch = keywords.get("inner_steps") if oracle.inner_steps is None else None
    if not isinstance(due, bool):
        updates, state, params = jax.tree.map(jnp.asarray, (updates, state, params))
        due = needs_full_grad(state) if due is None else jnp.asarray(due)

    def step(old: Update) -> Update:
        own = old[1] if epoch is None else _with_shorter_epoch(old[1], epoch, oracle, method.length)
        return rule(updates, own, params, oracle)

    def open_at(state: State, x: Params, value: Array | None, grad: Updates) -> Update:
        if epoch is not None:
            state = state._replace(loop=state.loop._replace(epoch=jnp.asarray(epoch, jnp.int32)))
        value = None if value is None else jnp.asarray(value)
        full = oracle._replace(full_grad=trees.cast_like(grad, trees.zeros(x)), full_value=value)
        return rule(updates, state, x, full)

    def open_given(old: Update) -> Update:
        return open_at(old[1], params, keywords.get("full_value"), keywords["full_grad"])

    def open_evaluated(old: Update) -> Update:
        assert oracle.full_value_fn is not None
        x, state = trees.cast_like(trees.add(params, old[0]), params), old[1]
        value, grad = jax.value_and_grad(derivatives.unfolded(oracle.full_value_fn))(x)
        move, state = open_at(state._replace(loop=state.loop.charged(full=1)), x, value, grad)
        return trees.add(trees.sub(x, params), move), state

    def refuse(old: Update) -> Update:
        if checks.is_traced(due):
            jax.debug.callback(_refuse_if, due)
        else:
            _refuse_if(due)
        return old

    due = np.bool_(due) if isinstance(due, bool) else due
    update = control.when(~due, step, (trees.zeros(params), state))
    if keywords.get("full_grad") is not None:
        return control.when(due, open_given, update)
    if oracle.full_value_fn is None:
        return control.when(due, refuse, update)
    update = control.when(due, open_evaluated, update)
    if about.probes and due is not np.False_:  # With the loss at hand, a probe takes no update.
        update = control.when(due & update[1].loop.probing, open_evaluated, update)
    return update


def _with_shorter_epoch(state: State, epoch: Count, oracle: Oracle, length: Length) -> State:
    """Cuts a loop to its proper length if the epoch turns out shorter than when it opened.

    A loader's last batch is small, so the epoch that is worked out from it is too long.
    """
    loop, epoch = state.loop, jnp.asarray(epoch, jnp.int32)
    loop = loop._replace(epoch=jnp.where(loop.step > 0, jnp.minimum(loop.epoch, epoch), epoch))
    proper = jnp.maximum(length(state._replace(loop=loop), oracle).astype(jnp.int32), loop.step + 1)
    return state._replace(loop=loop._replace(length=jnp.minimum(loop.length, proper)))


def _refuse_if(due: Flag) -> None:
    if due:
        raise ValueError(
            "a snapshot is due, but update got neither full_value_fn nor full_grad: "
            "pass full_value_fn=lambda p: loss(p, data), or the gradient over all rows"
        )
