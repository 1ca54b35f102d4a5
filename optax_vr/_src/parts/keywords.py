"""Passes the keywords of `update` on to the functions that take them, as Optax does."""

import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

import jax

from optax_vr._src.utils.types import Params, Tree, ValueFn

T = TypeVar("T")

# These are for the optimizer. A loss gets one of them only if it cannot be called without it.
PROTOCOL = {"value", "grad", "value_fn", "full_value_fn", "block", "l1", "penalty"} | {
    "full_grad",
    "full_value",
    "take_snapshot",
    "snapshot_grad",
    "inner_steps",
    "axis_name",
}


class Accepting:
    """A loss that names some keywords and ignores them, since Optax's line searches demand that."""

    def __init__(self, value_fn: ValueFn, names: Iterable[str]) -> None:
        self.value_fn = value_fn
        first = inspect.Parameter("params", inspect.Parameter.POSITIONAL_ONLY)
        named = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        self.__signature__ = inspect.Signature([first, *named])

    def __call__(self, params: Params, /, **ignored: Tree) -> jax.Array:
        return self.value_fn(params)


def parameters(function: Callable[..., object], skipped: int) -> list[inspect.Parameter]:
    """Those that a keyword can reach, once so many arguments have been given by position."""
    try:
        every = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return []
    positional = [x for x in every if x.kind in (x.POSITIONAL_ONLY, x.POSITIONAL_OR_KEYWORD)]
    named = [x for x in positional[skipped:] if x.kind is x.POSITIONAL_OR_KEYWORD]
    return named + [x for x in every if x.kind in (x.KEYWORD_ONLY, x.VAR_KEYWORD)]


def bound(
    loss: Callable[..., T], keywords: Mapping[str, Tree], skipped: int = 1
) -> Callable[..., T]:
    """The loss with those of the keywords that it takes. It is the same object if it takes none."""
    if isinstance(loss, Accepting):
        return loss.value_fn  # type: ignore[return-value]
    taken: dict[str, Tree] = {}
    for parameter in parameters(loss, skipped):
        name = parameter.name
        if parameter.kind is parameter.VAR_KEYWORD:
            taken |= {name: x for name, x in keywords.items() if name not in PROTOCOL}
        elif name in ("l1", "penalty") and keywords.get(name) is not None:
            raise ValueError(
                f"the loss takes the keyword {name}, which update also reads as a penalty for "
                "proximal steps, so it would count twice; give the loss's keyword another name"
            )
        elif name in keywords and (name not in PROTOCOL or parameter.default is parameter.empty):
            taken[name] = keywords[name]
    return functools.partial(loss, **taken) if taken else loss
