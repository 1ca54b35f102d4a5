"""Shares NumPy's work on a large array among the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

T = TypeVar("T")

_PART_ENTRIES = 2**22  # some milliseconds of work, beside which starting a thread is nothing


def cores() -> int:
    """That this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def by_rows(function: Callable[[slice], T], array: np.ndarray) -> list[T]:
    """The function of each slice of its rows. They go by its size alone, so sums round alike."""
    n = len(array)
    count = max(1, min(n, array.size // _PART_ENTRIES))
    parts = [slice(i * n // count, (i + 1) * n // count) for i in range(count)]
    if count == 1:
        return [function(parts[0])]
    with ThreadPoolExecutor(min(count, cores())) as pool:
        return list(pool.map(function, parts))
