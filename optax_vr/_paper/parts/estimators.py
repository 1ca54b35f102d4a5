"""Variance-reduced estimates of the gradient."""

import jax

from optax_vr._contract.transformation import Context
from optax_vr._core import trees
from optax_vr._core.trees import Tree


def gradient_change(grads: Tree, snapshot: Tree, context: Context) -> tuple[Tree, int]:
    """grad f_B(x) - grad f_B(snapshot), and the minibatch evaluations behind it."""
    if context.centred:
        return trees.widen(grads), 1
    if context.snapshot_grad is not None:
        return trees.sub(grads, context.snapshot_grad), 2
    return trees.sub(grads, jax.grad(context.value_fn)(snapshot)), 2


def fixed_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SVRG: every estimate of a loop is corrected against the snapshot."""
    return snapshot, full_grad


def moving_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SARAH: each estimate is corrected against the one before it."""
    return trees.cast_like(params, snapshot), estimate
