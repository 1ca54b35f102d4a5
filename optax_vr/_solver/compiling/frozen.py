"""A function as it is now, for a derivative rule that JAX may run after the caller has returned."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax

from optax_vr._solver.compiling import fingerprints
from optax_vr._solver.compiling.staging import Trace
from optax_vr._src.utils import arrays
from optax_vr._src.utils.types import Array, Tree


class _Code:
    """Equal for functions that differ only in their numbers."""

    def __init__(self, trace: Trace) -> None:
        self.jaxpr, self.structure = trace.opened(), jax.tree.structure(trace.shapes)

    @functools.cached_property
    def _key(self) -> Hashable:
        return fingerprints.of_jaxpr(self.jaxpr), self.structure

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Code) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Frozen:
    """A pytree of all the numbers that the function reads, traced or not."""

    numbers: list[Array]
    code: _Code = dataclasses.field(metadata={"static": True})

    def __call__(self, *args: Array) -> Tree:
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, (), *self.numbers, *args)
        return jax.tree.unflatten(self.code.structure, outputs)


def freeze(function: Callable[..., Tree], *examples: jax.ShapeDtypeStruct) -> Frozen:
    with arrays.full_precision():
        trace = Trace(function, examples)
    return Frozen(trace.constants, _Code(trace))
