"""What a run carries from one outer loop to the next."""

from typing import NamedTuple

from optax_vr._solver.job.recipes import Recipe
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array, Params, State


def resized(history: Array, entries: int) -> Array:
    """Cut, or padded with zeros, to so many rows."""
    xp = checks.array_module(history)
    kept = xp.asarray(history)[..., :entries, :]
    return xp.pad(kept, [(0, 0)] * (kept.ndim - 2) + [(0, entries - kept.shape[-2]), (0, 0)])


class Carry(NamedTuple):
    """A run between two outer loops. Checkpoints store this, with pytrees for its vectors."""

    params: Params  # the candidate for the next snapshot
    state: State
    mean: Params  # of the snapshots so far, if that is the output
    sizes: Array  # the rows and the batch size, which a resumed run must share
    key: Array
    loops_opened: Array  # loops run, probes included: with the key it fixes the minibatches
    outer: Array  # loops run, probes excluded: the index into the history
    passes: Array
    max_norm: Array  # the norm of the largest values that the last loop went through, NaN aside
    scale: Array  # of the loss at the start, to recognise a blow-up
    tol: Array  # the user's; or under the default rule, the gradient norm that prompts a check
    rtol: Array  # 0, or under the default rule the first `tol` over the first gradient norm
    status: Array
    answer: Params
    loss: Array
    grad_norm: Array
    history: Array  # a row per snapshot, a column per field of `History`, and any metric
    recipe: Recipe  # holds no array
    best: Params = None  # the answer with the least metric so far

    def with_room(self, entries: int) -> "Carry":
        if self.history.shape[-2] == entries:
            return self
        return self._replace(history=resized(self.history, entries))
