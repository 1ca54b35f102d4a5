"""Marks, in the trace of a chain, the updates that enter one of our methods and that leave it.

They are names that compile to nothing. `_job/order.py` reads them.
"""

from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import JaxprEqn

from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Updates

ENTERING, LEAVING = "optax_vr: entering", "optax_vr: leaving"


def entering(updates: Updates) -> Updates:
    return trees.numbered(lambda i, x: checkpoint_name(x, f"{ENTERING} {i}"), updates)


def leaving(updates: Updates) -> Updates:
    return trees.numbered(lambda i, x: checkpoint_name(x, f"{LEAVING} {i}"), updates)


def read(equation: JaxprEqn) -> tuple[str, int] | None:
    """The mark and the number of its leaf."""
    name = equation.params["name"] if equation.primitive.name == "name" else ""
    mark, _, leaf = name.rpartition(" ")
    return (mark, int(leaf)) if mark in (ENTERING, LEAVING) else None
