"""Runs a jaxpr in NumPy. On a few thousand rows that is about as fast as XLA, and compiles nothing.

Calls are inlined, constants folded, and repeated or unused operations left out. Anything without a
rule, such as a loop or a callback, raises `Unsupported`.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jax.extend import core

from optax_vr._compiling import fingerprints
from optax_vr._compiling.numpy_rules import Operation, Unsupported, operations

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint"}


class _Step(NamedTuple):
    """Values are known by their numbers."""

    operation: Operation
    operands: tuple[int, ...]
    result: int
    last_used: list[int]


class Interpreted:
    def __init__(self, closed: core.ClosedJaxpr) -> None:
        self._avals = cast(list[jax.core.ShapedArray], list(closed.in_avals))
        self._values: list[np.ndarray | None] = [None] * len(self._avals)
        self._inputs, self._checked = len(self._avals), False
        self._steps: list[_Step] = []
        self._known: dict[Hashable, list[int]] = {}
        self._results = self._inlined(closed, range(self._inputs))
        needed, kept = set(self._results), []
        for step in reversed(self._steps):
            if step.result in needed:
                step.last_used.extend(set(step.operands) - needed)
                needed.update(step.operands)
                kept.append(step)
        self._steps = kept[::-1]
        self._values = [x if i in needed else None for i, x in enumerate(self._values)]

    def _new(self, aval: object, value: object = None) -> int:
        aval = cast(jax.core.ShapedArray, aval)
        if not isinstance(getattr(aval, "dtype", None), np.dtype):
            raise Unsupported
        self._avals.append(aval)
        self._values.append(None if value is None else np.asarray(value, aval.dtype))
        return len(self._values) - 1

    def _inlined(self, closed: core.ClosedJaxpr | core.Jaxpr, inputs: Sequence[int]) -> list[int]:
        jaxpr = closed.jaxpr if isinstance(closed, core.ClosedJaxpr) else closed
        if jaxpr.effects:
            raise Unsupported
        numbers = dict(zip(jaxpr.invars, inputs))
        for v, value in zip(jaxpr.constvars, getattr(closed, "consts", ())):
            numbers[v] = self._new(v.aval, value)

        def number(atom: core.Var | core.Literal) -> int:
            if isinstance(atom, core.Var):
                return numbers[atom]
            if (key := (atom.aval, np.asarray(atom.val).tobytes())) not in self._known:
                self._known[key] = [self._new(atom.aval, atom.val)]
            return self._known[key][0]

        for eqn in jaxpr.eqns:
            operands = tuple(map(number, eqn.invars))
            if eqn.primitive.name in _CALLS:
                found = self._inlined(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], operands)
            else:
                found = self._applied(eqn, operands)
            numbers.update(zip(eqn.outvars, found))
        return list(map(number, jaxpr.outvars))

    def _applied(self, eqn: core.JaxprEqn, operands: tuple[int, ...]) -> list[int]:
        key = (eqn.primitive, operands, *map(fingerprints.of_value, eqn.params.values()))
        if key not in self._known:
            given, self._known[key] = [self._values[i] for i in operands], []
            for operation, v in zip(operations(eqn), eqn.outvars):
                constant = all(x is not None for x in given)
                result = self._new(v.aval, operation(*given) if constant else None)
                self._known[key].append(result)
                if not constant:
                    self._steps.append(_Step(operation, operands, result, []))
        return self._known[key]

    def __call__(self, *args: object) -> list[np.ndarray]:
        """The first call compares every value's shape and dtype with JAX's."""
        values, checked = self._values.copy(), self._checked
        values[: self._inputs] = [np.asarray(x, aval.dtype) for x, aval in zip(args, self._avals)]
        for operation, operands, result, last_used in self._steps:
            values[result] = value = operation(*[values[i] for i in operands])
            if not checked:
                aval = self._avals[result]
                if (value.shape, value.dtype) != (aval.shape, aval.dtype):
                    raise Unsupported
            for i in last_used:
                values[i] = None
        self._checked = True
        return [np.asarray(values[i]) for i in self._results]
