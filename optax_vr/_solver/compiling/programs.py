"""The cache of compiled programs."""

import contextvars
import functools
from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.stages import Traced, Wrapped

from optax_vr._solver.compiling import options, overlap, splitting
from optax_vr._solver.compiling.options import Effort
from optax_vr._solver.compiling.staging import Unmatched
from optax_vr._src.utils import arrays, checks, devices
from optax_vr._src.utils.types import Tree

Function = Callable[..., Tree]  # of the owner and other arguments

_CACHED_OWNERS = 24  # bounds the memory held for losses that are never seen again

# A cached program is traced again for new shapes. It must then be built from the structure of the
# call under way, because the structure that it was cached with may hold a function since changed.
_STRUCTURE: contextvars.ContextVar[splitting.Structure] = contextvars.ContextVar("structure")


def stages() -> bool:
    """Whether a call here would compile a program of its own."""
    return checks.at_top_level() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


class _Entry:
    """The programs of all owners that differ only in their numbers."""

    def __init__(self, key: Hashable) -> None:
        self.lifts_constants = True
        self._jitted: dict[Hashable, Wrapped] = {}

    def jitted(self, function: Function, donate: bool, effort: Effort, *args: Tree) -> Wrapped:
        key = (function, donate, effort, devices.on_cpu())
        if key not in self._jitted:

            def optax_vr(numbers: list[Tree], *args: Tree) -> Tree:
                with arrays.full_precision():
                    return function(_STRUCTURE.get().join(numbers), *args)

            jit = functools.partial(jax.jit, optax_vr, donate_argnums=(1,) * donate)
            chosen = None
            if effort is not Effort.FULL:
                chosen = options.for_effort(effort, checks.jaxpr_of(jit().trace(*args).jaxpr))
            self._jitted[key] = jit(compiler_options=chosen)
        return self._jitted[key]


_entry = functools.lru_cache(maxsize=_CACHED_OWNERS)(_Entry)


class Program:
    """Calls `function(owner, *args)` compiled. Each function is compiled at its first call."""

    def __init__(self, owner: object, effort: Effort = Effort.FULL) -> None:
        self._owner, self._effort = owner, effort
        self._use(splitting.split(owner))
        if not self._entry.lifts_constants:
            self._use(splitting.split(owner, pinned=True))

    def _use(self, split: splitting.Split) -> None:
        self._structure, self._entry = split.structure, _entry(split.structure.key)
        # A large array that stayed in NumPy would be copied at every call.
        place = lambda x: jax.device_put(x) if isinstance(x, np.ndarray) and x.size > 2**9 else x
        self.numbers = list(map(place, split.numbers)) if stages() else split.numbers

    def _run(
        self,
        how: str,
        function: Function,
        args: Tree,
        donate: bool = False,
        effort: Effort | None = None,
    ) -> Tree:
        token, alone = _STRUCTURE.set(self._structure), stages()
        effort = (effort or self._effort) if alone else Effort.FULL
        try:
            given = (self.numbers, *args)
            jitted = self._entry.jitted(function, donate and alone, effort, *given)
            return getattr(jitted, how)(*given)
        except Unmatched:
            self._entry.lifts_constants = False
            self._use(splitting.split(self._owner, pinned=True))
        finally:
            _STRUCTURE.reset(token)
        return self._run(how, function, args, donate, effort)

    def __call__(
        self, function: Function, *args: Tree, donate: bool = False, effort: Effort | None = None
    ) -> Tree:
        """`donate` gives up the first of `args`, and `effort` replaces the program's own."""
        return self._run("__call__", function, args, donate, effort)

    def trace(self, function: Function, *args: Tree) -> Traced:
        """What this makes takes `numbers` as its first argument."""
        return self._run("trace", function, args)

    @property
    def may_overlap(self) -> bool:
        """Whether several threads may run it at once. A callback may not expect that."""
        jaxprs = self._structure.jaxprs
        unsafe = any(overlap.calls_lapack(x) or overlap.calls_python(x) for x in jaxprs)
        return devices.on_cpu() and stages() and not unsafe

    def shapes(self, function: Function, *args: Tree) -> Tree:
        return self._run("eval_shape", function, args)
