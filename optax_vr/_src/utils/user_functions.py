"""The functions that a user gives: losses, schedules, loop lengths, projections, penalties."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax

from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Array, Loss, Scalar, Tree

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
    if isinstance(given, UserFunction):
        return given
    return UserFunction(given, of_loop) if callable(given) else checks.non_negative(name, given)


def value_at(given: optax.ScalarOrSchedule, count: Array) -> Scalar:
    return given(count) if callable(given) else given


def without_aux(loss: Callable[..., Tree]) -> Loss:
    def value(*args: Tree) -> jax.Array:
        both = loss(*args)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise TypeError(
                "with has_aux=True, loss must return a pair (value, aux), but gave "
                f"{jax.tree.map(jnp.shape, both)}"
            )
        return both[0]

    return value


def of_loop_and_loss(params: Tree) -> tuple[Tree, ...]:
    return _COUNT, jax.ShapeDtypeStruct((), trees.scalar_dtype(params))


def of_params(params: Tree) -> tuple[Tree, ...]:
    return (jax.eval_shape(trees.widen, params),)


def of_params_and_step(params: Tree) -> tuple[Tree, ...]:
    return *of_params(params), jax.ShapeDtypeStruct((), trees.scalar_dtype(params))
