"""Takes the default into its loops of SVRG on blocks and out again, and judges each loop."""

import numpy as np

from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.default import pairs, spending
from optax_vr._solver.default.spending import EARLY, GIVEN_UP, LOOPING, UNTRIED
from optax_vr._solver.default.state import QuasiNewtonState, afresh, can_loop
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import divide, namespace, where
from optax_vr._src.utils.types import Array, Flag, Point

FAST_LOOP = 2.5  # Such an inner loop lowers the logarithm of the gain left by so much.


def loops_at_once(state: QuasiNewtonState, kernels: Kernels) -> Flag:
    """Whether the run is at its start, and should begin with inner loops if the loss is a mean."""
    if not can_loop(kernels):
        return False
    fresh = (state.spent.looping == UNTRIED) & (state.spent.inner_loops == 0)
    return spending.loops_at_once(kernels.sizes) and fresh


def evaluated(state: QuasiNewtonState, kernels: Kernels, x: Array) -> Point:
    """As the method itself would evaluate x now. While it loops, the host keeps a snapshot."""
    if not can_loop(kernels) or namespace(x) is not np:
        return kernels.evaluate(x)
    by_blocks = state.spent.in_loops or (loops_at_once(state, kernels) and kernels.is_mean(x))
    return kernels.snapshot(x) if by_blocks else kernels.evaluate(x)


def with_phase(
    state: QuasiNewtonState, kernels: Kernels, left: Array, undone: Array
) -> QuasiNewtonState:
    """Starts or ends the inner loops."""
    old = state.spent
    new = spending.looping(state.progress, old, left, kernels.sizes)
    new = where(loops_at_once(state, kernels), np.int32(EARLY), new)
    new = where(undone & (new == LOOPING), np.int32(GIVEN_UP), new)

    def if_a_mean(phase: Array) -> Array:
        return where(kernels.is_mean(state.progress.x), phase, np.int32(GIVEN_UP))

    def switch(state: QuasiNewtonState) -> QuasiNewtonState:
        state = afresh(state, looping=new, fall=state.progress.mean_fall)
        return state._replace(progress=state.progress._replace(remaining=state.gained + np.inf))

    new = control.when((old.looping == UNTRIED) & (new != UNTRIED), if_a_mean, new)
    return control.when(new != old.looping, switch, state)


def after_loop(kernels: Kernels, old_grad: Array, state: QuasiNewtonState) -> QuasiNewtonState:
    """The gain that is left is to the gain just made as the squared gradients are, in P's norm."""
    now, xp = state.progress, namespace(old_grad)
    before = state.of_first_matrix(lambda matrix: matrix.squared_norm(old_grad))
    after = state.of_first_matrix(lambda matrix: matrix.squared_norm(now.slope))
    fall = -xp.log(divide(after, before, 1.0) + np.finfo(before.dtype).tiny)
    # A fast loop has left mostly its own noise, which earlier steps say nothing about.
    now = now._replace(
        remaining=now.level - fall, pairs=pairs.forgotten(now.pairs, fall > FAST_LOOP)
    )
    return state._replace(progress=now, spent=spending.after_loop(state.spent, fall, kernels.sizes))
