"""Parameters of which only some are fitted.

A frozen leaf goes to the loss as an argument, and an empty array takes its place. So the pytree
keeps its structure for a chain's masks and labels, and nothing is stored or measured for the leaf.
"""

import dataclasses
from collections.abc import Collection
from typing import TypeVar

import jax
import numpy as np

from optax_vr._solver.results.result import Result
from optax_vr._src.proximal.groups import GroupLasso
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Loss, Params, Tree

R = TypeVar("R", bound=Result)


def frozen_leaves(trainable: Tree, params: Params) -> frozenset[int]:
    """Reads the argument `trainable`."""
    if trainable is None:
        return frozenset()
    if checks.is_traced(trainable):
        raise TypeError(
            "trainable must be fixed booleans; close over it, and do not pass it to jit"
        )
    for path, flag in jax.tree.leaves_with_path(trainable):
        if np.ndim(flag) or np.asarray(flag).dtype != bool:
            raise TypeError(
                f"trainable{jax.tree_util.keystr(path)} must be True or False, for a whole leaf "
                f"or subtree of params, got {flag!r}"
            )
    try:
        flags = jax.tree.leaves(jax.tree.broadcast(trainable, params))
    except (TypeError, ValueError):
        raise ValueError(
            f"trainable must have the structure of params, {jax.tree.structure(params)}, or of a "
            f"prefix of it, but has {jax.tree.structure(trainable)}"
        ) from None
    return frozenset(i for i, flag in enumerate(flags) if not flag)


def split(params: Params, frozen: Collection[int]) -> tuple[Params, dict[int, Tree]]:
    """The parameters to fit; and the frozen leaves, by their numbers."""
    leaves = jax.tree.leaves(params)
    if frozen and not any(np.size(x) for i, x in enumerate(leaves) if i not in frozen):
        raise ValueError(
            "trainable, or the chain, freezes all of params; there is nothing to train"
        )
    held = {i: leaves[i] for i in sorted(frozen)}
    # A bound or a weight that has the leaf's shape still broadcasts to this one.
    empty = {i: np.zeros((0, *np.shape(x)), np.float32) for i, x in held.items()}
    return merged(params, empty), held


def merged(params: Params, held: dict[int, Tree]) -> Params:
    return trees.numbered(held.get, params) if held else params


def taking_held(loss: Loss) -> Loss:
    """With the frozen leaves as its first argument after the batch."""
    return lambda params, batch, held, *args: loss(merged(params, held), batch, *args)


def on_fitted(penalty: Proximal | None, held: dict[int, Tree]) -> Proximal | None:
    if not (held and isinstance(penalty, GroupLasso)):
        return penalty
    return dataclasses.replace(penalty, groups=split(penalty.groups, held)[0])


def whole(result: R, held: dict[int, Tree]) -> R:
    """With the frozen leaves among the parameters, once for each run of a sweep."""
    runs = np.shape(result.status)
    each = lambda x: checks.array_module(x).broadcast_to(x, (*runs, *np.shape(x))) if runs else x
    params = merged(result.params, jax.tree.map(each, held))
    return dataclasses.replace(result, params=params) if held else result
