"""The functions that a user gives a method: schedules, loop lengths, projections, penalties."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Scalar, Tree

_COUNT = jax.ShapeDtypeStruct((), jnp.int32)


@dataclasses.dataclass(frozen=True)
class UserFunction:
    """A function, and what it will be called with, so that a driver can trace it beforehand."""

    function: Callable[..., Tree]
    example: Callable[[Tree], tuple[Tree, ...]]  # abstract arguments, given the parameters

    def __call__(self, *args: Tree) -> Tree:
        return self.function(*args)


def of_loop(params: Tree) -> tuple[Tree, ...]:
    return (_COUNT,)


def number_or_schedule(name: str, given: optax.ScalarOrSchedule) -> Scalar | UserFunction:
    return UserFunction(given, of_loop) if callable(given) else checks.non_negative(name, given)


def of_loop_and_loss(params: Tree) -> tuple[Tree, ...]:
    return _COUNT, jax.ShapeDtypeStruct((), trees.scalar_dtype(params))


def of_params(params: Tree) -> tuple[Tree, ...]:
    return (jax.eval_shape(trees.widen, params),)


def of_params_and_step(params: Tree) -> tuple[Tree, ...]:
    return *of_params(params), jax.ShapeDtypeStruct((), trees.scalar_dtype(params))
