"""Rounds sizes up to a few values, so that data of nearly one size shares a compiled program."""

import math

import numpy as np

from optax_vr._core import memory, threads

_SIZES_PER_DOUBLING = 4  # so padding adds 9% on average, and 19% at most


def rounded(size: float, per_doubling: float = _SIZES_PER_DOUBLING, *, up: bool = True) -> float:
    """The next or the nearest power of a root of two."""
    steps = per_doubling * math.log2(size) if size > 0 else -math.inf
    return 2 ** (float(np.ceil(steps) if up else np.round(steps)) / per_doubling)


def room_for(count: int) -> int:
    return max(count, math.floor(rounded(count)))


def padded(array: np.ndarray, count: int) -> np.ndarray:
    """With rows of zeros up to `count`."""
    if len(array) == count:
        return array
    longer = memory.aligned((count, *array.shape[1:]), array.dtype)
    threads.by_rows(lambda rows: np.copyto(longer[rows], array[rows]), array)
    longer[len(array) :] = 0
    return longer
