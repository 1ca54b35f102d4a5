"""Tells optimizers apart whose states look alike: by name, and by the operations of a chain."""

import collections
import dataclasses
import warnings
from collections.abc import Iterator, Sequence

import jax
import optax
from jax.extend import core

from optax_vr._src.chains import marks

_NO_ARITHMETIC = (
    "convert_element_type",
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "copy",
    "reshard",
    "name",
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Signature:
    """Step sizes and schedules are no part of it, so a resumed run may change them."""

    method: str
    operations: tuple[str, ...] | None  # of the rest of the chain; None if they are not known
    versions: str = f"jax {jax.__version__}, optax {optax.__version__}"

    def other_operations(self, saved: "Signature") -> str | None:
        """Says how the two differ, if that is a reason not to resume."""
        ours, theirs = self.operations or (), saved.operations
        if theirs is None or theirs == ours:
            return None
        reason = (
            f"it was made by another optimizer (whose update has {_only(theirs, ours)} "
            f"where this one's has {_only(ours, theirs)})"
        )
        if saved.versions == self.versions:
            return reason
        warnings.warn(f"resuming although {reason}: it was under {saved.versions}", stacklevel=5)
        return None


def _only(these: Sequence[str], those: Sequence[str]) -> str:
    return ", ".join(x for x in these if x not in those) or "nothing"


def _names(equation: core.JaxprEqn) -> Iterator[str]:
    if marks.is_inside(equation):  # Our methods are known by name, and their code may change.
        return
    nested = list(core.jaxprs_in_params(equation.params))
    for jaxpr in nested:
        for inner in jaxpr.eqns:
            yield from _names(inner)
    if not nested and equation.primitive.name not in _NO_ARITHMETIC:
        yield equation.primitive.name


def operations(update: core.Jaxpr, gradients: Sequence[core.Var]) -> tuple[str, ...]:
    """Counts the operations that depend on those inputs. A schedule's depend only on its count."""
    reached, counts = set(gradients), collections.Counter[str]()
    for equation in update.eqns:
        if any(isinstance(v, core.Var) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
            counts.update(_names(equation))
    return tuple(f"{count} {name}" for name, count in sorted(counts.items()))
