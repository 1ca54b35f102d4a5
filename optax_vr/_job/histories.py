"""The room that a run's history has. It follows the loops run, so no budget is compiled in."""

import jax
import numpy as np

from optax_vr._core import checks
from optax_vr._core.types import Array, Tree
from optax_vr._job.carry import Carry

_FIRST_ROOM, _GROWTH = 1024, 64  # each growth compiles the loop again


def room_for(loops: int) -> int:
    """The entries for a run that has made so many loops, and is to make at least one more."""
    room = _FIRST_ROOM
    while loops + 1 >= room:
        room *= _GROWTH
    return room


def resized(history: Array, entries: int) -> Tree:
    xp = checks.array_module(history)
    kept = xp.asarray(history)[..., :entries, :]
    return xp.pad(kept, [(0, 0)] * (kept.ndim - 2) + [(0, entries - kept.shape[-2]), (0, 0)])


def placed_like(array: np.ndarray, like: Array) -> jax.Array:
    if not (isinstance(like, jax.Array) and like.committed):
        return jax.device_put(array)
    return jax.make_array_from_callback(array.shape, like.sharding, lambda part: array[part])


def with_room(carry: Carry) -> tuple[Carry, int]:
    """The carry to go on with, and how many more loops it has room for."""
    loops = int(np.asarray(carry.outer).max())
    if (room := room_for(loops)) != carry.history.shape[-2]:
        carry = carry._replace(history=placed_like(resized(carry.history, room), carry.history))
    return carry, room - 1 - loops


def for_budget(carry: Carry, max_outer: Array) -> Carry:
    """As results and checkpoints have it: with an entry for the start and each loop allowed."""
    return carry._replace(history=resized(carry.history, int(max_outer) + 1))
