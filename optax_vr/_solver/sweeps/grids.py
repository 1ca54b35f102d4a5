"""The axes of a sweep. Those of floats are mapped in one program, and the others looped over."""

import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Sized
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._solver.job.job import Setting
from optax_vr._solver.results.result import Result, padded
from optax_vr._solver.sweeps.result import SEED, STEP_SIZE, Axes, SweepResult
from optax_vr._src.utils import checks, random
from optax_vr._src.utils.types import Array, Key, Loss, Tree

Method = Callable[..., optax.GradientTransformation]

MOST_RUNS = 10**6


def count_runs(of_method: Tree, of_loss: Tree, seeds: Sequence[Key]) -> int:
    """Refuses too many, before any axis is listed. What is no list is refused later."""
    axes = [seeds]
    for given in (of_method, of_loss):
        axes += given.values() if isinstance(given, Mapping) else [given]
    lists = [x for x in axes if isinstance(x, Sized) and getattr(x, "shape", None) != ()]
    runs = math.prod(map(len, lists))
    if runs > MOST_RUNS:
        raise ValueError(
            f"this sweep has {runs:,} runs, and the limit is {MOST_RUNS:,}; "
            "give it fewer values or seeds, or split it"
        )
    return runs


def _values(name: str, given: Tree) -> Tree:
    """A list, unless they are traced."""
    single = isinstance(given, str | Mapping) or getattr(given, "shape", None) == ()
    if single or not hasattr(given, "__len__"):
        raise TypeError(f"the axis {name!r} must be a list of values, got {given!r}")
    if len(given) == 0:
        raise ValueError(f"the axis {name!r} is empty; give it one or more values")
    if checks.is_traced(given):
        return jnp.asarray(given)
    plain = lambda x: x.item() if getattr(x, "shape", None) == () else x
    return list(map(plain, np.asarray(given) if isinstance(given, jax.Array) else given))


def _check_keywords(
    what: str, function: Callable[..., Tree], names: Sequence[str], *args: None
) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # it has none to read, so its own call will tell
        return
    try:
        signature.bind_partial(*args, **dict.fromkeys(names))
        signature.bind(*args, **dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"the {what} cannot be called with the axes {list(names)}: {error}; "
            f"it takes {', '.join(signature.parameters) or 'nothing'}"
        ) from None


def _are_floats(values: Tree) -> bool:
    kinds = set() if checks.is_traced(values) else set(map(type, values))
    return not kinds or (float in kinds and kinds <= {float, int})


def _step_sizes(given: Tree) -> Tree:
    """Numbers are checked as step sizes. Anything else, such as a schedule, is left alone."""
    if getattr(given, "ndim", 1) != 1 or not isinstance(given, Sized) or len(given) == 0:
        raise ValueError(f"step_sizes must be a list of one or more numbers, got {given!r}")
    steps = _values(STEP_SIZE, given)
    if checks.is_traced(steps) or not all(isinstance(x, int | float) for x in steps):
        return steps
    return [checks.non_negative("step_sizes", x) for x in steps]


def keys_of(seeds: int | Sequence[Key]) -> Sequence[Key]:
    if isinstance(seeds, int | np.integer):
        return range(checks.count("seeds", seeds))
    if not hasattr(seeds, "__len__") or len(seeds) == 0:
        raise ValueError(f"seeds must be a count, or a list of seeds or keys, got {seeds!r}")
    return seeds


def key_data(seeds: Sequence[Key]) -> Array:
    keys = [random.key_data(seed) for seed in seeds]
    return checks.array_module(keys).stack(keys)


class Grid(NamedTuple):
    of_loss: dict[str, Tree]
    of_method: dict[str, Tree]
    plain: bool  # whether the method takes the values of its one axis by position
    mapped: frozenset[str]

    @property
    def axes(self) -> dict[str, Tree]:
        return self.of_loss | self.of_method

    def _names(self, mapped: bool) -> list[str]:
        return [name for name in self.axes if (name in self.mapped) == mapped]

    def looped(self) -> Iterator[dict[str, Tree]]:
        names = self._names(mapped=False)
        return (dict(zip(names, x)) for x in itertools.product(*(self.axes[k] for k in names)))

    def settings(self, dtype: np.dtype) -> Setting:
        """All combinations of the mapped values, along one axis."""
        names = self._names(mapped=True)
        shape = [len(self.axes[name]) for name in names]
        number = np.arange(math.prod(shape), dtype=np.int32)
        array = lambda x: checks.array_module(x).asarray(x, dtype)
        places = np.unravel_index(number, shape or [1])
        columns = {name: array(self.axes[name])[at] for name, at in zip(names, places)}
        pick = lambda axes: tuple(columns[name] for name in axes if name in columns)
        return Setting(number, pick(self.of_method), pick(self.of_loss))

    def _keywords(self, axes: Tree, fixed: dict[str, Tree], numbers: Tree) -> dict[str, Tree]:
        rest = iter(numbers)
        return {name: next(rest) if name in self.mapped else fixed[name] for name in axes}

    def method(self, method: Method, fixed: dict[str, Tree]) -> Method:
        """As a function of a tuple of the mapped numbers."""
        if self.plain:
            return lambda numbers: method(*self._keywords(self.of_method, fixed, numbers).values())
        return lambda numbers: method(**self._keywords(self.of_method, fixed, numbers))

    def loss(self, loss: Loss, fixed: dict[str, Tree]) -> Loss:
        """With a tuple of the mapped numbers as one more argument."""
        return lambda *args: loss(*args[:-1], **self._keywords(self.of_loss, fixed, args[-1]))

    def joined(self, parts: Sequence[Result], seeds: Sequence[Key], dtype: np.dtype) -> SweepResult:
        """From a result for each of `looped`, with the axes of `settings` and of the seeds."""
        order = self._names(mapped=False) + self._names(mapped=True)
        shape = [len(self.axes[name]) for name in order]

        def arranged(*leaves: Array) -> Array:
            xp = jnp if any(isinstance(x, jax.Array) for x in leaves) else np
            whole = leaves[0][None] if len(leaves) == 1 else xp.stack(leaves)
            whole = whole.reshape(*shape, *whole.shape[2:])
            return whole.transpose(*map(order.index, self.axes), *range(len(shape), whole.ndim))

        longest = max(part.history.loss.shape[-1] for part in parts)
        parts = [padded(part, longest) for part in parts]
        fields = {name: [vars(x)[name] for x in parts] for name in vars(parts[0])}
        method = ", ".join(dict.fromkeys(fields.pop("method")))
        form = lambda x: (jax.tree.structure(x), *map(np.shape, jax.tree.leaves(x)))
        if len(set(map(form, fields["state"]))) > 1:
            fields["state"] = [None]
        traced = {name: x for name, x in self.axes.items() if checks.is_traced(x)}
        numeric = self.plain and _are_floats(self.of_method[STEP_SIZE])
        held = traced.keys() | {STEP_SIZE} if numeric else traced.keys()
        values = [(name, None if name in held else tuple(x)) for name, x in self.axes.items()]
        whole = not checks.is_traced(seeds) and all(isinstance(x, int | np.integer) for x in seeds)
        numbers = tuple(map(int, seeds if whole else range(len(seeds))))
        steps = self.of_method[STEP_SIZE] if numeric else None
        return SweepResult(
            **{name: jax.tree.map(arranged, *each) for name, each in fields.items()},
            method=method,
            step_sizes=None if steps is None else checks.array_module(steps).asarray(steps, dtype),
            _axes=Axes((*values, (SEED, None)), numbers, self.plain),
            _traced={k: x for k, x in traced.items() if not (self.plain and k == STEP_SIZE)},
        )


def read(loss: Loss, method: Method, of_method: Tree, of_loss: Tree, args: Sequence[Tree]) -> Grid:
    """Checks the axes, and takes all those with floats to be mapped."""
    if not isinstance(of_loss, Mapping):
        raise TypeError(f"loss_grid must be a dict from keywords to lists, got {of_loss!r}")
    of_loss = {name: _values(name, x) for name, x in of_loss.items()}
    if of_loss:
        _check_keywords("loss", loss, list(of_loss), *[None] * (2 + len(args)))
    plain = not isinstance(of_method, Mapping)
    if plain:
        of_method = {STEP_SIZE: _step_sizes(of_method)}
    else:
        of_method = {name: _values(name, x) for name, x in of_method.items()}
        _check_keywords("method", method, list(of_method))
    shared = (of_loss.keys() | {SEED}) & of_method.keys() | {SEED} & of_loss.keys()
    if shared:
        raise ValueError(f"two axes are named {shared.pop()!r}; rename one, as with a lambda")

    mapped = frozenset(name for name, x in (of_loss | of_method).items() if _are_floats(x))
    if not plain and not checks.is_traced(of_method):  # numbers are not checked once traced
        first = {name: x[0] for name, x in of_method.items()}
        for name in mapped & of_method.keys():
            for value in of_method[name]:
                method(**first | {name: value})
    return Grid(of_loss, of_method, plain, mapped)
