"""Lets Optax's line searches follow one of our methods in a chain."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.chains import marks
from optax_vr._src.parts import axes, loops
from optax_vr._src.parts.keywords import Accepting, bound
from optax_vr._src.utils import control, derivatives, trees
from optax_vr._src.utils.types import Params, Point, State, Tree, Updates, ValueFn

_STATES = (optax.ScaleByBacktrackingLinesearchState, optax.ScaleByZoomLinesearchState)


def present(state: State) -> bool:
    return bool(trees.nodes(state, _STATES))


def trials(state: State) -> jax.Array:
    """How often the last update's searches evaluated the loss."""
    searches = trees.nodes(state, _STATES)
    return jnp.asarray(sum(x.info.num_linesearch_steps for x in searches), jnp.int32)


def with_linesearch_support(
    optimizer: optax.GradientTransformation,
) -> optax.GradientTransformationExtraArgs:
    """Wraps a chain in which one of Optax's line searches follows one of our methods.

    `solve`, `sweep` and `train_step` do this themselves, so it is only for calling `update` by
    hand. The minibatch loss need not fall along the variance-reduced estimate, and a search on it
    would stop short. So the search gets the tilted loss

        f_B(x) + (grad f(w) - grad f_B(w)) . (x - w),

    whose gradient is the estimate, with its `value` and `grad`. That function also accepts every
    keyword of the call, since Optax's searches refuse any that it does not.

    Examples:
      >>> search = optax.scale_by_backtracking_linesearch(20)
      >>> chain = optax.chain(vr.scale_by_svrg(inner_steps=2), optax.sgd(1.0), search)
      >>> optimizer, x, rows = vr.with_linesearch_support(chain), jnp.zeros(()), jnp.arange(4.0)
      >>> state, whole = optimizer.init(x), lambda x: jnp.mean((x - rows) ** 2)
      >>> for row in rows:
      ...     part = lambda x: (x - row) ** 2
      ...     grad = jax.grad(part)(x)
      ...     move, state = optimizer.update(grad, state, x, value_fn=part, full_value_fn=whole)
      ...     x = x + move
      >>> bool(abs(x - 1.5) < 0.3)
      True
    """
    chain = optax.with_extra_args_support(optimizer)

    def update(
        updates: Updates, state: State, params: Params = None, **keywords: Tree
    ) -> tuple[Updates, State]:
        if keywords.get("value_fn") is None or params is None:
            return chain.update(updates, state, params, **keywords)
        value_fn, old = bound(keywords["value_fn"], keywords), loops.anchor(state)
        if old is not None:
            due = keywords.get("take_snapshot")
            due = loops.needs_full_grad(state) if due is None else due
            anchor, full = _next_anchor(old, due, params, keywords)
            value_fn, tilt = _tilted(value_fn, anchor)
            estimate = control.select(due, anchor.grad, trees.add(updates, tilt))
            # For the order of the chain, the tilted gradient counts as the gradient itself.
            updates = marks.leaving(trees.cast_like(estimate, updates))
            keywords |= full | {"snapshot_grad": anchor.grad, "grad": updates}
        if old is not None or "value" not in keywords:
            keywords["value"] = value_fn(params)
        keywords.setdefault("grad", updates)
        keywords["value_fn"] = Accepting(value_fn, keywords)
        return chain.update(updates, state, params, **keywords)

    def searching(
        updates: Updates, state: State, params: Params = None, **keywords: Tree
    ) -> tuple[Updates, State]:
        own = axes.across_devices(update) if present(state) else chain.update
        return own(updates, state, params, **keywords)

    return optax.GradientTransformationExtraArgs(chain.init, searching)


def _next_anchor(
    old: Point, due: Tree, params: Params, keywords: Mapping[str, Tree]
) -> tuple[Point, dict[str, Tree]]:
    """The snapshot of the coming update, and the keywords that save the method evaluating it."""
    if keywords.get("full_grad") is not None:
        given = trees.cast_like(Point(params, None, keywords["full_grad"]), old)
        return control.select(due, given, old), {}
    if keywords.get("full_value_fn") is None:  # If a snapshot is due, the method will say so.
        return old, {}
    evaluate = jax.value_and_grad(derivatives.unfolded(bound(keywords["full_value_fn"], keywords)))

    def new(old: Point) -> Point:
        return trees.cast_like(Point(params, *evaluate(params)), old)

    anchor = control.when(due, new, old._replace(value=jnp.zeros((), trees.scalar_dtype(params))))
    return anchor, {"full_grad": anchor.grad, "full_value": anchor.value}


def _tilted(value_fn: ValueFn, anchor: Point) -> tuple[ValueFn, Updates]:
    tilt = trees.sub(anchor.grad, derivatives.gradient(value_fn, anchor.params))

    def tilted(params: Params) -> jax.Array:
        value = value_fn(params)
        return value + trees.vdot(tilt, trees.sub(params, anchor.params)).astype(value.dtype)

    return tilted, tilt
