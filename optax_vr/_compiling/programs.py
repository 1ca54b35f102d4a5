"""The cache of compiled programs."""

import contextvars
import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax

from optax_vr._compiling import skeletons
from optax_vr._compiling.staging import Unmatched
from optax_vr._core import checks, precision
from optax_vr._core.types import Tree

_CACHED_PROGRAMS = 24  # bounds the memory held for losses that are never seen again

# That of the call under way. An equal one from an earlier call may hold a function since changed.
_SKELETON: contextvars.ContextVar[skeletons.Skeleton] = contextvars.ContextVar("skeleton")


@dataclasses.dataclass
class _Entry:
    donating: Callable[..., Tree]
    keeping: Callable[..., Tree]  # for a traced carry, whose shape `vmap` may change
    lifts_constants: bool = True

    def __call__(
        self, function: Callable[..., Tree], job: skeletons.Split, carry: Tree, *args: Tree
    ) -> Tree:
        jitted = self.keeping if checks.is_traced((job.numbers, carry, args)) else self.donating
        token = _SKELETON.set(job.skeleton)
        try:
            with precision.full():
                return jitted(function, job.numbers, carry, *args)
        finally:
            _SKELETON.reset(token)


@functools.lru_cache(maxsize=_CACHED_PROGRAMS)
def _entry(key: Hashable) -> _Entry:
    def optax_vr(
        function: Callable[..., Tree], numbers: list[Tree], carry: Tree, *args: Tree
    ) -> Tree:
        return function(_SKELETON.get().join(numbers), carry, *args)

    jit = functools.partial(jax.jit, optax_vr, static_argnums=0)
    return _Entry(jit(donate_argnums=2), jit())


class Program:
    """Calls `function(job, carry, *args)` compiled, sharing the code among jobs of one skeleton.

    The carry is donated.
    """

    def __init__(self, job: object) -> None:
        self._job, self._split = job, skeletons.split(job)
        self._entry = _entry(self._split.skeleton.key)

    @property
    def traced(self) -> bool:
        return checks.is_traced(self._split.numbers)

    @functools.cached_property
    def _pinned(self) -> skeletons.Split:
        return skeletons.split(self._job, pinned=True)

    def __call__(self, function: Callable[..., Tree], *args: Tree) -> Tree:
        if self._entry.lifts_constants:
            try:
                return self._entry(function, self._split, *args)
            except Unmatched:
                self._entry.lifts_constants = False
        return _entry(self._pinned.skeleton.key)(function, self._pinned, *args)
