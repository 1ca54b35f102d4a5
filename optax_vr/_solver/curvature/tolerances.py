"""The constants of the default stopping rule, for each precision."""

from typing import NamedTuple

import numpy as np

from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Scalar


class Tolerances(NamedTuple):
    """The `final` ones hold once a run has stopped improving or has spent its budget."""

    eps: float
    promise: float  # the most that an answer leaves, over the loss that the model explains
    first_check: float  # the fall in the gradient norm at which the gain is first estimated
    gain: float  # what may be left of the loss, over its dispersion
    early: Scalar  # or this, if it is under `share` and the method's own estimate agrees
    final_gain: float
    share: float  # what may be left in the end, over the loss that the model explains
    most: float  # of that, over the dispersion, unless rounding the parameters costs more
    digits: float  # the relative error of the parameters of a model that fits every row
    final_digits: float
    measured_eps: float  # of the check's own arithmetic


# The explained loss can be as small as the dispersion over n, and the estimate is good to a factor
# of a few. Hence the margins below the promise.
_DOUBLE = Tolerances(
    eps=2.0**-52,
    promise=1e-8,
    first_check=1e-9,
    gain=1e-13,
    early=1e-10,
    final_gain=1e-12,
    share=1e-9,
    most=1e-10,
    digits=1e-12,
    final_digits=1e-10,
    measured_eps=2.0**-52,
)
_SINGLE = Tolerances(
    eps=2.0**-23,
    promise=1e-5,
    first_check=100 * 2.0**-23,
    gain=5e-10,
    early=0.0,
    final_gain=1e-9,
    share=1e-6,
    most=1e-6,
    digits=0.0,
    final_digits=1e-5,
    measured_eps=2.0**-23,
)
# Float32 parameters checked in float64 need less of a margin.
CHECKED_IN_DOUBLE = _SINGLE._replace(share=4e-6, most=4e-6, measured_eps=_DOUBLE.eps)


def tolerances(layout: Layout) -> Tolerances:
    return _DOUBLE if layout.uniform and layout.dtype == np.float64 else _SINGLE


def by_chance(directions: Scalar, rows: int) -> Scalar:
    """A direction that is noise gains chi-squared over twice the rows, in dispersions."""
    return (directions + 8) / rows


def beyond_chance(directions: int, rows: int) -> Tolerances:
    """For columns that are copies but for their last bits. Fitting mere rounding is no gain."""
    chance = float(by_chance(directions, rows))
    return CHECKED_IN_DOUBLE._replace(gain=chance, final_gain=chance)
