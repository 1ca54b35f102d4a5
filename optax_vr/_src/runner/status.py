"""How a run stands, and what is recorded at each of its snapshots."""

import enum
from typing import NamedTuple

from optax_vr._src.utils.types import Array

RUNNING = -1  # This is the status of a run that has not stopped. No result has it.


class Status(enum.IntEnum):
    """Why a run stopped. Under `jit`, `vmap` and in a sweep it is an array of these values.

    Attributes:
      CONVERGED: little of the loss is left to gain near the returned parameters; or, if `tol` was
        given, their gradient norm is at most that.
      MAX_OUTER: the budget of outer loops, or the method's last stage, ended first.
      STALLED: the method can do no better, and the point is not shown to be converged.
      DIVERGED: the loss or the parameters blew up. The last finite snapshot is returned.
      NONFINITE: a NaN or infinity appeared without a blow-up, so look at the data and the domain
        of the loss. The last finite snapshot is returned, or the start.
      STOPPED: `patience` ran out, or the callback said to stop. That is no failure.
    """

    CONVERGED = 0
    MAX_OUTER = 1
    STALLED = 2
    DIVERGED = 3
    NONFINITE = 4
    STOPPED = 5


class History(NamedTuple):
    """One entry per snapshot. Entry 0 is the start; entries after the stop are NaN.

    There are `max_outer + 1` entries. If `max_outer` is over 10,000, then outside `jit` they end
    with the last loop that ran.

    Attributes:
      loss: the loss at the snapshot. A rejected loop repeats the entry before it.
      grad_norm: the norm of its gradient, or gradient mapping.
      passes: passes spent so far, this snapshot's full gradient included if the method uses it.
      step_size: of the loop that led here; 0 at the start, NaN if the method does not have one.
      inner_steps: the updates of the loop that led here.
    """

    loss: Array
    grad_norm: Array
    passes: Array
    step_size: Array
    inner_steps: Array
