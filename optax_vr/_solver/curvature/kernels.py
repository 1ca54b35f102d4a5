"""What may be measured on the rows. Vectors are the parameters, flattened.

Code written against `Kernels` runs on the host, where each call is one compiled kernel, or under a
trace, where the calls become part of one program.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from optax_vr._solver.curvature.partition import Partition
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._solver.utils.algebra import in_double, lengths
from optax_vr._src.utils.arrays import namespace, norm
from optax_vr._src.utils.types import Array, Count, Flag, Linear, Point, Scalar

T = TypeVar("T")


class Sketch(NamedTuple):
    """How random groups of rows depart from the mean. Group i is added to bucket i, cyclically."""

    sums: Array  # a row for each bucket: the gradient, and then the loss
    groups: Array  # how many independent ones were added
    size: Count  # the rows in each of them
    passes: Scalar  # It is 0 if they were at hand from a snapshot.

    @property
    def scale(self) -> Array:
        """The sums times this are a matrix G, with G^T G about the rows' covariance."""
        xp, dtype = namespace(self.sums), in_double(self.sums[0, :1]).dtype
        return (xp.asarray(self.size, dtype) / self.groups.astype(dtype)) ** 0.5

    @property
    def grads(self) -> Array:
        return in_double(self.sums[:, :-1]) * self.scale

    @property
    def spread(self) -> Array:
        """The standard deviation of the rows' losses."""
        return lengths(in_double(self.sums[:, -1])) * self.scale


def sketch_of(sums: Array, groups: int, sizes: Sizes) -> Sketch:
    """That of a pass of its own, in groups of the usual size."""
    return Sketch(sums, np.int32(groups), sizes.group, groups * sizes.group / sizes.rows)


class Block(NamedTuple):
    """One of the fixed blocks of rows, as an inner step needs it."""

    gradient: Linear  # x -> grad f_B(x)
    kept: Array  # grad f_B at the snapshot


class Kernels(abc.ABC):
    """`rows` are indices, which wrap around at the end."""

    sizes: Sizes
    constrained: bool = False  # whether there is a constraint or a penalty
    convex: bool = False  # whether that is known
    samples: bool = True  # whether `rows` can be any rows; a source holds only its first minibatch
    partition: Partition | None = None  # if there are rows enough for variance reduction

    @abc.abstractmethod
    def evaluate(self, x: Array, rows: Array | None = None) -> Point:
        """The loss and its gradient, over all rows unless some are given."""

    @abc.abstractmethod
    def products(
        self, x: Array, directions: Array, span: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        """The Hessian times each row of `directions`; and the gradient.

        `span` is a length for each parameter, for a loss whose gradient must be differenced.
        """

    def sketch(self, point: Point, key: Array, sizes: Sizes) -> Sketch | None:
        """It has at least the buckets of `sizes`. None if the loss is known only as a whole."""
        return None

    def shared_curvatures(self, x: Array, key: Array) -> tuple[Array, Array]:
        """The curvature that each parameter has whatever the rows, as from a ridge, or else 0.

        With it comes which of the others act on every row alike, as a softmax's intercepts do.
        """
        return 0 * x, 0 * x > 0

    def is_mean(self, x: Array) -> Flag:
        """Whether the loss is a mean over its rows, so that it can be taken in blocks."""
        raise NotImplementedError

    def snapshot(self, x: Array) -> Point:
        """The same as `evaluate`. On the host it goes by blocks, and keeps their gradients."""
        return self.evaluate(x)

    def blocks_at(self, snapshot: Array, order: Array) -> tuple[Callable[[Count], Block], float]:
        """A function from t to the block `order[t]`, and the passes that using all of them takes.

        Each call must be for the same t as the last, or for the next.
        """
        raise NotImplementedError

    def proximal(self, function: Callable[..., T], *args: object) -> T:
        """`function(prox, *args)` for the flat constraint or penalty, compiled if it must be."""
        raise NotImplementedError

    def gradient_scale(self, x: Array) -> tuple[Array, float]:
        """A size for gradients that does not vanish at the optimum, and its cost in passes."""
        some = max(1, min(self.sizes.batch_size, self.sizes.rows // 2))
        first = np.arange(max(1, some // self.sizes.devices), dtype=np.uint32)
        return norm(self.evaluate(x, first).grad), some / self.sizes.rows

    def in_double(self) -> "Kernels | None":
        """The same in float64, if these are in float32 and that can be had."""
        return None

    def gain_bound(self, point: Point, final: Flag) -> Array | None:
        """The loss left to gain over what may be left, if a model's own bound can decide that."""
        return None

    def reported_norm(self, point: Point, norm: Array) -> Array:
        """The gradient norm in the user's parameters, where the solver's are others."""
        return norm
