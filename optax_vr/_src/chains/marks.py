"""Marks, in the trace of a chain, the updates that enter one of our methods and that leave it.

The marks are names, which compile to nothing.
"""

from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn

from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Updates

SCOPE = "optax_vr"  # All that a method does lies in a `jax.named_scope` of this name.
ENTERING, LEAVING = f"{SCOPE}: entering", f"{SCOPE}: leaving"


def _marked(mark: str, updates: Updates) -> Updates:
    if checks.at_top_level():
        return updates
    return trees.numbered(lambda i, x: checkpoint_name(x, f"{mark} {i}"), updates)


def entering(updates: Updates) -> Updates:
    return _marked(ENTERING, updates)


def leaving(updates: Updates) -> Updates:
    return _marked(LEAVING, updates)


def read(equation: JaxprEqn) -> tuple[str, int] | None:
    """The mark and the number of its leaf."""
    name = equation.params["name"] if equation.primitive.name == "name" else ""
    mark, _, leaf = name.rpartition(" ")
    return (mark, int(leaf)) if mark in (ENTERING, LEAVING) else None


def is_inside(equation: JaxprEqn) -> bool:
    """Whether the operation is part of one of our methods."""
    return SCOPE in str(equation.source_info.name_stack)
