"""The cache of compiled programs."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from optax_vr import _checks
from optax_vr._solver import closures

_CACHED_PROGRAMS = 24  # bounds the memory held for losses that are never seen again


@dataclasses.dataclass
class _Entry:
    donating: Callable[..., Any]
    keeping: Callable[..., Any]  # for a traced carry, whose shape `vmap` may change
    takes_floats: bool = True

    def __call__(self, function: Any, numbers: list[Any], carry: Any, *args: Any) -> Any:
        jitted = self.keeping if _checks.is_traced((numbers, carry, args)) else self.donating
        return jitted(function, numbers, carry, *args)


@functools.lru_cache(maxsize=_CACHED_PROGRAMS)
def _entry(skeleton: Hashable) -> _Entry:
    def optax_vr(function: Callable[..., Any], numbers: list[Any], carry: Any, *args: Any) -> Any:
        return function(closures.join(skeleton, iter(numbers)), carry, *args)

    jit = functools.partial(jax.jit, optax_vr, static_argnums=0)
    return _Entry(jit(donate_argnums=2), jit())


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
                return self._entry(function, self._numbers, *args)
            except jax.errors.JAXTypeError:  # some closure branches on a float of its own
                pass
        numbers, skeleton = closures.split(self._job, floats=False)
        result = _entry(skeleton)(function, numbers, *args)
        self._entry.takes_floats = False
        return result
