"""SAGA over blocks of rows. It uses nothing but the public protocol, as a user's method would."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.parts import axes
from optax_vr._src.protocol import About, Setup
from optax_vr._src.proximal.constraints import ProjectionLike, as_proximal
from optax_vr._src.proximal.operators import Proximal, gradient_step
from optax_vr._src.proximal.penalties import as_penalty, proximal_for
from optax_vr._src.utils import checks, control, devices, memory, trees
from optax_vr._src.utils.types import Count, Params, Tree, Updates
from optax_vr._src.utils.user_functions import number_or_schedule, value_at

# A traced block that is out of range gives NaN, where plain indexing would take another block.
_NAN_OUTSIDE: dict[str, Tree] = {"mode": "fill", "wrap_negative_indices": False}


class SagaState(NamedTuple):
    """Each gradient enters the table only at the next update, before the table is read there.

    If an update read the table and then wrote to it, XLA would copy all of it at every step.
    """

    steps: jax.Array
    table: Updates  # a gradient for each block, along a new first axis
    mean: Updates  # of the table, as if the last gradient were in it
    last_block: jax.Array
    last_grad: Updates
    about: About


def saga(
    learning_rate: optax.ScalarOrSchedule,
    *,
    blocks: int | None = None,
    projection: ProjectionLike = None,
) -> optax.GradientTransformationExtraArgs:
    """SAGA (Defazio, Bach and Lacoste-Julien, 2014), with a stored gradient for each block of rows.

    With `updates` as the gradient g of block i, `update(..., block=i)` takes

        x = project(x - eta (g - table[i] + mean(table))),    table[i] = g.

    The table starts at zero. A step costs one gradient, and no snapshot is needed. With blocks of
    one row it is the SAGA of the literature. `solve` and `sweep` choose `sampling="blocks"` for it;
    with `sampling="replacement"` they draw the blocks independently, as its analysis assumes.

    Args:
      learning_rate: eta: a number, or a schedule over epochs.
      blocks: how many there are. `solve` and `sweep` fill in ceil(n / batch_size); if it is given,
        it sets the batch size. The table holds so many copies of the parameters, and is refused if
        it would take more than a quarter of the host's memory, or half of an accelerator's.
      projection: as in `svrg`.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), vr.saga(0.1), batch_size=1)
      >>> print(result.status.name, round(float(result.params), 3))
      CONVERGED 3.0
    """
    number_or_schedule("learning_rate", learning_rate)
    constraint = as_proximal(projection)
    # Under `optax.inject_hyperparams` it is traced in `update`, which reads the table's length.
    if blocks is not None and not checks.is_traced(blocks):
        blocks = checks.count("blocks", blocks)

    def init(params: Params, setup: Setup | None = None) -> SagaState:
        checks.real_params(params)
        count = (0 if setup is None else setup.epoch) if blocks is None else _fixed(blocks)
        mean = trees.zeros(axes.retyped(params))
        _check_room(count, mean)
        table = jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), mean)
        about = About(
            name="saga",
            init=functools.partial(init, params),
            sampling="blocks",
            blocks=blocks,
            projection=constraint,
            proximal=True,
        )
        state = SagaState(jnp.int32(0), table, mean, jnp.int32(0), trees.zeros(mean), about)
        return axes.made_varying(state, axes.varying(params))._replace(about=about)

    def update(
        updates: Updates,
        state: SagaState,
        params: Params = None,
        *,
        block: Count | None = None,
        l1: Tree = None,
        penalty: Proximal | None = None,
        **unused: object,
    ) -> tuple[Updates, SagaState]:
        count = len(jax.tree.leaves(state.table)[0])
        prox = proximal_for(constraint, as_penalty(l1, penalty))
        _check_call(count, block, params, prox)
        table = jax.tree.map(
            lambda x, new: jnp.asarray(x).at[state.last_block].set(new),
            state.table,
            state.last_grad,
        )
        # The mean is formed anew for each epoch, or its rounding errors would bias the answer.
        mean = control.when(state.steps % count == 0, lambda _: _mean(table), state.mean)

        g, i = trees.cast_like(updates, mean), jnp.asarray(block, jnp.int32)
        change = trees.sub(g, jax.tree.map(lambda x: x.at[i].get(**_NAN_OUTSIDE), table))
        eta = value_at(learning_rate, state.steps // count)
        move = gradient_step(params, trees.add(change, mean), eta, prox)
        mean = trees.add(mean, trees.scale(1 / count, change))
        return trees.cast_like(move, updates), SagaState(
            state.steps + 1, table, mean, i, g, state.about
        )

    return optax.GradientTransformationExtraArgs(
        init, axes.across_devices(update, takes_gradients=False)
    )


def _mean(table: Updates) -> Updates:
    return jax.tree.map(lambda x: x.mean(axis=0), table)


def _fixed(blocks: int) -> int:
    if checks.is_traced(blocks):
        raise TypeError(
            "blocks must be a constant; with optax.inject_hyperparams, pass static_args='blocks'"
        )
    return blocks


def _check_room(blocks: Count, gradient: Updates) -> None:
    needed = blocks * sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(gradient))
    room = memory.budget(devices.current())
    if needed > room:
        raise ValueError(
            f"SAGA's table of {blocks:,} gradients would take {needed / 1e9:.1f} GB of memory, and "
            f"the limit is {room / 1e9:.1f} GB; raise batch_size, lower blocks, or use vr.svrg"
        )


def _check_call(blocks: int, block: Count | None, params: Params, prox: Proximal | None) -> None:
    if blocks == 0:
        raise ValueError(
            "blocks is needed outside solve and sweep, which fill it in: make the optimizer with "
            "vr.saga(learning_rate, blocks=k)"
        )
    if block is None:
        raise ValueError(
            "block is missing: pass block=i, the number of the block of rows that the gradient is "
            "from, to update or to the step that train_step makes"
        )
    if not checks.is_traced(block) and not 0 <= block < blocks:
        raise ValueError(f"block must be from 0 to {blocks - 1}, got {block}")
    if prox is not None and params is None:
        raise ValueError("params is missing: a projection or a penalty needs it")
