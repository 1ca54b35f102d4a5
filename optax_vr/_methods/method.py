"""All that passes between a method and a driver: `solve`, `sweep`, or `update` called by hand.

A driver makes the state with `init` and then repeats, for each outer loop:

1. it evaluates the loss and gradient over all rows at the parameters, and has them `review`ed;
2. unless the run stops there, it calls `open`, which takes the snapshot and the first step;
3. it calls `step` with one minibatch after another, until `state.loop.ended`.
"""

import abc
import enum
import zlib
from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import trees
from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.control import UnmaskedBuffer
from optax_vr._src.utils.types import (
    Array,
    Count,
    Flag,
    Params,
    Point,
    Scalar,
    State,
    Tree,
    Updates,
    ValueFn,
)

UNKNOWN_STEP_SIZE = -1.0  # a NaN here would trip `jax_debug_nans`


# What a driver gives


class Setup(NamedTuple):
    """What `solve` and `sweep` know before `init`. By hand, the user passes it as arguments."""

    epoch: int  # minibatches in a pass over the data
    key: Array
    all_rows: bool = True  # whether `Context.kernels` will see all rows, or a sample of a stream
    eps: Scalar = 0.0  # of the loss's dtype
    sizes: Sizes | None = None
    held: bool = False  # whether all rows are in memory
    constrained: bool = False  # whether there is a penalty


class Phase(enum.Enum):
    """Which step a driver wants. It knows, so no branch is compiled into its inner loops."""

    FIRST = enum.auto()  # while `Method.in_first_phase`
    MAIN = enum.auto()


class Context(NamedTuple):
    """What an update knows besides the gradient."""

    value_fn: ValueFn  # the loss on this step's minibatch
    phase: Phase | None = None  # None by hand
    value: Array | None = None  # `value_fn(params)`, if the caller has it
    prox: Proximal | None = None  # the method's constraint together with any penalty
    snapshot_grad: Updates = None  # of `value_fn` at the snapshot, if the caller has it
    kernels: Kernels | None = None  # from a driver; by hand, if the user gives `full_value_fn`

    def gradient_change(self, grads: Updates, snapshot: Params) -> tuple[Updates, int]:
        """grad f_B(x) - grad f_B(snapshot), and the minibatch evaluations behind it."""
        if self.snapshot_grad is not None:
            return trees.sub(grads, self.snapshot_grad), 2
        return trees.sub(grads, jax.grad(self.value_fn)(snapshot)), 2


# What a driver reads


class Verdict(NamedTuple):
    """What a method makes of a point that is offered as its next snapshot.

    Optax finds `value`, `grad`, `trace` and `count` in a chain's state by their names, so no field
    of a state here has one of them.
    """

    loss: Array  # any penalty included
    residual: Array  # the norm of the gradient, or of the gradient mapping
    accepted: Array  # False: the method goes back to its last snapshot
    stalled: Array  # the method can make no further progress
    nonfinite: Array  # and what stops it is a NaN or an infinity, not rounding
    finished: Array  # the method's own schedule has run out

    @property
    def value(self) -> Array:
        return self.loss


def accepting(value: Array, residual: Array) -> Verdict:
    return Verdict(value, residual, *map(namespace(value).bool_, (True, False, False, False)))


class Review(NamedTuple):
    verdict: Verdict
    notes: Tree = ()  # whatever else `review` worked out that `open` will need
    settled: Count = np.int32(0)  # loops in a row after which the method saw nothing to gain


class Loop(NamedTuple):
    """Where a method stands in its loops."""

    step: Array  # updates made in this inner loop
    length: Array  # the inner loop ends when `step` reaches this
    outer: Array  # snapshots taken
    epoch: Array  # `inner_steps` at `init`; None until a driver gives it, if the user did not
    step_size: Array
    evaluations: Array  # of minibatch losses and gradients, in this inner loop
    uses_snapshots: Array  # False while the method takes plain stochastic steps
    probing: Array  # the parameters sit at a probe; the next update brings them back
    verdict: Verdict  # on the point offered last
    method: Array  # a hash of the method's name, to tell checkpoints apart

    @property
    def ended(self) -> Array:
        return self.step >= self.length

    def advance(self, evaluations: Count) -> "Loop":
        return self._replace(step=self.step + 1, evaluations=self.evaluations + evaluations)

    def restart(self, length: Count) -> "Loop":
        whole = lambda x: namespace(self.step, length).array(x, np.int32)[()]
        return self._replace(step=whole(0), evaluations=whole(0), length=whole(length))


def new_loop(name: str, params: Params, epoch: Count, *, uses_snapshots: Flag = True) -> Loop:
    xp = namespace(*jax.tree.leaves(params))
    real = lambda x: xp.array(x, trees.scalar_dtype(params))[()]
    whole = lambda x: xp.array(x, np.int32)[()]
    return Loop(
        step=whole(0),
        length=whole(0),
        outer=whole(0),
        epoch=whole(epoch),
        step_size=real(UNKNOWN_STEP_SIZE),
        evaluations=whole(0),
        uses_snapshots=xp.array(uses_snapshots)[()],
        probing=xp.bool_(False),
        verdict=accepting(real(0), real(0)),
        method=whole(zlib.crc32(name.encode()) >> 1),
    )


class MethodState(Protocol):
    """A NamedTuple of arrays, one of whose fields is `loop`."""

    @property
    def loop(self) -> Loop: ...


def _holds_loop(node: object) -> bool:
    return isinstance(node, tuple) and any(isinstance(field, Loop) for field in node)


def method_states(state: State) -> list[State]:
    """The states of this package's methods within that of a chain or wrapper."""
    if _holds_loop(state):
        return [state]
    return list(filter(_holds_loop, jax.tree.leaves(state, is_leaf=_holds_loop)))


def method_state(state: State) -> State:
    (found,) = method_states(state)
    return found


def with_method_state(state: State, own: State) -> State:
    return jax.tree.map(lambda x: own if _holds_loop(x) else x, state, is_leaf=_holds_loop)


# What a driver calls

Own = TypeVar("Own", bound=MethodState)


class Method(abc.ABC, Generic[Own]):
    """An algorithm, as a frozen dataclass.

    Its float and array fields are arguments of the compiled program, so they may be traced. Wrap a
    user's function in `UserFunction`. Any other field is compared by value, and compiled in.
    """

    name = "other"  # as `Result.method` gives it
    takes_steps = True  # False if `open` always ends its loop

    @property
    def constraint(self) -> Proximal | None:
        """The set that the method keeps the parameters in."""
        return None

    @property
    def probes(self) -> bool:
        """Whether `open` may set `loop.probing` and ask for another full gradient at once."""
        return False

    def check_penalty(self) -> None:
        """Raises if the method cannot take one."""

    @abc.abstractmethod
    def init(self, params: Params, setup: Setup | None) -> Own: ...

    def review(self, state: Own, point: Point, prox: Proximal | None) -> Review:
        """Judges a point and changes nothing. By default every point is accepted."""
        known = 0 if point.value is None else point.value
        value, grad = jnp.asarray(known, trees.scalar_dtype(point.params)), point.grad
        if prox is not None:
            value, grad = value + prox.value(point.params), prox.residual(point.params, grad)
        return Review(accepting(value, trees.norm(grad)))

    @abc.abstractmethod
    def open(self, state: Own, point: Point, notes: Tree, context: Context) -> tuple[Updates, Own]:
        """Starts an inner loop. `state.loop.verdict` and `notes` are the review of `point`.

        Returns the move from `point.params`, and the state with its loop restarted.
        """

    def step(
        self, state: Own, params: Params, grads: Updates, context: Context
    ) -> tuple[Updates, Own]:
        """Returns the move, and the state with its loop advanced."""
        raise NotImplementedError

    def loop_length(self, state: Own, context: Context) -> Array:
        """The length of the loop under way, if `state.loop.epoch` had been known when it opened."""
        return state.loop.epoch

    def chosen(self, state: Own) -> "Method":
        """The method that runs, if this one only chooses among others."""
        return self

    def passes(self, state: Own) -> Scalar:
        """What the last loop spent through `Context.kernels`."""
        return 0.0

    def anchor(self, state: Own) -> Point | None:
        """The point that estimates are corrected against, with its full gradient, if there is one.

        A driver may take `value_fn`'s gradient there for the method.
        """
        return None

    def in_first_phase(self, state: Own) -> Array | None:
        """For a method that switches, at the end of a loop, from one kind of step to another."""
        return None

    def unravelled(
        self, state: Own, shape: tuple[int, ...], unravel: Callable[[Array], Params]
    ) -> Own:
        """A state that was made for the parameters as one vector, as it would be for their tree."""
        buffer = lambda x: isinstance(x, UnmaskedBuffer)
        fits = lambda x: not buffer(x) and x.shape == shape and x.dtype.kind == "f"
        return jax.tree.map(lambda x: unravel(x) if fits(x) else x, state, is_leaf=buffer)
