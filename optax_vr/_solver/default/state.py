"""The state that the default's quasi-Newton steps and its loops of SVRG share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.hessians import Damping
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.preconditioner import Preconditioner
from optax_vr._solver.default import spending
from optax_vr._solver.default.acceptance import Record
from optax_vr._solver.default.spending import Progress, Spent
from optax_vr._src.parts.loops import Loop
from optax_vr._src.runner.backend import Verdict
from optax_vr._src.utils import control
from optax_vr._src.utils.arrays import where
from optax_vr._src.utils.types import Array, Point


class QuasiNewtonState(NamedTuple):
    loop: Loop
    snapshot: Array  # the best point so far
    full_grad: Array
    record: Record
    base: Array  # the loss at the snapshot, without any penalty
    gained: Array  # by all steps so far
    progress: Progress
    step_sizes: Array  # about the inverse of the Hessian's diagonal
    preconditioner: Preconditioner | None  # from the Hessian; None for a wide model
    damping: Damping | None
    structured: Preconditioner | None  # which serves until there is a Hessian
    spent: Spent
    settled: Array  # loops in a row that ended with no more than the aim left to gain
    key: Array
    passes: Array  # spent in the last loop
    verdict: Verdict  # on the point that was offered last

    @property
    def anchor(self) -> Point:
        return Point(self.snapshot, None, self.full_grad)

    def left(self, kernels: Kernels) -> Array:
        found = spending.left(self.progress, self.record, self.gained, kernels.sizes)
        if not can_loop(kernels):
            return found
        after_loop = spending.left_after_loop(self.progress, self.record, self.gained)
        return where(self.spent.in_loops & (self.progress.remaining < np.inf), after_loop, found)

    def of_first_matrix(self, function: Callable[[Preconditioner], Array]) -> Array:
        dense, other = self.preconditioner, self.structured
        if dense is None or other is None:
            return function(dense or other)  # type: ignore[arg-type]
        return control.when(self.spent.hessians > 0, lambda _: function(dense), function(other))


def afresh(state: QuasiNewtonState, **spent: Array) -> QuasiNewtonState:
    """With a new first matrix."""
    zero = 0 * state.progress.waited
    progress = state.progress._replace(waited=zero, scale=zero)
    return state._replace(progress=progress, spent=state.spent._replace(**spent))


def can_loop(kernels: Kernels) -> bool:
    return kernels.partition is not None and not kernels.constrained
