"""The same kernels as the host sees them: each is compiled when first needed, and gives NumPy."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from optax_vr._solver.compiling import overlap
from optax_vr._solver.compiling.options import Effort
from optax_vr._solver.compiling.programs import Function, Program
from optax_vr._solver.curvature import partition
from optax_vr._solver.curvature.kernels import Block, Kernels, Sketch
from optax_vr._solver.curvature.sizes import CALLING, COMPILING, VECTOR, Sizes
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.kernels import blocks, mean_test
from optax_vr._solver.kernels.traced import TracedKernels
from optax_vr._solver.utils import threads
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Array, Count, Data, Flag, Point, Tree

T = TypeVar("T")

# A kernel whose calls take fewer nanoseconds than these is compiled with little or no optimising.
_LITTLE_WORK, _NEXT_TO_NO_WORK = COMPILING / 4, CALLING
_MOST_THREADS = (
    4  # for a snapshot. Each holds the loss's intermediate values for a piece of a block.
)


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
def sketch_kernel(sizes: Sizes) -> Function:
    return lambda kernels, point, key, first=0: kernels.sketch(point, key, sizes, first)


@functools.cache
def _of_block(by_group: bool) -> Function:
    def kernel(kernels: TracedKernels, x: Array, block: Array) -> Array:
        assert kernels.partition is not None
        given = (kernels.objective, kernels.partition, x, block, kernels.held)
        return kernels.average(blocks.of_block(*given, by_group))

    return kernel


def _surplus(kernels: TracedKernels, x: Array) -> Array:
    assert kernels.partition is not None
    return blocks.surplus(kernels.objective, kernels.partition, x)


class _Kept(NamedTuple):
    """The last snapshot."""

    point: Point
    groups: np.ndarray  # the gradient and then the loss of each, with the axes (block, group)
    blocks: np.ndarray  # their means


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
        self.partition = None if self.objective.is_mean is False else partition.of(self.sizes)
        self._kept: _Kept | None = None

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

    def sketch(self, point: Point, key: Array, sizes: Sizes) -> Sketch:
        """A snapshot's groups serve, if they are enough.

        Each is compared with its own block, since runs of like rows make blocks differ too much.
        """
        kept, plan = self._kept_at(point.params), self.partition
        if kept is None or plan is None or plan.blocks * (plan.groups - 1) < sizes.buckets:
            return self._own_sketch(trees.on_host(point, self.dtype), key, sizes)
        sums = np.subtract(kept.groups, kept.blocks[:, None], dtype=self.dtype)
        free = np.int32(plan.blocks * (plan.groups - 1))
        return Sketch(sums.reshape(-1, sums.shape[-1]), free, plan.group_rows * sizes.devices, 0.0)

    def _own_sketch(self, point: Point, key: Array, sizes: Sizes) -> Sketch:
        return self._run(sketch_kernel(sizes), point, key, time=sizes.sketch_time)

    def is_mean(self, x: Array) -> Flag:
        if self.objective.is_mean:
            return np.True_
        time = mean_test.SMALL_BATCHES * VECTOR * self.sizes.parameters
        return self._run(TracedKernels.is_mean, x.astype(self.dtype), time=time)[()]

    def _of_block(self, x: Array, block: int, by_group: bool) -> np.ndarray:
        return self._run(_of_block(by_group), x.astype(self.dtype, copy=False), np.int32(block))

    @property
    def _threads(self) -> int:
        """Programs that span devices wait for each other, and so must start in one order."""
        apart = self.objective.shards is None and self._rows.may_overlap
        return min(threads.cores(), _MOST_THREADS) if apart else 1

    def _of_blocks(self, x: Array, count: int) -> Iterator[Array]:
        """Each block's groups. XLA keeps a kernel so short mostly on one core."""
        if self._threads == 1:
            return (self._of_block(x, block, by_group=True) for block in range(count))
        given = [(None, x, np.int32(block)) for block in range(count)]
        kernel = self._rows.trace(_on_devices(_of_block(True)), *given[0]).lower().compile()
        return overlap.calls(functools.partial(kernel, self._rows.numbers), given, self._threads)

    def _surplus(self, x: Array) -> np.ndarray:
        return self._run(_surplus, x, time=CALLING)

    def _kept_at(self, x: Array) -> _Kept | None:
        found = self._kept is not None and np.array_equal(self._kept.point.params, x)
        return self._kept if found else None

    def snapshot(self, x: Array) -> Point:
        plan, x = self.partition, x.astype(self.dtype)
        assert plan is not None
        if self._kept_at(x) is None:
            old, self._kept = self._kept, None
            shape = (plan.blocks, plan.groups, len(x) + 1)
            groups = np.empty(shape, self.dtype) if old is None else old.groups
            means = np.empty((plan.blocks, len(x) + 1))
            with self._precision():
                for block, found in enumerate(self._of_blocks(x, plan.blocks)):
                    groups[block] = found
                    means[block] = groups[block].mean(axis=0, dtype=np.float64)
            share = plan.rows * self.sizes.devices / self.sizes.rows
            whole = (share * means.mean(axis=0) - self._surplus(x)).astype(self.dtype)
            if not np.isfinite(whole).all():  # The loss may only be undefined on some few rows.
                return self.evaluate(x)
            self._kept = _Kept(Point(x, whole[-1], whole[:-1]), groups, means)
        assert self._kept is not None
        return self._kept.point

    def blocks_at(self, snapshot: Array, order: Array) -> tuple[Callable[[Count], Block], float]:
        passes = 1.0 + (self._kept_at(snapshot) is None)
        self.snapshot(snapshot)
        kept = self._kept

        def block_at(t: Count) -> Block:
            def gradient(x: Array) -> Array:
                return self._of_block(x, int(order[t]), by_group=False)[0, :-1]

            if kept is None:
                return Block(gradient, gradient(snapshot))
            return Block(gradient, kept.blocks[order[t], :-1].astype(self.dtype, copy=False))

        return block_at, passes

    def shared_curvatures(self, x: Array, key: Array) -> tuple[Array, Array]:
        time = self.sizes.products_time(2, np.zeros(1))
        return self._run(TracedKernels.shared_curvatures, x.astype(self.dtype), key, time=time)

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
