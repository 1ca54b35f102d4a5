"""A job's inner loops: under a trace, or as the host calls them."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._solver.compiling.programs import Function, Program
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.job.job import Job
from optax_vr._solver.kernels.traced import TracedKernels
from optax_vr._solver.measured import Measured
from optax_vr._solver.offers import Offer
from optax_vr._src.parts.loops import Loop, method_state
from optax_vr._src.runner.backend import Ended, Review, Verdict
from optax_vr._src.runner.inner import InnerLoops
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Count, Point, State, Tree


@dataclasses.dataclass(frozen=True, kw_only=True)
class TracedLoops(Measured, InnerLoops):
    kernels: Kernels
    offer: Offer

    @property
    def judges(self) -> bool:  # type: ignore[override]
        return self.offer.judges

    def review(self, state: State, point: Point) -> Review:
        if not self.judges:
            return super().review(state, point)
        return Review(self.offer.review(method_state(state), self.shaped(point), self.prox).verdict)


def traced_loops(job: Job) -> TracedLoops:
    rows, layout, projection, penalty = job.objective, job.layout, job.projection(), job.penalty
    if job.flat:
        like = layout.unravel(jnp.zeros(layout.size, layout.dtype), wide=True)
        projection, penalty = (x and x.flat(like) for x in (projection, penalty))
        vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        rows, layout = job.flat_objective, Layout(vector)
    return TracedLoops(
        rows=rows,
        optimizer=job.optimizer.driven(dataclasses.replace(job.about, projection=projection)),
        layout=layout,
        penalty=penalty,
        paired=job.paired,
        setup=job.setup,
        kernels=TracedKernels(job.flat_objective, job.flat_prox()),
        offer=job.offer,
    )


def _start(job: Job, x: Array, key: Array) -> tuple[Array, State]:
    return traced_loops(job).start(x, key)


def _verdict(job: Job, own: State, point: Point) -> Verdict:
    return traced_loops(job).review(own, point).verdict


def _run_loop(job: Job, state: State, point: Point, key: Array, number: Count) -> Ended:
    return traced_loops(job).run_loop(state, point, None, key, number)


@functools.cache
def _on_devices(function: Function) -> Function:
    return lambda job, *args: job.per_device(function, *args)


def _fetched(tree: Tree) -> Tree:
    return jax.tree.map(np.asarray, tree)


class CompiledLoops(Measured):
    """Each part is a program of its own, and the state stays on the device."""

    def __init__(self, job: Job, kernels: Kernels) -> None:
        self.job, self.kernels, self.judges = job, kernels, job.offer.judges
        self._program = Program(job, job.offer.effort)

    def call(self, function: Function, *args: Tree, donate: bool = False) -> Tree:
        return self._program(_on_devices(function), *args, donate=donate)

    @property
    def probes(self) -> bool:
        return self.job.about.probes

    def start(self, x: Array, key: Array) -> tuple[Array, State]:
        x, state = self.call(_start, x, key)
        return _fetched(x), state

    def review(self, state: State, point: Point) -> Review:
        """What is chained around the method takes no part."""
        return Review(_fetched(self.call(_verdict, method_state(state), point)))

    def run_loop(
        self, state: State, point: Point, review: Review, key: Array, number: Count
    ) -> Ended:
        return self.on_host(self.call(_run_loop, state, point, key, number, donate=True))

    def on_host(self, ended: Ended) -> Ended:
        return _fetched(ended._replace(state=None))._replace(state=ended.state)

    def loop(self, state: State) -> Loop:
        return _fetched(method_state(state).loop._replace(cost=None))
