"""Which kind of metric a number of parameters gets."""

import dataclasses

import numpy as np

from optax_vr._methods.default import constants
from optax_vr._methods.default.surveys.low_rank import LowRank, new_low_rank
from optax_vr._methods.default.surveys.matrix import Matrix, new_matrix


@dataclasses.dataclass(frozen=True)
class Sizes:
    widest: int = constants.WIDEST
    rank: int = constants.RANK

    def init(self, size: int, dtype: np.dtype) -> Matrix | LowRank:
        if size <= self.widest:
            return new_matrix(size, dtype)
        return new_low_rank(size, min(self.rank, size), dtype)
