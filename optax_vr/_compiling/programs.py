"""The cache of compiled programs."""

import contextlib
import contextvars
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np
from jax.stages import Lowered, Wrapped

from optax_vr._compiling import options, skeletons
from optax_vr._compiling.staging import Unmatched
from optax_vr._core import checks, precision
from optax_vr._core.types import Tree

Function = Callable[..., Tree]  # of the job, a carry and other arguments

_CACHED_PROGRAMS = 24  # bounds the memory held for losses that are never seen again

# That of the call under way. An equal one from an earlier call may hold a function since changed.
_SKELETON: contextvars.ContextVar[skeletons.Skeleton] = contextvars.ContextVar("skeleton")


@contextlib.contextmanager
def _tracing(job: skeletons.Split) -> Iterator[None]:
    token = _SKELETON.set(job.skeleton)
    try:
        with precision.full():
            yield
    finally:
        _SKELETON.reset(token)


def stages() -> bool:
    """Whether a call here would compile a program of its own."""
    return checks.at_top_level() and not jax.config.jax_disable_jit  # type: ignore[attr-defined]


@dataclasses.dataclass
class Experience:
    """Of earlier calls with the same shapes. It changes how soon a result comes, not the result."""

    prepared: bool = False
    loops: int = 1  # that the host may run before it next looks


class _Entry:
    def __init__(self, quickly: bool) -> None:
        def optax_vr(function: Function, numbers: list[Tree], carry: Tree, *args: Tree) -> Tree:
            return function(_SKELETON.get().join(numbers), carry, *args)

        self._jit = functools.partial(jax.jit, optax_vr, static_argnums=0)
        self._donating = self._jit(donate_argnums=2)
        self._keeping = self._jit()  # for a traced carry, whose shape `vmap` may change
        self._chosen: dict[Function, Wrapped] = {}
        self._quickly = quickly
        self.lifts_constants = True
        self.experiences: dict[Hashable, Experience] = {}

    def _jitted(self, function: Function, *args: Tree) -> Wrapped:
        if not stages():
            return self._keeping if checks.is_traced(args) else self._donating
        if not (self._quickly and (quick := options.quick())):
            return self._donating
        if function not in self._chosen:
            suits = options.suit(self._donating.trace(function, *args).jaxpr.jaxpr)
            self._chosen[function] = self._jit(
                donate_argnums=2, compiler_options=quick if suits else None
            )
        return self._chosen[function]

    def call(self, function: Function, job: skeletons.Split, *args: Tree) -> Tree:
        with _tracing(job):
            return self._jitted(function, job.numbers, *args)(function, job.numbers, *args)

    def lower(self, function: Function, job: skeletons.Split, *args: Tree) -> Lowered:
        with _tracing(job):
            return self._jitted(function, job.numbers, *args).lower(function, job.numbers, *args)


@functools.lru_cache(maxsize=_CACHED_PROGRAMS)
def _entry(key: Hashable, quickly: bool) -> _Entry:
    return _Entry(quickly)


class Program:
    """Calls `function(job, carry, *args)` compiled, sharing the code among jobs of one skeleton.

    The carry is donated. `quickly` allows options that shorten compiling. When warm they cost
    nothing on large minibatches, and up to a tenth on single rows.
    """

    def __init__(self, job: object, quickly: bool = True) -> None:
        self._job, self._split, self._quickly = job, skeletons.split(job), quickly
        self._entry = _entry(self._split.skeleton.key, quickly)
        self._compiling: dict[Function, threading.Thread] = {}

    @property
    def traced(self) -> bool:
        return checks.is_traced(self._split.numbers)

    @functools.cached_property
    def _pinned(self) -> skeletons.Split:
        return skeletons.split(self._job, pinned=True)

    def _use(self, action: Callable[..., Tree], function: Function, *args: Tree) -> Tree:
        if self._entry.lifts_constants:
            try:
                return action(self._entry, function, self._split, *args)
            except Unmatched:
                self._entry.lifts_constants = False
        entry = _entry(self._pinned.skeleton.key, self._quickly)
        return action(entry, function, self._pinned, *args)

    def __call__(self, function: Function, *args: Tree) -> Tree:
        if thread := self._compiling.pop(function, None):
            thread.join()
        return self._use(_Entry.call, function, *args)

    def experience(self, *args: Tree) -> Experience:
        leaves = jax.tree.leaves((self._split.numbers, args))
        shapes = tuple((np.shape(x), getattr(x, "dtype", None)) for x in leaves)
        return self._entry.experiences.setdefault(shapes, Experience())

    def can_prepare(self, *args: Tree) -> bool:
        """Whether shapes say all about the arguments: no array is tied to a device."""
        leaves = jax.tree.leaves((self._split.numbers, args))
        free = stages() and jax.sharding.get_abstract_mesh().empty
        return free and not any(getattr(x, "committed", False) for x in leaves)

    @property
    def numbers(self) -> list[Tree]:
        """The first argument of what `lower` has made."""
        return (self._split if self._entry.lifts_constants else self._pinned).numbers

    def lower(self, function: Function, *args: Tree) -> Lowered:
        return self._use(_Entry.lower, function, *args)

    def prepare(self, function: Function, *args: Tree) -> Tree:
        """Compiles on another thread while this one traces on. Takes and returns shapes."""
        lowered = self.lower(function, *args)

        def compile_() -> None:
            with contextlib.suppress(Exception):  # the call will meet it again, and raise it
                lowered.compile()

        self._compiling[function] = threading.Thread(target=compile_)
        self._compiling[function].start()
        return lowered.out_info

    def wait(self) -> None:
        """Until all that was prepared is compiled, needed or not."""
        while self._compiling:
            self._compiling.popitem()[1].join()
