"""The backends of `solve`, which can also measure curvature on the rows."""

from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._src.runner.backend import Backend
from optax_vr._src.utils.types import Array, Point


class Measured(Backend):
    kernels: Kernels
    judges: bool  # whether the method compares each candidate's loss with its snapshot's

    @property
    def sizes(self) -> tuple[int, int]:
        return self.kernels.sizes.rows, self.kernels.sizes.batch_size

    def evaluate(self, x: Array) -> Point:
        return self.kernels.evaluate(x)

    def reported_norm(self, point: Point, residual: Array) -> Array:
        return self.kernels.reported_norm(point, residual)
