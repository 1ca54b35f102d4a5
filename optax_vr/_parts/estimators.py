"""Variance-reduced estimates of the gradient."""

import jax

from optax_vr import _trees
from optax_vr._parts.transformation import Context
from optax_vr._trees import Tree


def gradient_change(grads: Tree, snapshot: Tree, context: Context) -> tuple[Tree, int]:
    """grad f_B(x) - grad f_B(snapshot), and the minibatch evaluations behind it."""
    if context.centred:
        return _trees.widen(grads), 1
    if context.snapshot_grad is not None:
        return _trees.sub(grads, context.snapshot_grad), 2
    return _trees.sub(grads, jax.grad(context.value_fn)(snapshot)), 2


def fixed_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SVRG: every estimate of a loop is corrected against the snapshot."""
    return snapshot, full_grad


def moving_anchor(snapshot: Tree, full_grad: Tree, params: Tree, estimate: Tree) -> Tree:
    """SARAH: each estimate is corrected against the one before it."""
    return _trees.cast_like(params, snapshot), estimate
