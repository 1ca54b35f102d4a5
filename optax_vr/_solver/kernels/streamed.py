"""The kernels for rows that stay on the host, which reads them a chunk at a time."""

import functools
from collections.abc import Callable, Iterator

import jax
import numpy as np

from optax_vr._solver.compiling.programs import Function
from optax_vr._solver.curvature.kernels import Block, Sketch
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._solver.data import sources
from optax_vr._solver.data.rows import count, to_device
from optax_vr._solver.data.sources import Batches, Mapped, Source
from optax_vr._solver.kernels import blocks
from optax_vr._solver.kernels.compiled import CompiledKernels, Composite, sketch_kernel
from optax_vr._solver.kernels.traced import TracedKernels
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Array, Count, Data, Flag, Point, Tree


def _of_chunk(kernels: TracedKernels, x: Array, groups: Array | None) -> Array:
    if groups is None:
        return blocks.on_rows(kernels.objective, x, kernels.objective.data)[None]
    return blocks.of_groups(kernels.objective, x, groups)


class StreamedKernels(CompiledKernels):
    """A kernel that is given `rows` takes them from the first minibatch."""

    samples = False

    def __init__(self, problem: Composite, source: Source) -> None:
        super().__init__(problem)
        self.source = source

    def _chunks(self, size: int | None = None) -> Iterator[Data]:
        for chunk in self.source.chunks(size or self.objective.rows_at_once):
            yield jax.tree.map(to_device, chunk)

    def _mean(self, kernel: Function, *args: Tree, time: float) -> Tree:
        total = None
        for chunk in self._chunks():
            share = np.float64(count(chunk) / self.sizes.rows)
            part = jax.tree.map(share.__mul__, self._run(kernel, *args, chunk=chunk))
            total = part if total is None else jax.tree.map(np.add, total, part)
        return trees.on_host(total, self.dtype)

    def _own_sketch(self, point: Point, key: Array, sizes: Sizes) -> Sketch:
        total = Sketch(np.zeros(()), np.zeros((), np.int32), sizes.group, 0.0)
        for chunk in self._chunks():
            part = self._run(sketch_kernel(sizes), point, key, total.groups, chunk=chunk)
            total = Sketch(*map(np.add, total, part))._replace(size=sizes.group)
        return total

    def is_mean(self, x: Array) -> Flag:
        """A stream whose loss is none has been refused."""
        return np.True_

    def _on_chunk(self, x: Array, chunk: Data) -> np.ndarray:
        return self._run(_of_chunk, x.astype(self.dtype, copy=False), None, chunk=chunk)[0]


class MappedKernels(StreamedKernels):
    """The host reads each block a piece at a time, so the rows are never copied whole."""

    source: Mapped
    samples = True
    _threads = 1

    def _read(self, indices: Array) -> Data:
        return jax.device_put(sources.take(self.source.arrays, np.asarray(indices)))

    def products(
        self, x: Array, directions: Array, span: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        if rows is None:
            return super().products(x, directions, span)
        given, chunk = (
            trees.on_host((x, directions, span), self.dtype),
            self._read(rows % self.source.n),
        )
        time = self.sizes.products_time(len(directions), rows)
        return self._run(TracedKernels.products, *given, chunk=chunk, time=time)

    def _of_block(self, x: Array, block: int, by_group: bool) -> np.ndarray:
        assert self.partition is not None
        total, x = np.zeros(()), x.astype(self.dtype, copy=False)
        for piece in range(self.partition.pieces):
            indices = self.partition.indices(block, piece, self.source.n)
            groups = self.partition.dealt(block, piece) if by_group else None
            total = total + self._run(_of_chunk, x, groups, chunk=self._read(indices))
        return (total / self.partition.pieces).astype(self.dtype)

    def _surplus(self, x: Array) -> np.ndarray:
        assert self.partition is not None
        n, size, total = self.source.n, self.objective.rows_at_once, np.zeros(len(x) + 1)
        for first in range(n, self.partition.rows, size):
            indices = np.arange(first, min(first + size, self.partition.rows)) % n
            total += self._on_chunk(x, self._read(indices)) * (len(indices) / n)
        return total


class BatchesKernels(StreamedKernels):
    """A source may shuffle, so its blocks are not fixed. A step takes two gradients on its rows."""

    def snapshot(self, x: Array) -> Point:
        return self.evaluate(x)

    def blocks_at(self, snapshot: Array, order: Array) -> tuple[Callable[[Count], Block], float]:
        assert self.partition is not None
        chunks = self._chunks(self.partition.lines)

        @functools.lru_cache(maxsize=1)
        def block_at(t: int) -> Block:
            chunk = next(chunks)

            def gradient(x: Array) -> Array:
                return self._on_chunk(x, chunk)[:-1]

            return Block(gradient, gradient(snapshot))

        return lambda t: block_at(int(t)), 2.0


def of_source(problem: Composite, source: Source) -> StreamedKernels:
    return (BatchesKernels if isinstance(source, Batches) else MappedKernels)(problem, source)
