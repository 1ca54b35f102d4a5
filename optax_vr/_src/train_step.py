"""One step of a training loop that the user writes."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._methods import line_searches
from optax_vr._methods.method import Context, Method, method_state, method_states
from optax_vr._solver.data import extras
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.traced import TracedKernels
from optax_vr._solver.default.auto import Auto
from optax_vr._solver.job import chains
from optax_vr._src.parts.transformation import Update, WholeLoss, by_hand, needs_full_grad
from optax_vr._src.utils import control, derivatives, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Data, Loss, Params, Point, State, Tree, Updates, ValueFn


def _lengths(data: Data) -> set[int]:
    return {np.shape(x)[0] if np.ndim(x) else 0 for x in jax.tree.leaves(data)}


def _kernels(loss: Loss, params: Params, data: Data, batch_size: int) -> TracedKernels | WholeLoss:
    """Where all of `data` is rows, the default can measure its preconditioner on a sample."""
    layout, (n, *others) = Layout(params), _lengths(data)
    if others:
        return WholeLoss(lambda x: loss(x, data), layout)
    objective = Objective(loss, data, n, min(batch_size, n), "shuffle", None, None)
    return TracedKernels(dataclasses.replace(objective, layout=layout))


def _with_frozen(frozen: frozenset[int], function: Callable[[Tree], Tree], tree: Tree) -> Tree:
    return trees.numbered(lambda i, x: function(x) if i in frozen else x, tree)


def _next_anchor(method: Method, state: State, params: Params, on_all: ValueFn) -> Point | None:
    """That of the coming update, for a line search, which must know it beforehand."""
    if (old := method.anchor(method_state(state))) is None:
        return None
    old = old._replace(value=jnp.zeros((), trees.scalar_dtype(params)))
    evaluate = jax.value_and_grad(derivatives.unfolded(on_all))
    new = lambda old: trees.cast_like(Point(params, *evaluate(params)), old)
    return control.when(needs_full_grad(state), new, old)


def _with_epoch(method: Method, state: State, epoch: int, context: Context) -> State:
    """The state with the epoch that this batch implies, and a loop that is no longer than that.

    A loader's last batch is short, and so overstates the epoch. A loop that has opened on one is
    cut to its proper length by the next batch.
    """
    loop = state.loop._replace(epoch=jnp.int32(epoch))
    longest = method.loop_length(state._replace(loop=loop), context).astype(jnp.int32)
    length = jnp.minimum(loop.length, jnp.maximum(longest, loop.step + 1))
    return state._replace(loop=loop._replace(length=length))


def train_step(
    loss: Loss, optimizer: optax.GradientTransformation, *, has_aux: bool = False
) -> Callable[..., tuple[Params, State, Tree]]:
    """Makes `step(params, state, batch, data, *args) -> (params, state, value)`, to `jax.jit`.

    `state` starts as `optimizer.init(params)`, and `value` is the loss on `batch` before the step.
    `data` is all rows. It is evaluated only when a snapshot is due, and may be left out if the
    optimizer takes none. An `inner_steps` of None is the rows of `data` over those of the largest
    `batch` in the loop, so a short last batch does no harm. As in `solve`, only freezing may come
    before one of this package's methods in a chain.

    Args:
      loss: `loss(params, batch, *args)`, a mean over the batch. All gradients of one step get the
        same `args`, so a dropout key or BatchNorm's statistics belong there.
      optimizer: one of this package's transformations, a chain, or any Optax optimizer.
      has_aux: the loss returns `(value, aux)`, and the step gives that pair for `value`.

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
    chain, scalar = chains.checked(optimizer), extras.value_of(loss) if has_aux else loss

    def step(
        params: Params, state: State, batch: Data, data: Data = None, *args: Tree
    ) -> tuple[Params, State, Tree]:
        order = chains.order_by_hand(chain, state, params)
        order.check(stacklevel=2)
        held = lambda x: _with_frozen(order.frozen, jax.lax.stop_gradient, x)
        mean = lambda x, rows: scalar(held(x), rows, *args)
        on_batch = lambda x: loss(held(x), batch, *args)
        found, grads = jax.value_and_grad(on_batch, has_aux=has_aux)(params)
        context = Context(lambda x: mean(x, batch), value=found[0] if has_aux else found)
        on_all, given = None if data is None else lambda x: mean(x, data), Point(params, None, None)
        if on_all and method_states(state) and line_searches.present(state):
            method = chains.find_method(chain, state, params).join()
            if (anchor := _next_anchor(method, state, params, on_all)) is not None:
                context = line_searches.corrected(context, anchor)
                value, grads = jax.value_and_grad(context.value_fn)(params)
                context, given = context._replace(value=value), anchor._replace(params=params)

        def serve(method: Method, grads: Updates, own: State, _: Params, __: ValueFn) -> Update:
            kernels, epoch, size = None, own.loop.epoch, max(_lengths(batch), default=0)
            if data is None and method.name != "armijo_adagrad":
                raise TypeError("this optimizer takes snapshots: pass all rows to step, as data")
            if epoch is None and (data is None or not size):
                raise ValueError("batch and data do not show an epoch; give inner_steps")
            if isinstance(method, Auto):
                kernels = _kernels(mean, params, data, max(size, 1))
            own_context = context._replace(prox=method.constraint, kernels=kernels)
            if epoch is None:
                own = _with_epoch(method, own, max(1, max(_lengths(data)) // size), own_context)
            moves, own = by_hand(method, own, grads, given, on_all, own_context)
            return moves, own._replace(loop=own.loop._replace(epoch=None)) if epoch is None else own

        moves, state = chains.called(
            chain, grads, state, params, context.value, context.value_fn, serve
        )
        moves = _with_frozen(order.frozen, jnp.zeros_like, moves)
        return optax.apply_updates(params, moves), state, found

    return step
