"""The same kernels as the host sees them: each is compiled when first needed, and gives NumPy."""

import contextlib
import functools
from collections.abc import Callable
from typing import Protocol, TypeVar

import jax
import numpy as np

from optax_vr._solver.compiling.options import Effort
from optax_vr._solver.compiling.programs import Function, Program
from optax_vr._solver.curvature.kernels import Kernels, Sketch
from optax_vr._solver.curvature.sizes import CALLING, COMPILING
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.data.rows import count, to_device
from optax_vr._solver.data.sources import Source
from optax_vr._solver.data.traced import TracedKernels
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Array, Data, Point, Tree

T = TypeVar("T")

# A kernel whose calls take fewer nanoseconds than these is compiled with little or no optimising.
_LITTLE_WORK, _NEXT_TO_NO_WORK = COMPILING / 4, CALLING


class Composite(Protocol):
    """A loss with any constraint or penalty, for the parameters as one vector."""

    @property
    def flat_objective(self) -> Objective: ...

    @property
    def constrained(self) -> bool: ...

    @property
    def gradients(self) -> float:
        """About how many a run takes over all rows. It calls each other kernel once or twice."""

    def flat_prox(self) -> Proximal | None:
        """On the host, None unless it is one that NumPy can work out."""

    def in_double(self) -> "Composite | None": ...


@functools.cache
def _on_devices(kernel: Function) -> Function:
    def run(objective: Objective, chunk: Data, *args: Tree) -> Tree:
        objective = objective if chunk is None else objective.with_data(chunk)
        return objective.per_device(lambda own, args: kernel(TracedKernels(own), *args), args)

    return run


@functools.cache
def _with_prox(function: Function) -> Function:
    return lambda problem, *args: function(problem.flat_prox(), *args)


@functools.cache
def _sketch(brief: bool) -> Function:
    return lambda kernels, point, key, first=0: kernels.sketch(point, key, brief, first)


def _value_and_grad(kernels: TracedKernels, x: Array, rows: Array | None) -> Tree:
    return kernels.evaluate(x, rows)[1:]


class CompiledKernels(Kernels):
    def __init__(self, problem: Composite, *, widened: bool = False) -> None:
        self.problem, self.constrained = problem, problem.constrained
        self._precision = (lambda: jax.enable_x64(True)) if widened else contextlib.nullcontext
        with self._precision():
            self.objective = problem.flat_objective
            self._rows = Program(self.objective)
        self.sizes, self.dtype = self.objective.sizes, self.objective.dtype

    def _call(
        self, program: Program, function: Function, *args: Tree, time: float = np.inf
    ) -> Tree:
        """`time` is about what all calls of this kernel in one run take, in nanoseconds."""
        effort = Effort.FULL
        if time < _LITTLE_WORK:
            effort = Effort.LEAST if time < _NEXT_TO_NO_WORK else Effort.LOW
        with self._precision():
            return jax.tree.map(np.asarray, program(function, *args, effort=effort))

    def _run(self, kernel: Function, *args: Tree, chunk: Data = None, time: float = np.inf) -> Tree:
        return self._call(self._rows, _on_devices(kernel), chunk, *args, time=time)

    def _mean(self, kernel: Function, *args: Tree, time: float) -> Tree:
        """For a kernel whose result is a mean over all rows."""
        return self._run(kernel, *args, time=time)

    def evaluate(self, x: Array, rows: Array | None = None) -> Point:
        run, x = self._mean if rows is None else self._run, x.astype(self.dtype, copy=False)
        count = self.problem.gradients * self.sizes.rows if rows is None else len(rows)
        time = self.sizes.row_time * count
        value, grad = run(_value_and_grad, x, rows, time=time)
        return Point(x, value[()], grad)

    def products(
        self, x: Array, directions: Array, span: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        run = self._mean if rows is None else self._run
        time = self.sizes.products_time(len(directions), rows)
        given = trees.on_host((x, directions, span), self.dtype)
        return run(TracedKernels.products, *given, rows, time=time)

    def sketch(self, point: Point, key: Array, brief: bool = False) -> Sketch:
        time = self.sizes._replace(brief=brief).sketch_time
        return self._run(_sketch(brief), trees.on_host(point, self.dtype), key, time=time)

    def shared_curvatures(self, x: Array, key: Array) -> tuple[Array, Array]:
        time = self.sizes.products_time(2, np.zeros(1))
        return self._run(TracedKernels.shared_curvatures, x.astype(self.dtype), key, time=time)

    def on_minibatches(self, function: Callable[..., T], *args: object) -> T:
        return self._run(function, *args)

    @functools.cached_property
    def _prox(self) -> Proximal | Program:
        with self._precision():
            return self.problem.flat_prox() or Program(self.problem)

    def proximal(self, function: Callable[..., T], *args: object) -> T:
        args = trees.on_host(args, self.dtype)
        if isinstance(self._prox, Program):
            return self._call(self._prox, _with_prox(function), *args)
        with self._precision():
            return function(self._prox, *args)

    def in_double(self) -> "CompiledKernels | None":
        return self._in_double

    @functools.cached_property
    def _in_double(self) -> "CompiledKernels | None":
        with jax.enable_x64(True):
            wide = self.problem.in_double()
        return None if wide is None else CompiledKernels(wide, widened=True)


class StreamedKernels(CompiledKernels):
    """The host reads the rows a chunk at a time. A single group is from the first minibatch."""

    samples = False

    def __init__(self, problem: Composite, source: Source) -> None:
        super().__init__(problem)
        chunks = lambda: source.chunks(self.objective.rows_at_once)
        self._chunks = lambda: (jax.tree.map(to_device, chunk) for chunk in chunks())

    def _mean(self, kernel: Function, *args: Tree, time: float) -> Tree:
        total = None
        for chunk in self._chunks():
            share = np.float64(count(chunk) / self.sizes.rows)
            part = jax.tree.map(share.__mul__, self._run(kernel, *args, chunk=chunk))
            total = part if total is None else jax.tree.map(np.add, total, part)
        return trees.on_host(total, self.dtype)

    def sketch(self, point: Point, key: Array, brief: bool = False) -> Sketch:
        total = Sketch(np.zeros(()), np.zeros((), np.int32))
        point = trees.on_host(point, self.dtype)
        for chunk in self._chunks():
            part = self._run(_sketch(brief), point, key, total.groups, chunk=chunk)
            total = Sketch(*map(np.add, total, part))
        return total
