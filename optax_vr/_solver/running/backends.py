"""Where the outer loop's work is done: on the host, in compiled kernels, or in one program."""

import abc
import functools
from collections.abc import Callable

import jax
import numpy as np

from optax_vr._methods.method import Context, Loop, Review, Setup, method_state
from optax_vr._solver.compiling.programs import Function, Program
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.data.traced import TracedKernels
from optax_vr._solver.default import acceptance
from optax_vr._solver.default.auto import Auto
from optax_vr._solver.default.quasi_newton import QuasiNewton
from optax_vr._solver.job.chains import Chain
from optax_vr._solver.job.job import Job
from optax_vr._solver.running import inner
from optax_vr._solver.running.inner import Ended
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import arrays, checks
from optax_vr._src.utils.types import Array, Count, Point, State, Tree


class Backend(abc.ABC):
    """A method and the kernels of a loss, with the parameters as one vector."""

    kernels: Kernels
    probes = False  # as in `Method`
    samples_scale = False  # whether the first check waits for a share of a minibatch gradient

    @abc.abstractmethod
    def start(self, x: Array, key: Array) -> tuple[Array, State]:
        """The first point inside any constraint, and the first state."""

    @abc.abstractmethod
    def review(self, state: State, point: Point) -> Review: ...

    @abc.abstractmethod
    def run_loop(
        self, state: State, point: Point, review: Review, key: Array, number: Count
    ) -> Ended:
        """The loop of that number, from a reviewed point. It may use up the state."""

    @abc.abstractmethod
    def loop(self, state: State) -> Loop: ...


def _first_inside(prox: Proximal, x: Array) -> Array:
    return prox.first_inside(x)


class WholeSteps(Backend):
    """The quasi-Newton method. It calls the kernels itself, so the host need not compile it."""

    def __init__(self, method: QuasiNewton, setup: Setup, kernels: Kernels) -> None:
        self.method, self.setup, self.kernels = method, setup, kernels

    def start(self, x: Array, key: Array) -> tuple[Array, State]:
        x = self.kernels.proximal(_first_inside, x) if self.kernels.constrained else x
        return x, self.method.init(x, self.setup._replace(key=key))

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
        state = state._replace(loop=state.loop._replace(verdict=review.verdict))
        context = Context(None, kernels=self.kernels)  # type: ignore[arg-type]
        state = self.method.open(state, point, review.notes, context)[1]
        # The search has evaluated the candidate, and the outer loop counts that pass.
        last = state.progress.point
        return Ended(last.params, state, state.passes - 1, arrays.norm(last.params), last)


@functools.cache
def on_devices(function: Function) -> Function:
    return lambda job, *args: job.per_device(function, *args)


class InnerLoops(Backend):
    """A method with an inner loop, or a chain. Its state stays on the device."""

    def __init__(self, job: Job, kernels: Kernels) -> None:
        self.job, self.kernels, self.probes = job, kernels, job.optimizer.outline.probes
        self.samples_scale = not isinstance(job.optimizer.outline, Auto)
        self._call: Callable[..., Tree] = lambda function, *args, **_: function(job, *args)
        self._fetch: Callable[[Tree], Tree] = lambda tree: tree
        if checks.at_top_level():
            program = Program(job, job.effort)
            self._call = lambda function, *args, **how: program(on_devices(function), *args, **how)
            self._fetch = functools.partial(jax.tree.map, np.asarray)

    def start(self, x: Array, key: Array) -> tuple[Array, State]:
        x, state = self._call(inner.start, x, key)
        return self._fetch(x), state

    def review(self, state: State, point: Point) -> Review:
        return Review(self._fetch(self._call(inner.verdict, method_state(state), point)))

    def run_loop(
        self, state: State, point: Point, review: Review, key: Array, number: Count
    ) -> Ended:
        return self._fetched(self._call(inner.whole_loop, state, point, key, number, donate=True))

    def _fetched(self, ended: Ended) -> Ended:
        return self._fetch(ended._replace(state=None))._replace(state=ended.state)

    def loop(self, state: State) -> Loop:
        return self._fetch(method_state(state).loop._replace(verdict=None))


def whole_steps(job: Job, kernels: Kernels) -> WholeSteps | None:
    """None unless the default, with nothing around it, chooses its quasi-Newton method."""
    method = (optimizer := job.optimizer).outline
    if isinstance(optimizer, Chain) or not isinstance(method, Auto):
        return None
    chosen, setup = method.choose(job.layout.size, optimizer.setup), method.told(optimizer.setup)
    return WholeSteps(chosen, setup, kernels) if isinstance(chosen, QuasiNewton) else None


def backend_for(job: Job, kernels: Kernels | None = None) -> Backend:
    """Without kernels, for use under a trace."""
    kernels = kernels or TracedKernels(job.flat_objective, job.flat_prox())
    return whole_steps(job, kernels) or InnerLoops(job, kernels)
