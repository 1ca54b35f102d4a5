"""The cache of compiled programs."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from optax_vr._solver import closures

_CACHED_PROGRAMS = 24  # bounds the memory held for losses that are never seen again


@dataclasses.dataclass
class _Entry:
    jitted: Callable[..., Any]
    takes_floats: bool = True


@functools.lru_cache(maxsize=_CACHED_PROGRAMS)
def _entry(skeleton: Hashable) -> _Entry:
    def optax_vr(function: Callable[..., Any], numbers: list[Any], carry: Any, *args: Any) -> Any:
        return function(closures.join(skeleton, iter(numbers)), carry, *args)

    return _Entry(jax.jit(optax_vr, static_argnums=0, donate_argnums=2))


class Program:
    """Calls `function(job, carry, *args)` compiled, sharing the code among jobs of one skeleton.

    The carry is donated.
    """

    def __init__(self, job: Any) -> None:
        self._job = job
        self._numbers, skeleton = closures.split(job)
        self._entry = _entry(skeleton)

    def __call__(self, function: Callable[..., Any], *args: Any) -> Any:
        if self._entry.takes_floats:
            try:
                return self._entry.jitted(function, self._numbers, *args)
            except jax.errors.JAXTypeError:  # some closure branches on a float of its own
                pass
        numbers, skeleton = closures.split(self._job, floats=False)
        result = _entry(skeleton).jitted(function, numbers, *args)
        self._entry.takes_floats = False
        return result
