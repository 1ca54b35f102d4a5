"""Chooses a job's backend."""

from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.data.sources import Source
from optax_vr._solver.job.job import Job
from optax_vr._solver.kernels import streamed
from optax_vr._solver.kernels.compiled import CompiledKernels
from optax_vr._solver.kernels.traced import TracedKernels
from optax_vr._solver.measured import Measured
from optax_vr._solver.running.backends import CompiledLoops, traced_loops
from optax_vr._solver.running.rule import runner_on
from optax_vr._solver.running.streaming import StreamedLoops
from optax_vr._src.runner.carry import Plan
from optax_vr._src.runner.outer import Runner
from optax_vr._src.utils import devices


def _own_backend(job: Job, kernels: Kernels) -> Measured | None:
    return None if job.chained else job.offer.own_backend(job.layout.size, job.setup, kernels)


def host_backend(job: Job, source: Source | None = None) -> Measured:
    if source is None:
        kernels = CompiledKernels(job)
        if not devices.on_cpu():  # The loops then run in one program, which takes its own blocks.
            kernels.partition = None
        return _own_backend(job, kernels) or CompiledLoops(job, kernels)
    on_stream = streamed.of_source(job, source)
    return _own_backend(job, on_stream) or StreamedLoops(job, on_stream, source)


def traced_runner(job: Job, plan: Plan) -> Runner:
    own = _own_backend(job, TracedKernels(job.flat_objective, job.flat_prox()))
    return runner_on(own or traced_loops(job), plan)
