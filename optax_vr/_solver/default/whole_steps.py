"""The quasi-Newton method as a backend. It calls the kernels itself, so it needs no compiling."""

import dataclasses

from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.default import acceptance
from optax_vr._solver.default.quasi_newton import QuasiNewton
from optax_vr._solver.default.svrg.looping import evaluated
from optax_vr._solver.measured import Measured
from optax_vr._solver.offers import SolverSetup
from optax_vr._src.parts.loops import Loop
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner.backend import Ended, Review
from optax_vr._src.utils import arrays, random
from optax_vr._src.utils.types import Array, Count, Point, State


def _first_inside(prox: Proximal, x: Array) -> Array:
    return prox.first_inside(x)


class WholeSteps(Measured):
    judges = True

    def __init__(self, method: QuasiNewton, setup: SolverSetup, kernels: Kernels) -> None:
        self.method, self.setup, self.kernels = method, setup, kernels

    def start(self, x: Array, key: Array) -> tuple[Array, State]:
        x = self.kernels.proximal(_first_inside, x) if self.kernels.constrained else x
        return x, self.method.init(x, dataclasses.replace(self.setup, key=random.fold(key, -1)))

    def first_point(self, state: State, x: Array) -> Point:
        return evaluated(state, self.kernels, x)

    def review(self, state: State, point: Point) -> Review:
        if self.kernels.constrained:
            found = self.kernels.proximal(acceptance.review, state._replace(progress=None), point)
        else:
            found = acceptance.review(None, state, point)
        return found._replace(settled=state.settled)

    def loop(self, state: State) -> Loop:
        return state.loop

    def run_loop(
        self, state: State, point: Point, review: Review, key: Array, number: Count
    ) -> Ended:
        state = state._replace(verdict=review.verdict)
        state = self.method.run(state, point, review.notes, self.kernels)
        # The search has evaluated the candidate, and the outer loop counts that pass.
        last = state.progress.point
        return Ended(last.params, state, state.passes - 1, arrays.norm(last.params), last)
