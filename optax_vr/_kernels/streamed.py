"""A finite sum whose rows stay on the host."""

import dataclasses

import jax
import numpy as np

from optax_vr._core.types import Data, Loss
from optax_vr._curvature.kernels import Sizes
from optax_vr._kernels import sources
from optax_vr._kernels.objective import Objective, choose_batch_size

Source = sources.Mapped | sources.Batches


@dataclasses.dataclass(frozen=True)
class Streamed(Objective):
    """`data` is only the first minibatch, and the host draws rows where others draw indices."""

    stream_rows: int  # per chunk

    @property
    def block_steps(self) -> int:
        return min(self.stream_rows // self.batch_size, self.epoch)

    @property
    def rows_at_once(self) -> int:
        return self.stream_rows

    @property
    def sizes(self) -> Sizes:
        return super().sizes._replace(at_once=self.batch_size)

    def minibatch(self, drawn: Data) -> Data:
        return drawn


def streamed(
    loss: Loss, source: Source, batch_size: int | None, sampling: str, chunk_size: int | None
) -> Streamed:
    batch_size = choose_batch_size(batch_size, source.n)
    # Whole cache lines of rows keep a mapped file's chunks aligned.
    size = chunk_size or -(-sources.CHUNK_BYTES // sources.row_bytes(source.sample) // 64) * 64
    first = jax.tree.map(np.array, next(source.chunks(batch_size)))
    size = min(max(size, batch_size), source.n)
    usual = (loss, jax.device_put(first), source.n, batch_size, sampling, None)
    return Streamed(*usual, chunk_size and size, size)
