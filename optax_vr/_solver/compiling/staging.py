"""Lets one compiled program serve every function that differs from another only in its numbers.

A user's function may read anything, so neither its identity nor its closure says what it computes
now. It is traced at every call, on a few example shapes. The jaxprs identify the program, and their
arrays and floats become its arguments. While a program is being traced, the function runs as it is,
on the shapes that the program needs, and the arguments then take the place of its constants.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import cast

import jax
import numpy as np
from jax.extend import core

from optax_vr._solver.compiling import explicit_meshes, fingerprints
from optax_vr._src.utils import checks, devices
from optax_vr._src.utils.types import Array, Tree

_REMEMBERED = 8  # functions whose other examples are known
_COMPARED = 2**12  # entries of constants that are quicker to compare than to trace again


class Unmatched(Exception):
    """On a shape that was no example, a function has other constants than on the examples."""


def _equal(a: Array, b: Array) -> bool:
    return a is b or fingerprints.of_value(a) == fingerprints.of_value(b)


def _literals(jaxpr: core.Jaxpr) -> list[core.Literal]:
    """The floats written into a jaxpr. Exponents stay there, for the compiler to simplify."""
    operands = (eqn.invars[: 1 if eqn.primitive.name == "pow" else None] for eqn in jaxpr.eqns)
    atoms = [*(v for some in operands for v in some), *jaxpr.outvars]
    floating = lambda v: jax.dtypes.issubdtype(v.aval.dtype, np.floating)
    return [v for v in atoms if isinstance(v, core.Literal) and floating(v)]


def _value(literal: core.Literal) -> np.ndarray:
    return np.asarray(literal.val, cast(jax.core.ShapedArray, literal.aval).dtype)


def _unshared(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """Gives each use of a literal an object of its own, so that `id` tells the uses apart."""
    own = lambda atoms: [
        core.Literal(v.val, v.aval) if isinstance(v, core.Literal) else v for v in atoms
    ]
    eqns = [eqn.replace(invars=own(eqn.invars)) for eqn in jaxpr.eqns]
    return jaxpr.replace(eqns=eqns, outvars=own(jaxpr.outvars))


def _with_refs_read(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """With a copy of its own of each `Ref` that it closes over, whose value is then a constant."""

    def read(x: Tree) -> Tree:
        with contextlib.nullcontext() if checks.is_traced(x) else jax.core.eval_context():
            return x[...] if isinstance(x, jax.Ref) else x

    values = list(map(read, closed.consts))

    def run(*args: Array) -> list[Array]:
        own = (
            jax.new_ref(y) if isinstance(x, jax.Ref) else y for x, y in zip(closed.consts, values)
        )
        return jax.core.eval_jaxpr(checks.jaxpr_of(closed), list(own), *args)

    return jax.make_jaxpr(run)(*closed.in_avals)


class Trace:
    """One run of a function on abstract values."""

    def __init__(self, function: Callable[..., Tree], args: Tree) -> None:
        # A new lambda, or JAX would answer from a cache of its own.
        closed, self.shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        if any(isinstance(x, jax.Ref) for x in closed.consts):
            closed = _with_refs_read(closed)
        self.jaxpr, self.consts = _unshared(checks.jaxpr_of(closed)), list(closed.consts)
        self.literals = _literals(self.jaxpr)
        self.constants = [*self.consts, *map(_value, self.literals)]

    def key(self, lifted: Sequence[bool]) -> Hashable:
        kept = tuple(
            None if up else fingerprints.of_value(x) for x, up in zip(self.constants, lifted)
        )
        operations = fingerprints.of_jaxpr(self.jaxpr, set(map(id, self.literals)))
        return operations, kept, jax.tree.structure(self.shapes)

    def opened(self) -> core.Jaxpr:
        """With the constants as its first arguments."""
        names = {id(v): core.Var(v.aval) for v in self.literals}
        named = lambda atoms: [names.get(id(v), v) for v in atoms]
        return core.Jaxpr(
            [],
            [*self.jaxpr.constvars, *names.values(), *self.jaxpr.invars],
            named(self.jaxpr.outvars),
            [eqn.replace(invars=named(eqn.invars)) for eqn in self.jaxpr.eqns],
            self.jaxpr.effects,
            self.jaxpr.debug_info.with_unknown_names(),
        )

    def run(self, constants: Sequence[Array], args: Tree, *, replayed: bool) -> Tree:
        jaxpr, inputs = self.opened(), (*constants, *jax.tree.leaves(args))
        outputs = (
            explicit_meshes.replay(jaxpr, *inputs)
            if replayed
            else jax.core.eval_jaxpr(jaxpr, (), *inputs)
        )
        return jax.tree.unflatten(jax.tree.structure(self.shapes), outputs)


@dataclasses.dataclass(frozen=True, eq=False)
class Staged:
    """A function with the numbers that it closes over taken out as `values`."""

    function: Callable[..., Tree]
    key: Hashable
    jaxpr: core.Jaxpr  # on the first example
    shapes: Tree  # of its result there
    constants: list[Array]  # as traced
    lifted: list[bool]  # which of them are among `values`; the others depend on the shapes
    values: list[Array]

    def __call__(self, *args: Tree, **untraced: object) -> Tree:
        function = lambda *args: self.function(*args, **untraced)
        if not self.values:
            return function(*args)
        replayed = (
            not untraced
            and explicit_meshes.on_one_device()
            and explicit_meshes.any_explicit(self.constants)
        )
        with explicit_meshes.outside() if replayed else contextlib.nullcontext():
            trace = Trace(function, jax.tree.map(explicit_meshes.plain, args) if replayed else args)
        constants, values = list(trace.constants), iter(self.values)
        # Any other tracer came in through `untraced`, and belongs to the program.
        own = lambda x: not isinstance(x, jax.core.Tracer) or any(x is c for c in self.constants)
        places = [i for i, x in enumerate(constants) if own(x)]
        if len(places) != len(self.constants):
            raise Unmatched
        for i, expected, lifted in zip(places, self.constants, self.lifted):
            if lifted:
                if not _equal(constants[i], expected):
                    raise Unmatched
                constants[i] = next(values)
        return trace.run(constants, args, replayed=replayed)


def _argument(x: Array) -> Array:
    """An array that is whole on each device of its mesh goes by the host, to suit any mesh."""
    if not isinstance(x, jax.Array):
        return np.asarray(x)
    whole = not isinstance(x, jax.core.Tracer) and x.is_fully_replicated
    numbers = not jax.dtypes.issubdtype(x.dtype, jax.dtypes.extended)
    return (
        np.asarray(x)
        if whole and numbers and explicit_meshes.any_explicit([x])
        else devices.usable(x)
    )


def _staged(function: Callable[..., Tree], traces: Sequence[Trace]) -> Staged:
    first = traces[0].constants
    if all(len(trace.constants) == len(first) for trace in traces):
        columns = zip(*(trace.constants for trace in traces))
        lifted = [all(_equal(x, column[0]) for x in column[1:]) for column in columns]
    else:
        lifted = [False] * max(len(trace.constants) for trace in traces)
    values = [_argument(x) for x, up in zip(first, lifted) if up]
    key = tuple(trace.key(lifted) for trace in traces)
    return Staged(function, key, traces[0].jaxpr, traces[0].shapes, first, lifted, values)


@functools.lru_cache(maxsize=_REMEMBERED)
def _slot(key: Hashable) -> list[Staged]:
    return []


def stage(function: Callable[..., Tree], examples: Sequence[Tree], **untraced: object) -> Staged:
    """Traces `function(*example, **untraced)` for each example.

    The others are skipped if this very function did the same on the first example before.
    """
    trace = lambda args: Trace(lambda *args: function(*args, **untraced), args)
    first = trace(examples[0])
    small = sum(map(np.size, first.constants)) <= _COMPARED
    if len(examples) == 1 or not small or checks.is_traced(first.constants):
        return _staged(function, [first, *map(trace, examples[1:])])
    leaves, structure = jax.tree.flatten(examples[1:])
    shapes = structure, tuple((np.shape(x), x.dtype) for x in leaves)
    slot = _slot((fingerprints.Same(function), first.key([False] * len(first.constants)), shapes))
    if not slot:
        slot.append(_staged(function, [first, *map(trace, examples[1:])]))
    values = [_argument(x) for x, up in zip(first.constants, slot[0].lifted) if up]
    return dataclasses.replace(slot[0], constants=first.constants, values=values)
