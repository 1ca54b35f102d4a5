"""The shape of a problem and the work in it, from which follows how much is measured at once."""

import enum
import math
from typing import NamedTuple

import numpy as np

from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.types import Array

WIDEST = 768  # parameters that get a dense matrix; its factorisation then takes well under a second
WIDEST_FACTOR = 1024  # of a matrix of parameters that gets Kronecker factors
# Times in nanoseconds, as in `compiling/work.py`: to compile a kernel; to call one and take a step
# on the host; to go once through a vector, for each entry; and a multiplication in dense algebra.
COMPILING, CALLING, VECTOR, ALGEBRA = 2e8, 3e5, 1.0, 0.05
LOOP_PASSES = 3  # An outer loop of SVRG takes about so many.
SMALL_KERNEL = 5e6  # A kernel that takes less than this has room to do all its work at once.
_SKETCH_ENTRIES = 2**23  # bounds the sketch of a wide model
# A large block has so many buckets for each parameter, and its algebra may take so many passes.
_AMPLE_BUCKETS, _BLOCK_PASSES = 6, 8
_SPARE_BUCKETS, _FEWEST_BUCKETS, _BRIEF_BUCKETS = 16, 20, 512


class MatrixShape(NamedTuple):
    """Parameters that are laid out as one, by rows."""

    start: int
    rows: int
    columns: int

    @property
    def places(self) -> np.ndarray:
        """With the longer side first."""
        found = self.start + np.arange(self.rows * self.columns, dtype=np.int32).reshape(self[1:])
        return found if self.rows >= self.columns else found.T


def matrices(shapes: tuple[tuple[int, ...], ...]) -> tuple[MatrixShape, ...]:
    """Among arrays of those shapes. A vector that fits beside one, as a bias, is a row of it."""
    found: list[MatrixShape] = []
    start, joinable = 0, False
    for shape in shapes:
        new = MatrixShape(start, math.prod(shape[:-1]), shape[-1] if shape else 1)
        start += new.rows * new.columns
        last = found[-1] if joinable else None
        if last and last.columns == new.columns and (last.rows == 1) != (new.rows == 1):
            found[-1], joinable = last._replace(rows=last.rows + new.rows), False
        else:
            found, joinable = [*found, new], True
    return tuple(x for x in found if min(x[1:]) > 1 and max(x[1:]) <= WIDEST_FACTOR)


class Reading(enum.Enum):
    """Where the rows come from."""

    MEMORY = enum.auto()
    MAPPED = enum.auto()  # The host can read any of them.
    IN_ORDER = enum.auto()  # The host can only read them from the start.


class Sizes(NamedTuple):
    rows: int
    parameters: int
    batch_size: int
    devices: int = 1
    at_once: int = 512  # rows, enough to hide the fixed cost of a call
    row_time: int = 30  # of a gradient
    product_time: int = 10  # for a row and one of many directions
    matrices: tuple[MatrixShape, ...] = ()
    brief: bool = False  # whether a wide model's sketch has fewer buckets than it could
    ample: bool = False  # whether it has more, for a preconditioner with a large block
    row_bytes: int = 64
    reading: Reading = Reading.MEMORY
    chunk: int = 0  # the most rows of a stream that are held at once

    @property
    def wide(self) -> bool:
        return self.parameters > WIDEST

    @property
    def step_time(self) -> float:
        """Of a gradient over all rows, and a quasi-Newton step."""
        return CALLING + self.rows * self.row_time + 20 * VECTOR * self.parameters

    @property
    def costly(self) -> bool:
        """Whether the rows are much of that time, and not calling the kernel."""
        return self.rows * self.row_time > CALLING / 2

    @property
    def briefly(self) -> "Sizes":
        return self._replace(brief=self.wide)

    @property
    def buckets(self) -> int:
        """Of a sketch. With two for each parameter, its eigenvalues are right to a factor of 10."""
        wanted, entries = 2 * min(self.parameters, WIDEST) + _SPARE_BUCKETS, _SKETCH_ENTRIES
        if self.ample:
            wanted = _AMPLE_BUCKETS * self.affordable_block
        if self.brief:
            wanted = _BRIEF_BUCKETS
            entries = int(min(max(self.step_time / (8 * VECTOR), entries / 4), entries))
        return min(wanted, max(_FEWEST_BUCKETS, entries // self.parameters))

    @property
    def block(self) -> int:
        """The parameters whose correlations so many buckets can tell."""
        most = (self.buckets - _SPARE_BUCKETS) // 2
        return min(most, self.buckets // 4) if self.brief else most

    @property
    def affordable_block(self) -> int:
        """The largest block of a preconditioner whose algebra takes no longer than a few passes."""
        free = self.parameters - sum(x.rows * x.columns for x in self.matrices)
        by_time = (_BLOCK_PASSES * self.rows * self.row_time / (_AMPLE_BUCKETS * ALGEBRA)) ** (
            1 / 3
        )
        by_room = min(_SKETCH_ENTRIES // self.parameters, self.rows // 4) // _AMPLE_BUCKETS
        return min(free, int(by_time), by_room)

    @property
    def for_preconditioner(self) -> "Sizes":
        """An ample sketch is worth its time if its block then holds most of the parameters."""
        ample = self.wide and 2 * self.affordable_block >= self.parameters
        return self._replace(ample=True) if ample else self.briefly

    @property
    def group(self) -> int:
        """The rows that go into a bucket at once. They should take longer than adding them does."""
        outweighing = int(16 * VECTOR * self.parameters / self.row_time) * self.wide
        wanted = min(max(self.batch_size, self.at_once, outweighing), self.rows // self.buckets)
        return max(1, wanted // self.devices) * self.devices

    @property
    def sketch_time(self) -> float:
        """A pass, with as long again to gather the rows, and a few vectors for each group."""
        return self.rows * (2 * self.row_time + 4 * VECTOR * self.parameters / self.group)

    def products_time(self, directions: int, rows: Array | None) -> float:
        each = self.row_time + directions * self.product_time
        return (
            each * (self.rows if rows is None else len(rows))
            + 4 * VECTOR * directions * self.parameters
        )

    def spaced(self, first: Array, count: int) -> Array:
        """About so many evenly spaced rows, as indices for each device."""
        count = max(1, count // self.devices)
        spacing = -(-self.rows // (self.devices * count))
        return first // 2 + spacing * namespace(first).arange(count, dtype=np.uint32)
