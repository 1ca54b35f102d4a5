"""Cuts many rows into fixed blocks for variance reduction, and each block into groups.

The rows fill a table, line by line. Each line is turned by a random amount, so that a period in the
data does not show. A block is some neighbouring columns. So it has a run of rows from each stretch
of the data, which is quick to read, and sorting does not show either. Its rows are dealt out to its
groups at random, so that the groups differ as much as random rows do.

A snapshot takes the gradient of every group. Their means are the blocks' gradients, which the inner
loop subtracts. Their spread is the sketch that the preconditioner and the stopping rule need.
"""

from typing import NamedTuple

import numpy as np

from optax_vr._solver.curvature.sizes import ALGEBRA, CALLING, VECTOR, Reading, Sizes
from optax_vr._src.utils import random
from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.types import Array, Count

# With fewer blocks than the first number, a loop gains too little for its two passes. More than the
# second gain little more, and cost more work on the parameters.
FEWEST_BLOCKS, MOST_BLOCKS = 16, 50
KEPT_ENTRIES = 2**24  # The groups' gradients have at most so many numbers in all.
_FEWEST_ROWS = 32  # in a block
_RUN_BYTES = 2**14  # Rows are read at nearly full speed in runs of this length.
_PIECE_BYTES = 2**21  # So much is gathered at once, which then stays in the cache.
_TURNS, _CUTS = np.zeros(2, np.uint32), np.ones(2, np.uint32)  # These keys fix the blocks.


class Partition(NamedTuple):
    """Counts are for one device."""

    blocks: int
    groups: int  # in a block
    pieces: int  # A block is read in so many parts.
    lines: int  # of the table, in a piece
    run: int = 1  # the consecutive rows in each cell of the table

    @property
    def group_rows(self) -> int:
        return self.pieces * self.lines * self.run

    @property
    def rows(self) -> int:
        """The table has a few more than the data, and fills up with its first rows again."""
        return self.blocks * self.groups * self.group_rows

    def indices(self, block: Count, piece: Count, held: Count) -> Array:
        """The rows of one piece of a block. The pieces take the table's lines in turn."""
        xp, width = namespace(block, piece, held), np.uint32(self.blocks * self.groups)

        def whole(number: Count) -> Array:
            return xp.asarray(number).astype(np.uint32)

        line = whole(piece) + np.uint32(self.pieces) * xp.arange(self.lines, dtype=np.uint32)
        column = whole(block) * np.uint32(self.groups) + xp.arange(self.groups, dtype=np.uint32)
        turn = (random.bits(_TURNS, line) >> 1) % width
        cell = line[:, None] * width + (turn[:, None] + column[None]) % width
        within = xp.arange(self.run, dtype=np.uint32)[None, None]
        return (cell[..., None] * np.uint32(self.run) + within).ravel() % whole(held)

    def dealt(self, block: Count, piece: Count) -> Array:
        """For each group, its rows' places in that piece. One fixed deal is cut anew for each."""
        xp, size = namespace(block, piece), self.lines * self.groups * self.run
        deal = xp.asarray(np.random.default_rng(0).permutation(size), np.uint32)
        number = xp.asarray(block).astype(np.uint32) * np.uint32(self.pieces)
        cut = random.bits(_CUTS, (number + xp.asarray(piece).astype(np.uint32))[None]) >> 1
        return ((deal + cut) % np.uint32(size)).reshape(self.groups, -1)


def step_time(sizes: Sizes) -> float:
    """What an inner step takes besides its rows: a call, the preconditioner, and a few vectors."""
    factors = sum(x.rows * x.columns * (x.rows + x.columns) for x in sizes.matrices)
    side = sizes.affordable_block if sizes.for_preconditioner.ample else 0
    dense = (side if sizes.wide else sizes.parameters) ** 2
    return CALLING / 2 + VECTOR * (8 * sizes.parameters + dense / 2) + 2 * ALGEBRA * factors


def of(sizes: Sizes) -> Partition | None:
    """None if there are too few rows for the work on them to outweigh that on the parameters."""
    held, size = -(-sizes.rows // sizes.devices), sizes.parameters
    by_time = int(sizes.rows * sizes.row_time / step_time(sizes))
    blocks = min(MOST_BLOCKS, by_time, held // _FEWEST_ROWS, KEPT_ENTRIES // size)
    if blocks < FEWEST_BLOCKS:
        return None
    if sizes.reading is Reading.IN_ORDER:  # A block is then whatever rows come next.
        lines = min(held // blocks, sizes.chunk)
        return Partition(held // lines, 1, 1, lines)
    page = -(-_RUN_BYTES // sizes.row_bytes)
    wanted = 1 + -(-sizes.briefly.buckets // blocks)  # A block's own mean uses one up.
    # Each group costs a vector, so there are more than the sketch needs only if that is little.
    cheap = int(held * sizes.row_time / (64 * VECTOR * size * blocks))
    most = min(KEPT_ENTRIES // (blocks * size), held // blocks)
    groups = max(1, min(max(wanted, min(page, cheap, 32)), most))
    run = max(1, min(page // groups, held // (blocks * groups * _FEWEST_ROWS)))
    run = run if sizes.reading is Reading.MAPPED else 1
    depth = -(-held // (blocks * groups * run))
    outweighing = max(64, int(16 * VECTOR * size / sizes.row_time))
    lines = max(_PIECE_BYTES // (groups * run * sizes.row_bytes), outweighing // run, 1)
    if sizes.reading is Reading.MAPPED:
        lines = max(1, sizes.chunk // (groups * run))
    pieces = -(-depth // lines)
    return Partition(blocks, groups, pieces, -(-depth // pieces), run)
