"""The names under which a run's arrays are stored. They belong to the format, not to the code.

A name has a `/word` for each field of this package, and JAX's own spelling for the rest of the
path, which is the user's or Optax's: `/state[0]/snapshot['w']`. A field may be renamed freely, here
and in its class. A word may not be changed; and a method whose arrays change needs a new layout.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from optax_vr._solver.curvature.hessians import Damping
from optax_vr._solver.curvature.preconditioner import Kronecker, Preconditioner, Regression
from optax_vr._solver.default.acceptance import Record
from optax_vr._solver.default.pairs import Pairs
from optax_vr._solver.default.spending import Progress, Spent
from optax_vr._solver.default.state import QuasiNewtonState
from optax_vr._solver.default.svrg.momentum import Descent, Limits
from optax_vr._solver.default.svrg.preconditioned_svrg import PreconditionedState
from optax_vr._solver.job.signatures import Signature
from optax_vr._src.adasvrg import AdaSVRGState
from optax_vr._src.armijo_adagrad import AdaGradState
from optax_vr._src.chains.driven import EpochsState
from optax_vr._src.hybrid import HybridState
from optax_vr._src.mars import ExactMarsState, MarsState
from optax_vr._src.multistage import Means
from optax_vr._src.parts.accumulators import FullState
from optax_vr._src.parts.heuristic import HeuristicState
from optax_vr._src.parts.loops import Loop, method_state
from optax_vr._src.parts.ratio_test import RatioState
from optax_vr._src.protocol import Cost
from optax_vr._src.runner.backend import Verdict
from optax_vr._src.runner.carry import Carry
from optax_vr._src.saga import SagaState
from optax_vr._src.svrg import AlphaSVRGState, SVRGState
from optax_vr._src.utils.control import UnmaskedBuffer
from optax_vr._src.utils.types import Array, Tree

FORMAT_VERSION = 4

# Raise a method's number when its state changes. Older runs then restart from their answer.
LAYOUTS: dict[type, int] = {QuasiNewtonState: 4, PreconditionedState: 3}  # It is 1 for all others.

# These are each class's fields, as `field`, or as `field:word` where the stored word is another.
_FIELDS = {
    Carry: "params:candidate state mean sizes key loops_opened outer:outer_loops "
    "passes max_norm scale:first_scale tol rtol status answer loss grad_norm history best "
    "signature",
    Loop: "step length outer:snapshots epoch step_size uses_snapshots probing cost about",
    Cost: "batch full",
    Verdict: "loss:value residual accepted stalled nonfinite finished",
    EpochsState: "loop inner",
    SVRGState: "loop snapshot full_grad key:termination",
    AlphaSVRGState: "loop snapshot full_grad updates:step_size_rule",
    AdaSVRGState: "loop snapshot full_grad accumulator heuristic:step_size_rule termination "
    "mean:snapshot_rule",
    SagaState: "steps table mean last_block last_grad about",
    MarsState: "started last_grad",
    ExactMarsState: "started last_params cost",
    FullState: "matrix",
    HeuristicState: "smoothness key blocked first_loss",
    RatioState: "ratio latest:trace earlier:earlier_traces",
    UnmaskedBuffer: "entries",
    Means: "iterates:inner snapshots:mean",
    AdaGradState: "loop accumulator",
    HybridState: "loop adagrad_steps test adagrad adasvrg",
    QuasiNewtonState: "loop snapshot full_grad record base gained progress step_sizes "
    "preconditioner damping structured spent settled key passes verdict",
    Progress: "x loss slope pairs scale level first_level fall waited remaining",
    Spent: "hessians sketches inner_loops looping fall slow_loops",
    PreconditionedState: "loop snapshot full_grad record pairs step_sizes preconditioner damping "
    "measurements waited key passes levels seen limits direction descent weights scale rest target "
    "verdict",
    Record: "loss:value magnitude eps gain least_residual idle nonfinite slow retreating retreated",
    Pairs: "s y inverse newest",
    Preconditioner: "diagonal basis places regression matrices",
    Regression: "places weights loadings",
    Kronecker: "places left right moment",
    Damping: "units floor",
    Limits: "trust smoothness floor",
    Descent: "ahead position mean work gain noise",
}
WORDS = {
    kind: {item.partition(":")[0]: "/" + item.rpartition(":")[2] for item in fields.split()}
    for kind, fields in _FIELDS.items()
}

Name = tuple[str, ...]  # the steps of a path, to be joined


class Saved(NamedTuple):
    arrays: dict[str, Array]
    signature: Signature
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
    return Saved(arrays, cast(Signature, carry.signature), FORMAT_VERSION, layout)
