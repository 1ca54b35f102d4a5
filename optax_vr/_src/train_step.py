"""One step of a training loop that the user writes."""

import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._src.chains import calling, driven, order
from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.parts import axes
from optax_vr._src.parts.keywords import bound
from optax_vr._src.parts.loops import method_states
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Data, Loss, Params, State, Tree, ValueFn
from optax_vr._src.utils.user_functions import without_aux


def train_step(
    loss: Loss,
    optimizer: optax.GradientTransformation,
    *,
    has_aux: bool = False,
    axis_name: axes.AxisName = None,
) -> Callable[..., tuple[Params, State, Tree]]:
    """Makes `step(params, state, batch, data, *args) -> (params, state, value)`, to `jax.jit`.

    `state` starts as `optimizer.init(params)`, and `value` is the loss on `batch` before the step.
    `data` is all rows. It is evaluated only when a snapshot is due, and may be left out if the
    optimizer takes none. An `inner_steps` of None is the rows of `data` over those of the largest
    `batch` in the loop, so a short last batch does no harm. As in `solve`, only freezing may come
    before one of this package's methods in a chain.

    Keywords of the step, such as SAGA's `block`, go to `update`, and to the loss if it takes them.

    Args:
      loss: `loss(params, batch, *args)`, a mean over the batch. All gradients of one step get the
        same `args`, so a dropout key or BatchNorm's statistics belong there.
      optimizer: one of this package's transformations, a chain, or any Optax optimizer.
      has_aux: the loss returns `(value, aux)`, and the step gives that pair for `value`.
      axis_name: under `pmap` or `shard_map`, every loss and gradient is averaged over this axis,
        but `aux` is not. `batch` and `data` are then this device's equal share of the rows. Without
        it, each device trains a model of its own.

    Examples:
      >>> loss, data = lambda p, batch: jnp.mean((p - batch) ** 2), jnp.array([1.0, 2.0, 3.0, 6.0])
      >>> optimizer, params = vr.svrg(0.25), jnp.zeros(())
      >>> step, state = jax.jit(vr.train_step(loss, optimizer)), optimizer.init(params)
      >>> for batch in 10 * [data[:2], data[2:]]:
      ...     params, state, value = step(params, state, batch, data)
      >>> round(float(params), 3)
      3.0
    """
    if not callable(loss):
        raise TypeError(f"loss must be a function of (params, batch), got {loss!r}")
    calling.check_optimizer(optimizer)

    def step(
        params: Params, state: State, batch: Data, data: Data = None, *args: Tree, **keywords: Tree
    ) -> tuple[Params, State, Tree]:
        names = axes.named(keywords.pop("axis_name", axis_name))
        params, batch, data = axes.retyped((params, batch, data))
        run = functools.partial(
            on_device, batch=batch, data=data, args=args, keywords=keywords, names=names
        )
        if not axes.are_checked():
            return run(params, state)
        own_loss = functools.partial(bound(loss, keywords, 2 + len(args)), params, batch, *args)
        local = axes.of_result(own_loss) | axes.varying(data)
        apart = axes.varying((params, state)) | (local - frozenset(names))
        new, new_state, found = axes.unchecked(run, params, state)
        found = (found[0], axes.made_varying(found[1], local)) if has_aux else found
        new, found = axes.made_varying((new, found), apart)
        return new, axes.typed_state(new_state, state, params, apart), found

    def on_device(
        params: Params,
        state: State,
        batch: Data,
        data: Data,
        args: tuple[Tree, ...],
        keywords: dict[str, Tree],
        names: tuple[Hashable, ...],
    ) -> tuple[Params, State, Tree]:
        calling.check_state(state)
        found_order = order.by_hand(optimizer, state, params, keywords)
        found_order.check(stacklevel=2)
        own_loss = bound(loss, keywords, skipped=2 + len(args))

        def on_frozen(function: Callable[[Tree], Tree], tree: Tree) -> Tree:
            return trees.numbered(lambda i, x: function(x) if i in found_order.frozen else x, tree)

        def on_rows(x: Params, rows: Data) -> Tree:
            return own_loss(on_frozen(jax.lax.stop_gradient, x), rows, *args)

        mean = without_aux(on_rows) if has_aux else on_rows
        found, grads = jax.value_and_grad(on_rows, has_aux=has_aux)(params, batch)
        value, batch_size = found[0] if has_aux else found, max(_lengths(batch), default=0)
        given: dict[str, Tree] = {
            "value_fn": lambda x: mean(x, batch),
            "full_value_fn": _on_all_rows(mean, data, batch_size),
        }
        if names:
            value, grads = jax.lax.pmean((value, grads), names)
            found = (value, found[1]) if has_aux else value
            keywords = axes.averaged_keywords(keywords, names)
            given = axes.averaged_keywords(given, names)
        given |= {"value": value, "grad": grads, "block": None}
        if method_states(state):
            given["inner_steps"] = _epoch(data, batch_size)
            has_rows = data is not None or {"full_grad", "full_value_fn"} & keywords.keys()
            if not has_rows and driven.driven(optimizer, params).about.takes_snapshots:
                _no_rows(params)
        moves, state = calling.update(optimizer, grads, state, params, **given | keywords)
        return optax.apply_updates(params, on_frozen(jnp.zeros_like, moves)), state, found

    return step


def _lengths(data: Data) -> set[int]:
    return {np.shape(x)[0] if np.ndim(x) else 0 for x in jax.tree.leaves(data)}


def _epoch(data: Data, batch_size: int) -> int | None:
    return max(1, max(_lengths(data)) // batch_size) if batch_size and data is not None else None


def _no_rows(params: Params) -> jax.Array:
    raise TypeError("this optimizer needs the full gradient: pass all rows to step, as data")


def _on_all_rows(loss: Loss, data: Data, batch_size: int) -> ValueFn:
    """It is a `FiniteSum` if all of `data` is rows, so that a method can draw samples of them."""
    if data is None:
        return _no_rows
    n, *others = _lengths(data)
    if others or n == 0:
        return lambda params: loss(params, data)
    return FiniteSum(loss, data, n, min(max(batch_size, 1), n), "shuffle")
