"""What a variance-reduced estimate is corrected against, and by how much."""

import dataclasses

import jax.numpy as jnp
import optax

from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Scalar, Tree
from optax_vr._src.utils.user_functions import UserFunction


def fixed_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SVRG: every estimate of a loop is corrected against the snapshot."""
    return snapshot, full_grad


def moving_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SARAH: each estimate is corrected against the one before it."""
    return trees.cast_like(params, snapshot), estimate


@dataclasses.dataclass(frozen=True)
class Coefficient:
    """alpha-SVRG takes only a share c of the correction: g_B(x) - c (g_B(w) - g(w)).

    Its state is the number of updates so far, if c is a schedule.
    """

    share: Scalar | UserFunction

    def init(self) -> Tree:
        return jnp.zeros((), jnp.int32) if callable(self.share) else ()

    def blend(self, state: Tree, estimate: Tree, grads: Tree) -> tuple[Tree, Tree]:
        """From SVRG's estimate and g_B(x). At c = 1 that estimate comes back to the last bit."""
        share = self.share
        if callable(share):
            share, state = share(state), optax.safe_increment(state)
        rest = 1 - jnp.asarray(share, trees.scalar_dtype(estimate))
        return trees.add(estimate, trees.scale(rest, trees.sub(grads, estimate))), state
