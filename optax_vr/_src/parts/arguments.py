"""Checks the arguments of the functions that make methods. A name means the same in all of them."""

import dataclasses
import fractions
import inspect
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Literal, TypeAlias

import optax

from optax_vr._src.parts.loops import LONGEST_LOOP
from optax_vr._src.proximal.constraints import as_proximal
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Count, Scalar, Tree
from optax_vr._src.utils.user_functions import (
    UserFunction,
    number_or_schedule,
    of_loop,
    of_loop_and_loss,
)

if TYPE_CHECKING:
    from optax_vr._src.parts.transformation import Method

LearningRate: TypeAlias = optax.ScalarOrSchedule | Literal["distance"] | None  # AdaSVRG's
InnerSteps: TypeAlias = Count | Callable[..., Scalar] | None  # as the user gives it
Lengths: TypeAlias = Count | UserFunction | None  # once it is checked

_NUMBERS = ("threshold", "delta", "first_step", "switch_at")
_OPTIONS = {
    "variant": ("scalar", "diagonal", "full"),
    "termination": ("fixed", "adaptive"),
    "snapshot": ("last", "average"),
}


@dataclasses.dataclass(frozen=True)
class Call:
    """How a method was made.

    That says all about it, so a solver can tell two methods apart without tracing them. It can also
    make the method again inside a compiled program, with the floats as that program's arguments.
    """

    factory: Callable[..., optax.GradientTransformationExtraArgs]
    arguments: dict[str, Tree]

    def make(self, **changes: object) -> "Method":
        return self.factory(**self.arguments | changes)  # type: ignore[return-value]


def checked_call(
    factory: Callable[..., optax.GradientTransformationExtraArgs], given: Mapping[str, Tree]
) -> Call:
    arguments = dict(given)
    for name in given.keys() & _OPTIONS.keys():
        checks.option(name, given[name], _OPTIONS[name])
    for name, value in given.items():
        if name in _NUMBERS and not (name == "switch_at" and value is None):
            arguments[name] = checks.non_negative(name, value)
        elif name == "learning_rate" and isinstance(value, str) and "adasvrg" in factory.__name__:
            checks.option("rule for learning_rate", value, ["distance"])
        elif name == "learning_rate" and value is not None:
            arguments[name] = number_or_schedule(name, value)
        elif name == "coefficient":
            arguments[name] = 1 if is_one(value) else number_or_schedule(name, value)
        elif name == "inner_steps":
            arguments[name] = checked_inner_steps(value)
        elif name == "projection":
            arguments[name] = as_proximal(value, given.get("variant", "scalar"))
        elif name == "epsilon" and value is not None:
            arguments[name] = fractions.Fraction(float(value))  # It sets shapes, so it stays fixed.
    return Call(factory, arguments)


def is_one(value: object) -> bool:
    """An array does not count, since `optax.inject_hyperparams` may change it later."""
    return isinstance(value, int | float) and value == 1


def checked_inner_steps(inner_steps: InnerSteps) -> Lengths:
    if inner_steps is None or isinstance(inner_steps, UserFunction):
        return inner_steps
    if callable(inner_steps):
        arguments = inspect.signature(inner_steps).parameters.values()
        takes_loss = sum(a.default is a.empty for a in arguments) >= 2
        return UserFunction(inner_steps, of_loop_and_loss if takes_loss else of_loop)
    if checks.is_traced(inner_steps):
        return inner_steps
    if checks.count("inner_steps", inner_steps) > LONGEST_LOOP:
        raise ValueError(f"inner_steps can be at most 2**30, got {inner_steps}")
    return int(inner_steps)
