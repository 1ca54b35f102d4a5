"""Branches and loops that are plain Python on the host, and stay branches under `vmap`.

With a batched predicate, `lax.cond` runs both sides and `lax.while_loop` batches its whole carry,
counters included. Here the predicate is reduced over the lanes first: work that no lane wants is
skipped, counters stay shared, and lanes that sit out keep their values. Outside `vmap` these
compile to the plain `lax` forms.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap, sequential_vmap

from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Array, Count, Flag

T = TypeVar("T")


class UnmaskedBuffer(NamedTuple):
    """A long buffer whose writes may be repeated freely, so that no lane needs it masked."""

    entries: jax.Array


def highest(x: Array) -> Array:
    """The largest value over all lanes of all enclosing `vmap`s; for booleans, any."""
    return _highest(x) if isinstance(x, jax.core.Tracer) else x


@custom_vmap
def _highest(x: jax.Array) -> jax.Array:
    return x


@_highest.def_vmap
def _highest_rule(_: int, batched: list[bool], x: jax.Array) -> tuple[jax.Array, bool]:
    return _highest(x.max(axis=0) if batched[0] else x), False


@custom_vmap
def _taking_part(wanted: jax.Array) -> jax.Array:
    """`wanted`, given that some lane wants: the constant True where lanes cannot differ."""
    return jnp.ones_like(wanted)


@_taking_part.def_vmap
def _taking_part_rule(_: int, batched: list[bool], wanted: jax.Array) -> tuple[jax.Array, bool]:
    return (wanted, True) if batched[0] else (_taking_part(wanted), False)


def _keep(wanted: jax.Array, new: T, old: T, mask_all: bool) -> T:
    mask = _taking_part(wanted)

    def spared(x: object) -> bool:
        return isinstance(x, UnmaskedBuffer) and not mask_all

    return jax.tree.map(
        lambda a, b: a if spared(a) else trees.where(mask, a, b), new, old, is_leaf=spared
    )


def select(condition: Flag, a: T, b: T) -> T:
    """One of two pytrees."""
    if isinstance(condition, jax.core.Tracer):
        return trees.where(condition, a, b)
    return a if condition else b


def when(wanted: Flag, change: Callable[[T], T], value: T, *, mask_all: bool = False) -> T:
    """`change(value)` where wanted, else `value`. `mask_all` masks every `UnmaskedBuffer` too."""
    if not isinstance(wanted, jax.core.Tracer):
        return change(value) if wanted else value
    return jax.lax.cond(
        highest(wanted), lambda v: _keep(wanted, change(v), v, mask_all), lambda v: v, value
    )


def apart(wanted: Flag, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where wanted, for work so costly that lanes take it in turn or skip it."""
    if not isinstance(wanted, jax.core.Tracer):
        return compute() if wanted else otherwise
    traced = jax.make_jaxpr(compute)()
    if traced.effects:  # JAX cannot put a `Ref` under a custom rule.
        return when(wanted, lambda _: compute(), otherwise)

    @sequential_vmap
    def lane(
        wanted: jax.Array, constants: list[jax.Array], blank: list[jax.Array]
    ) -> list[jax.Array]:
        def run() -> list[jax.Array]:
            return list(jax.core.eval_jaxpr(checks.jaxpr_of(traced), constants))

        return jax.lax.cond(wanted, run, lambda: blank)

    blank, structure = jax.tree.flatten(otherwise)
    return jax.tree.unflatten(
        structure, when(wanted, lambda x: lane(wanted, list(traced.consts), x), blank)
    )


def repeat(
    wanted: Callable[[T], Flag] | None,
    change: Callable[[Array, T], T],
    value: T,
    *,
    start: Count = 0,
    stop: Count | None = None,
    mask_all: bool = False,
) -> T:
    """Applies `change(i, value)` for i = start, start + 1, ... below `stop`, while wanted.

    Without `wanted`, all lanes of a `vmap` go to the stop, and nothing is masked.
    """
    if checks.at_top_level():
        i = np.int32(start)
        while (stop is None or i < stop) and (wanted is None or wanted(value)):
            i, value = i + 1, change(i, value)
        return value

    def more(carry: tuple[jax.Array, T]) -> jax.Array:
        if wanted is None:
            return carry[0] < jnp.asarray(stop, jnp.int32)
        some = highest(jnp.asarray(wanted(carry[1])))
        return some if stop is None else some & (carry[0] < stop)

    def once(carry: tuple[jax.Array, T]) -> tuple[jax.Array, T]:
        i, old = carry
        new = change(i, old)
        return i + 1, new if wanted is None else _keep(jnp.asarray(wanted(old)), new, old, mask_all)

    return jax.lax.while_loop(more, once, (jnp.asarray(start, jnp.int32), value))[1]


def in_rounds(
    function: Callable[[jax.Array], jax.Array], rows: jax.Array, at_once: int
) -> jax.Array:
    """The function of each row of a matrix, in equal rounds, so that it is compiled only once."""
    rounds = -(-len(rows) // max(at_once, 1))
    if rounds == 1:
        return jax.vmap(function)(rows)
    padded = jnp.pad(rows, ((0, -len(rows) % rounds), (0, 0)))
    found = jax.lax.map(jax.vmap(function), padded.reshape(rounds, -1, rows.shape[1]))
    return found.reshape(len(padded), -1)[: len(rows)]
