"""What may be measured on the rows. Vectors are the parameters, flattened.

Code written against `Kernels` runs on the host, where each call is one compiled kernel, or under a
trace, where the calls become part of one program.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from optax_vr._core.arrays import in_double, lengths, namespace, norm
from optax_vr._core.types import Array, Count, Flag, Point, Scalar, ValueFn

T = TypeVar("T")

WIDEST = 768  # parameters that get a dense matrix; its factorisation then takes well under a second
_SKETCH_ENTRIES = 2**23  # bounds the sketch of a wide model
_SPARE_BUCKETS, _FEWEST_BUCKETS = 16, 32


class Sizes(NamedTuple):
    rows: int
    parameters: int
    batch_size: int
    devices: int = 1
    at_once: int = 512  # rows, enough to hide the fixed cost of a call

    @property
    def buckets(self) -> int:
        """Of a sketch. With two for each parameter, its eigenvalues are right to a factor of 10."""
        wanted = 2 * min(self.parameters, WIDEST) + _SPARE_BUCKETS
        return min(wanted, max(_FEWEST_BUCKETS, _SKETCH_ENTRIES // self.parameters))

    @property
    def block(self) -> int:
        """The parameters whose correlations so many buckets can tell."""
        return (self.buckets - _SPARE_BUCKETS) // 2

    @property
    def group(self) -> int:
        """The rows that go into a bucket at once."""
        wanted = min(max(self.batch_size, self.at_once), self.rows // self.buckets)
        return max(1, wanted // self.devices) * self.devices

    def spaced(self, first: Array, count: int) -> Array:
        """About so many evenly spaced rows, as indices for each device."""
        count = max(1, count // self.devices)
        spacing = -(-self.rows // (self.devices * count))
        return first // 2 + spacing * namespace(first).arange(count, dtype=np.uint32)


class Sketch(NamedTuple):
    """How random groups of rows depart from the mean. Group i is added to bucket i, cyclically."""

    sums: Array  # a row for each bucket: the gradient, and then the loss
    groups: Array  # how many were added

    def per_row(self, sizes: Sizes) -> tuple[Array, Array]:
        """G, with G^T G about the covariance of the rows' gradients; and their losses' spread."""
        sums = in_double(self.sums)
        sums = sums * namespace(sums).sqrt(sizes.group / self.groups.astype(sums.dtype))
        return sums[:, :-1], lengths(sums[:, -1])


class Kernels(abc.ABC):
    """`rows` are indices, which wrap around at the end."""

    sizes: Sizes
    constrained: bool = False  # whether there is a constraint or a penalty
    convex: bool = False  # whether that is known
    samples: bool = True  # whether `rows` can be any rows; a stream holds only its first minibatch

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

    def sketch(self, point: Point, key: Array) -> Sketch | None:
        """One pass. None if the loss is known only as a whole."""
        return None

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


class Minibatches(Kernels):
    """Under a trace, the loss on any rows. On a mesh, each device has rows of its own."""

    @property
    @abc.abstractmethod
    def held(self) -> int:
        """The rows of this device. Of a long stream they are a sample."""

    @abc.abstractmethod
    def loss_on(self, indices: Array) -> ValueFn: ...

    @abc.abstractmethod
    def average(self, tree: T) -> T:
        """Over the devices."""

    def passes(self, rows: Count) -> Scalar:
        """Of evaluating so many rows on each device."""
        return rows * (self.sizes.devices / self.sizes.rows)
