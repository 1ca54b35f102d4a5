"""Splits an object into its numbers and a hashable skeleton.

An Optax transformation is a pair of closures, new at every construction, so `jit` would compile
each one afresh. Here the closures of Optax and of this package are opened: their floats and arrays
become arguments of the program, and their code and other contents become its cache key. Anyone
else's function may read globals that change, so it is known by its identity, as `jit` knows it.
"""

import dataclasses
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np


class _Fixed:
    """A constant of the program: compared by value where it has a hash, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self.key: Any = (type(value), value, hash(value))
        except TypeError:
            self.key = id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self.key == other.key


def _trusted(module: Any) -> bool:
    return str(module).partition(".")[0] in ("optax", "optax_vr")


def _home(function: Any) -> Any:
    return getattr(function, "__globals__", {}).get("__name__")


def split(root: Any, *, floats: bool = True) -> tuple[list[Any], Hashable]:
    """The arrays (and Python floats, if asked) inside `root`, and what `join` needs besides."""
    numbers: list[Any] = []
    opened: list[Any] = []

    def visit(x: Any, floats: bool) -> Any:
        if isinstance(x, jax.Array | np.ndarray) or (floats and isinstance(x, float)):
            numbers.append(float(x) if isinstance(x, float) else x)
            return None
        if x is None or isinstance(x, str | int) or any(x is f for f in opened):
            return _Fixed(x)
        if isinstance(x, types.FunctionType) and "<locals>" in x.__code__.co_qualname:
            return closure(x, floats) if _trusted(_home(x)) else _Fixed(x)
        if type(x) is functools.partial:
            parts = (x.func, x.args, x.keywords)
            return ("partial", visit(parts, floats and _trusted(_home(x.func))))
        if dataclasses.is_dataclass(x) and _trusted(type(x).__module__):
            fields = [getattr(x, field.name) for field in dataclasses.fields(x)]
            return ("dataclass", type(x), tuple(visit(field, floats) for field in fields))
        if not jax.tree_util.is_tree_node(type(x)):
            return _Fixed(x)
        children, structure = jax.tree.flatten(x, is_leaf=lambda child: child is not x)
        return ("tree", structure, tuple(visit(child, floats) for child in children))

    def closure(f: types.FunctionType, floats: bool) -> Hashable:
        try:
            cells = [cell.cell_contents for cell in f.__closure__ or ()]
        except ValueError:  # a variable that was never bound
            return _Fixed(f)
        opened.append(f)
        contents = visit((cells, f.__defaults__, f.__kwdefaults__, f.__dict__), floats)
        opened.pop()
        return ("closure", f.__code__, _Fixed(f.__globals__), contents)

    return numbers, visit(root, floats)


def join(skeleton: Any, numbers: Iterator[Any]) -> Any:
    """The inverse of `split`."""
    match skeleton:
        case None:
            return next(numbers)
        case ("tree", structure, children):
            return structure.unflatten([join(child, numbers) for child in children])
        case ("dataclass", kind, fields):
            return kind(*(join(field, numbers) for field in fields))
        case ("partial", parts):
            function, args, keywords = join(parts, numbers)
            return functools.partial(function, *args, **keywords)
        case ("closure", code, namespace, contents):
            cells, defaults, keyword_defaults, attributes = join(contents, numbers)
            closure = tuple(map(types.CellType, cells))
            function = types.FunctionType(code, namespace.value, None, defaults, closure)
            function.__kwdefaults__ = keyword_defaults
            function.__dict__.update(attributes)
            return function
    return skeleton.value
