"""Runs the compiled loop in slices, so that the host can interrupt, report and save."""

import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from optax_vr import _checks
from optax_vr._solver.job import Carry
from optax_vr._solver.result import RUNNING

_SLICE_SECONDS = 0.5
_SLICE_GROWTH = 64
_UNBOUNDED = 2**30


def drive(
    advance: Callable[[Carry, np.int32], Carry],
    carry: Carry,
    watchers: Sequence[Callable[[Carry], None]] = (),
    every: int | None = None,
) -> Carry:
    """Advances until no lane runs. Slices are `every` loops long, or about half a second.

    Where the slices end has no effect on the result. Under a JAX transformation there is one.
    """
    if every is None and jax.process_count() > 1:
        every = 1  # all processes must cut alike, and their clocks differ
    loops = every or 1
    while True:
        began = time.perf_counter()
        traced = _checks.is_traced(carry)
        carry = advance(carry, np.int32(_UNBOUNDED if traced else loops))
        if traced:
            return carry
        if _checks.is_traced(carry):
            continue
        running = np.any(np.asarray(carry.status) == RUNNING)
        seconds = max(time.perf_counter() - began, 1e-6)
        for watch in watchers:
            watch(carry)
        if not running:
            return carry
        loops = every or max(1, int(loops * min(_SLICE_SECONDS / seconds, _SLICE_GROWTH)))
