"""Splits a job into its numbers, which are a program's arguments, and a key for the rest."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend import core

from optax_vr._solver.compiling import fingerprints
from optax_vr._solver.compiling.staging import Staged, stage
from optax_vr._src.utils import derivatives
from optax_vr._src.utils.types import Array, Tree
from optax_vr._src.utils.user_functions import UserFunction

T = TypeVar("T")
_Builder = Callable[[Iterator[Array]], Any]


@dataclasses.dataclass(frozen=True)
class Structure:
    key: Hashable
    build: _Builder = dataclasses.field(compare=False)
    jaxprs: Sequence[core.Jaxpr] = dataclasses.field(compare=False)  # of the user's functions

    def join(self, numbers: Sequence[Array]) -> Any:
        return self.build(iter(numbers))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Split:
    numbers: list[Tree]
    structure: Structure = dataclasses.field(metadata={"static": True})

    def join(self) -> Any:
        return self.structure.join(self.numbers)


def detached(root: T) -> T:
    """The same with numbers that carry no derivative."""
    parts = split(root)
    return cast(T, parts.structure.join(derivatives.detached(parts.numbers)))


def _is_ours(x: object) -> bool:
    return type(x).__module__.partition(".")[0] == "optax_vr"


def split(root: object, params: Tree = None, *, pinned: bool = False) -> Split:
    """Opens pytrees and this package's dataclasses, and nothing else.

    Args:
      root: what to split.
      params: the parameters, from which the functions inside a method get their example arguments.
      pinned: leave staged functions their numbers, and put those in the key.
    """
    numbers: list[Tree] = []
    jaxprs: list[core.Jaxpr] = []

    def visit(x: Any) -> tuple[Hashable, _Builder]:
        if isinstance(x, jax.Array | np.ndarray | float):
            numbers.append(float(x) if isinstance(x, float) else x)
            return None, next
        if isinstance(x, UserFunction) and not isinstance(x.function, Staged):
            x = dataclasses.replace(x, function=stage(x.function, [x.example(params)]))
        if isinstance(x, Staged):
            values = [] if pinned else x.values
            numbers.extend(values)
            jaxprs.append(x.jaxpr)
            key = (x.key, tuple(map(fingerprints.of_value, x.values)) if pinned else None)
            count, blank = len(values), dataclasses.replace(x, values=[])
            return key, lambda n: dataclasses.replace(blank, values=[next(n) for _ in range(count)])
        kind: Any = type(x)
        if dataclasses.is_dataclass(x) and _is_ours(x):
            children = [getattr(x, field.name) for field in dataclasses.fields(x)]
            names = [field.name for field in dataclasses.fields(x)]
            make = lambda children: kind(**dict(zip(names, children)))
        elif jax.tree_util.is_tree_node(kind) and x is not None:
            children, kind = jax.tree.flatten(x, is_leaf=lambda child: child is not x)
            make = kind.unflatten
        else:
            return fingerprints.of_value(x), lambda _: x
        parts = [visit(child) for child in children]
        return (kind, *(key for key, _ in parts)), lambda n: make([build(n) for _, build in parts])

    return Split(numbers, Structure(*visit(root), jaxprs))
