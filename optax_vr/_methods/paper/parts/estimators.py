"""What a variance-reduced estimate is corrected against."""

from optax_vr._core import trees
from optax_vr._core.types import Tree


def fixed_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SVRG: every estimate of a loop is corrected against the snapshot."""
    return snapshot, full_grad


def moving_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SARAH: each estimate is corrected against the one before it."""
    return trees.cast_like(params, snapshot), estimate
