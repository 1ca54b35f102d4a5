"""The names under which a run's arrays are stored. They belong to the format, not to the code.

A name has a `/word` for each field of this package, and JAX's own spelling for the rest of the
path, which is the user's or Optax's: `/state[0]/snapshot['w']`. A field may be renamed freely, here
and in its class. A word may not be changed; and a method whose arrays change needs a new layout.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_vr._core.control import UnmaskedBuffer
from optax_vr._core.types import Array, Tree
from optax_vr._job.carry import Carry
from optax_vr._job.plain import PlainState
from optax_vr._job.recipes import Recipe
from optax_vr._methods.default.acceptance import Record
from optax_vr._methods.default.momentum import Descent
from optax_vr._methods.default.preconditioners import Scales
from optax_vr._methods.default.secants import Secants
from optax_vr._methods.default.state import AutoState
from optax_vr._methods.default.surveys.low_rank import LowRank
from optax_vr._methods.default.surveys.matrix import Matrix
from optax_vr._methods.default.surveys.pace import Pace
from optax_vr._methods.method import Loop, Verdict, method_state
from optax_vr._methods.paper.adagrad import AdaGradState
from optax_vr._methods.paper.hybrid import HybridState
from optax_vr._methods.paper.parts.accumulators import FullState
from optax_vr._methods.paper.parts.composition import SVRGState
from optax_vr._methods.paper.parts.snapshots import StagesState
from optax_vr._methods.paper.parts.step_sizes import HeuristicState
from optax_vr._methods.paper.parts.termination import RatioState

FORMAT_VERSION = 2

# Raise a method's number when its state changes. Older runs then restart from their snapshot.
LAYOUTS: dict[type, int] = {AutoState: 2, SVRGState: 1, HybridState: 1, AdaGradState: 1}
# Unless a layout only added these words: then they get their first values, and the run goes on.
ADDED: dict[tuple[type, int], set[str]] = {(AutoState, 2): {"/pace", "/surveyed", "/gain"}}

# Each class's fields, as `field` or as `field:word` where the stored word is another.
_FIELDS = {
    Carry: "params:candidate state cache mean sizes key loops_opened outer:outer_loops "
    "passes max_norm scale:first_scale tol rtol status answer loss grad_norm history recipe",
    Loop: "step length outer:snapshots epoch step_size evaluations uses_snapshots probing verdict "
    "method",
    Verdict: "value residual accepted stalled nonfinite finished",
    PlainState: "loop inner",
    SVRGState: "loop snapshot full_grad accumulator step_size_rule termination snapshot_rule",
    FullState: "matrix",
    HeuristicState: "smoothness key blocked",
    RatioState: "ratio trace earlier:earlier_traces",
    UnmaskedBuffer: "entries",
    StagesState: "inner mean",
    AdaGradState: "loop accumulator",
    HybridState: "loop adagrad_steps test adagrad adasvrg",
    AutoState: "loop snapshot full_grad record pace pairs scales surveyed descent rest target "
    "trust stretch",
    Record: "value magnitude gain least_residual idle nonfinite",
    Pace: "key surveys waited retreating retreated",
    Matrix: "basis units floor damping ranked",
    LowRank: "diagonal less",
    Secants: "s y newest held weights",
    Scales: "levels seen diagonal smoothness floor direction",
    Descent: "ahead position mean work gain noise",
}
WORDS = {
    kind: {item.partition(":")[0]: "/" + item.rpartition(":")[2] for item in fields.split()}
    for kind, fields in _FIELDS.items()
}

Name = tuple[str, ...]  # the steps of a path, to be joined


class Saved(NamedTuple):
    arrays: dict[str, Array]
    recipe: Recipe | None
    version: int
    layout: int  # of the method's state


def is_key(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def walk(tree: Tree, name: Name = ()) -> Iterator[tuple[Name, Tree]]:
    """The leaves in JAX's order, and before them each node that is this package's."""
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda x: type(x) in WORDS):
        place = (*name, *map(str, path))
        yield place, node
        for field in node._fields if type(node) in WORDS else ():
            yield from walk(getattr(node, field), (*place, WORDS[type(node)][field]))


def leaves(carry: Carry) -> dict[Name, Array]:
    found = ((name, x) for name, x in walk(carry) if type(x) not in WORDS)
    return {name: jax.random.key_data(x) if is_key(x) else x for name, x in found}


def saved_run(carry: Carry) -> Saved:
    arrays = {"".join(name): x for name, x in leaves(carry).items()}
    layout = LAYOUTS.get(type(method_state(carry.state)), 1)
    return Saved(arrays, carry.recipe, FORMAT_VERSION, layout)
