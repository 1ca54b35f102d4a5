"""About how long a loss takes, read from its jaxpr and never from a clock.

Times are in nanoseconds of two CPU cores. They only weigh one kind of step against another, so that
they may be off by a factor of two or three, and a run with one key always takes the same steps.
"""

import math
from typing import NamedTuple, cast

import jax
from jax.extend import core

# For each number that an operation makes or reads, and for each multiplication in a matrix product.
_SIMPLE, _SLOW, _READ, _MULTIPLIED = 0.2, 2.0, 0.3, 0.05
_TRANSCENDENTAL = {"exp", "expm1", "log", "log1p", "logistic", "tanh", "pow", "erf", "sin", "cos"}
_SCATTERED = {"gather", "scatter", "scatter-add", "sort"}
_FREE = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose"}


class Work(NamedTuple):
    """For each row."""

    gradient: int = 30
    product: int = 10  # with the Hessian, for each of many directions at once


def _size(atom: core.Var | core.Literal) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _multiplications(equation: core.JaxprEqn) -> int:
    made, second = _size(equation.outvars[0]), cast(jax.core.ShapedArray, equation.invars[1].aval)
    if equation.primitive.name == "dot_general":
        summed = equation.params["dimension_numbers"][0][1]
        return made * math.prod(second.shape[axis] for axis in summed)
    return made * second.size // max(second.shape[equation.params["dimension_numbers"][1][0]], 1)


def _times(jaxpr: core.Jaxpr) -> tuple[float, float]:
    """Of the value: what many directions can share, and what each needs for itself."""
    shared = own = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name in _FREE:
            continue
        inner = list(core.jaxprs_in_params(equation.params))
        if inner:
            for first, second in map(_times, inner):
                repeats = equation.params.get("length", 1)
                shared, own = shared + repeats * first, own + repeats * second
        elif name in ("dot_general", "conv_general_dilated"):
            shared += _READ * sum(map(_size, equation.invars))
            own += _MULTIPLIED * _multiplications(equation)
        elif name in _SCATTERED:
            own += _SLOW / 2 * _size(equation.outvars[0])
        elif equation.outvars:
            size = _size(equation.outvars[0])
            shared, own = shared + _SLOW * size * (name in _TRANSCENDENTAL), own + _SIMPLE * size
    return shared, own


def of_loss(jaxpr: core.Jaxpr, rows: int) -> Work:
    """A gradient takes about twice what the value does, and a product goes the same way again."""
    shared, own = _times(jaxpr)
    return Work(math.ceil(2 * (shared + own) / rows), math.ceil(2 * own / rows))
