"""Tells optimizers apart whose states look alike, by the operations in their updates."""

import collections
import dataclasses
import warnings
from collections.abc import Iterator, Sequence

import jax
import optax
from jax.extend import core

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
class Recipe:
    """Step sizes and schedules are no part of it: a resumed run may change them."""

    operations: tuple[str, ...] = ()
    versions: str = f"jax {jax.__version__}, optax {optax.__version__}"

    def misfit(self, saved: "Recipe | None") -> str | None:
        if saved is None or saved.operations == self.operations:
            return None
        only = lambda a, b: ", ".join(x for x in a.operations if x not in b.operations) or "nothing"
        reason = (
            f"it was made by another optimizer (whose update has {only(saved, self)} "
            f"where this one's has {only(self, saved)})"
        )
        if saved.versions == self.versions:
            return reason
        warnings.warn(f"resuming although {reason}: it was under {saved.versions}", stacklevel=5)
        return None


def _names(equation: core.JaxprEqn) -> Iterator[str]:
    nested = list(core.jaxprs_in_params(equation.params))
    for jaxpr in nested:
        for inner in jaxpr.eqns:
            yield from _names(inner)
    if not nested and equation.primitive.name not in _NO_ARITHMETIC:
        yield equation.primitive.name


def recipe_of(update: core.Jaxpr, gradients: Sequence[core.Var]) -> Recipe:
    """Counts the operations that depend on those inputs. A schedule's depend only on its count."""
    reached, counts = set(gradients), collections.Counter[str]()
    for equation in update.eqns:
        if any(isinstance(v, core.Var) and v in reached for v in equation.invars):
            reached.update(equation.outvars)
            counts.update(_names(equation))
    return Recipe(tuple(f"{count} {name}" for name, count in sorted(counts.items())))
