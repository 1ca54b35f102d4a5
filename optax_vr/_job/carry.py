"""What a run carries from one outer loop to the next."""

from typing import NamedTuple

import jax

from optax_vr._core.types import Tree
from optax_vr._job.recipes import Recipe
from optax_vr._methods.method import Loop, method_state


class Carry(NamedTuple):
    """A run between two outer loops, about to evaluate `params`. Checkpoints store this."""

    params: Tree
    state: Tree
    cache: Tree  # the objective's notes on the last accepted snapshot
    mean: Tree  # of the snapshots so far, if that is the output
    sizes: jax.Array  # the rows and the batch size, which a resumed run must share
    key: jax.Array
    loops_opened: jax.Array  # loops run, probes included: with the key it fixes the minibatches
    outer: jax.Array  # loops run, probes excluded: the index into the history
    passes: jax.Array
    max_norm: jax.Array  # the norm of the largest values that the last loop went through, NaN aside
    scale: jax.Array  # of the loss at the start, to recognise a blow-up
    tol: jax.Array  # the user's; or under the default rule, the gradient norm that prompts a check
    rtol: jax.Array  # 0, or under the default rule the first `tol` over the first gradient norm
    status: jax.Array
    answer: Tree
    loss: jax.Array
    grad_norm: jax.Array
    history: jax.Array  # a row per snapshot, a column per field of `History`
    recipe: Recipe  # holds no array

    @property
    def loop(self) -> Loop:
        return method_state(self.state).loop
