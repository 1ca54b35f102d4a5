"""The cache of compiled programs."""

import contextvars
import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.stages import Traced, Wrapped

from optax_vr._compiling import options, splitting
from optax_vr._compiling.staging import Unmatched
from optax_vr._core import arrays, checks
from optax_vr._core.types import Tree

Function = Callable[..., Tree]  # of the owner and other arguments

_CACHED_OWNERS = 24  # bounds the memory held for losses that are never seen again

# That of the call under way. An equal one from an earlier call may hold a function since changed.
_STRUCTURE: contextvars.ContextVar[splitting.Structure] = contextvars.ContextVar("structure")


def stages() -> bool:
    """Whether a call here would compile a program of its own."""
    return checks.at_top_level() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


class _Entry:
    """The programs of all owners that differ only in their numbers."""

    def __init__(self, key: Hashable) -> None:
        self.lifts_constants = True
        self._jitted: dict[Hashable, Wrapped] = {}

    def jitted(self, function: Function, donate: bool, quickly: bool, *args: Tree) -> Wrapped:
        if (key := (function, donate, quickly)) not in self._jitted:

            def optax_vr(numbers: list[Tree], *args: Tree) -> Tree:
                with arrays.full_precision():
                    return function(_STRUCTURE.get().join(numbers), *args)

            jit = functools.partial(jax.jit, optax_vr, donate_argnums=(1,) * donate)
            quick = quickly and options.quick() and options.suit(jit().trace(*args).jaxpr.jaxpr)
            self._jitted[key] = jit(compiler_options=options.quick() if quick else None)
        return self._jitted[key]


_entry = functools.lru_cache(maxsize=_CACHED_OWNERS)(_Entry)


class Program:
    """Calls `function(owner, *args)` compiled. Each function is compiled at its first call.

    `quickly` allows options that shorten compiling. When warm they cost nothing on large
    minibatches, and up to a tenth on single rows.
    """

    def __init__(self, owner: object, quickly: bool = False) -> None:
        self._owner, self._quickly = owner, quickly
        self._use(splitting.split(owner))
        if not self._entry.lifts_constants:
            self._use(splitting.split(owner, pinned=True))

    def _use(self, split: splitting.Split) -> None:
        self._structure, self._entry = split.structure, _entry(split.structure.key)
        # A large array that stayed in NumPy would be copied at every call.
        place = lambda x: jax.device_put(x) if isinstance(x, np.ndarray) and x.size > 2**9 else x
        self.numbers = list(map(place, split.numbers)) if stages() else split.numbers

    def _run(self, function: Function, args: Tree, donate: bool, how: str) -> Tree:
        token, alone = _STRUCTURE.set(self._structure), stages()
        try:
            given = (self.numbers, *args)
            jitted = self._entry.jitted(function, donate and alone, self._quickly and alone, *given)
            return getattr(jitted, how)(*given)
        except Unmatched:
            self._entry.lifts_constants = False
            self._use(splitting.split(self._owner, pinned=True))
        finally:
            _STRUCTURE.reset(token)
        return self._run(function, args, donate, how)

    def __call__(self, function: Function, *args: Tree, donate: bool = False) -> Tree:
        """`donate` gives up the first of `args`."""
        return self._run(function, args, donate, "__call__")

    def trace(self, function: Function, *args: Tree) -> Traced:
        """What this makes takes `numbers` as its first argument."""
        return self._run(function, args, False, "trace")

    def shapes(self, function: Function, *args: Tree) -> Tree:
        return self._run(function, args, False, "eval_shape")
