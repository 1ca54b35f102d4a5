"""All that passes between a method and a driver: `solve`, `sweep`, or `update` called by hand.

A driver makes the state with `init` and then repeats, for each outer loop:

1. it evaluates the loss and gradient over all rows at the parameters, and has them `review`ed;
2. unless the run stops there, it calls `open`, which takes the snapshot and the first step;
3. it calls `step` with one minibatch after another, until `state.loop.ended`.
"""

import abc
import enum
import zlib
from typing import Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp

from optax_vr._core import trees
from optax_vr._core.types import Count, Flag, Tree, ValueFn
from optax_vr._methods.metric import Metric
from optax_vr._methods.sample import Sample
from optax_vr._proximal.operators import Proximal
from optax_vr._proximal.penalties import proximal_for

UNKNOWN_STEP_SIZE = -1.0  # a NaN here would trip `jax_debug_nans`


# What a driver gives


class Setup(NamedTuple):
    """What `solve` and `sweep` know before `init`. By hand, the user passes it as arguments."""

    epoch: int  # minibatches in a pass over the data
    key: jax.Array


class Point(NamedTuple):
    """Parameters with the loss and the gradient over all rows."""

    params: Tree
    value: Tree  # a scalar; or None by hand, if the user has only the gradient
    grad: Tree


class Phase(enum.Enum):
    """Which step a driver wants. It knows, so no branch is compiled into its inner loops."""

    FIRST = enum.auto()  # while `Method.in_first_phase`
    MAIN = enum.auto()


class Context(NamedTuple):
    """What an update knows besides the gradient."""

    value_fn: ValueFn  # the loss on this step's minibatch
    phase: Phase | None = None  # None by hand
    value: jax.Array | None = None  # `value_fn(params)`, if the caller has it
    penalty: Proximal | None = None
    snapshot_grad: Tree = None  # the gradient of `value_fn` at the snapshot, if the caller has it
    centred: bool = False  # `value_fn` is tilted so that this gradient is zero
    metric: Metric | None = None  # from a driver that knows the model
    sample: Sample | None = None  # from a driver, if the method wants one and the loss allows
    full_value_fn: ValueFn | None = None  # by hand, if the user gives it
    plainly: bool = False  # the driver knows that the method has not surveyed and will not now

    def gradient_change(self, grads: Tree, snapshot: Tree) -> tuple[Tree, int]:
        """grad f_B(x) - grad f_B(snapshot), and the minibatch evaluations behind it."""
        if self.centred:
            return trees.widen(grads), 1
        if self.snapshot_grad is not None:
            return trees.sub(grads, self.snapshot_grad), 2
        return trees.sub(grads, jax.grad(self.value_fn)(snapshot)), 2


# What a driver reads


class Verdict(NamedTuple):
    """What a method makes of a point that is offered as its next snapshot."""

    value: jax.Array  # the loss, any penalty included
    residual: jax.Array  # the norm of the gradient, or of the gradient mapping
    accepted: jax.Array  # False: the method goes back to its last snapshot
    stalled: jax.Array  # the method can make no further progress
    nonfinite: jax.Array  # and what stops it is a NaN or an infinity, not rounding
    finished: jax.Array  # the method's own schedule has run out


def accepting(value: jax.Array, residual: jax.Array) -> Verdict:
    return Verdict(value, residual, jnp.array(True), *(jnp.array(False) for _ in range(3)))


class Review(NamedTuple):
    verdict: Verdict
    notes: Tree = ()  # whatever else `review` worked out that `open` will need


class Loop(NamedTuple):
    """Where a method stands in its loops."""

    step: jax.Array  # updates made in this inner loop
    length: jax.Array  # the inner loop ends when `step` reaches this
    outer: jax.Array  # snapshots taken
    epoch: jax.Array  # `inner_steps` at `init`
    step_size: jax.Array
    evaluations: jax.Array  # of minibatch losses and gradients, in this inner loop
    uses_snapshots: jax.Array  # False while the method takes plain stochastic steps
    probing: jax.Array  # the parameters sit at a probe; the next update brings them back
    verdict: Verdict  # on the point offered last
    method: jax.Array  # a hash of the method's name, to tell checkpoints apart

    @property
    def ended(self) -> jax.Array:
        return self.step >= self.length

    def advance(self, evaluations: Count) -> "Loop":
        return self._replace(step=self.step + 1, evaluations=self.evaluations + evaluations)

    def restart(self, length: Count) -> "Loop":
        zero = jnp.zeros((), jnp.int32)
        return self._replace(step=zero, evaluations=zero, length=jnp.asarray(length, jnp.int32))


def new_loop(name: str, params: Tree, epoch: Count, *, uses_snapshots: Flag = True) -> Loop:
    real = lambda x: jnp.array(x, trees.scalar_dtype(params))
    whole = lambda x: jnp.array(x, jnp.int32)
    return Loop(
        step=whole(0),
        length=whole(0),
        outer=whole(0),
        epoch=whole(epoch),
        step_size=real(UNKNOWN_STEP_SIZE),
        evaluations=whole(0),
        uses_snapshots=jnp.array(uses_snapshots),
        probing=jnp.array(False),
        verdict=accepting(real(0), real(0)),
        method=whole(zlib.crc32(name.encode()) >> 1),
    )


class MethodState(Protocol):
    """A NamedTuple of arrays, one of whose fields is `loop`."""

    @property
    def loop(self) -> Loop: ...


def method_states(state: Tree) -> list[Tree]:
    """The states of this package's methods within that of a chain or wrapper."""
    holds = lambda x: isinstance(x, tuple) and any(isinstance(field, Loop) for field in x)
    return list(filter(holds, jax.tree.leaves(state, is_leaf=holds)))


def method_state(state: Tree) -> Tree:
    (found,) = method_states(state)
    return found


# What a driver calls

State = TypeVar("State", bound=MethodState)


class Method(abc.ABC, Generic[State]):
    """An algorithm, as a frozen dataclass.

    Its float and array fields are arguments of the compiled program, so they may be traced. Wrap a
    user's function in `UserFunction`. Any other field is compared by value, and compiled in.
    """

    @property
    def constraint(self) -> Proximal | None:
        """The set that the method keeps the parameters in."""
        return None

    @property
    def probes(self) -> bool:
        """Whether `open` may set `loop.probing` and ask for another full gradient at once."""
        return False

    @property
    def slow_to_compile(self) -> bool:
        """Whether it has so many kernels that a quicker compiler is worth a slower tiny step."""
        return False

    def wants_sample(self, size: int, penalty: Proximal | None) -> bool:
        """Whether it measures on rows of its own choosing, and counts those evaluations."""
        return False

    @abc.abstractmethod
    def init(self, params: Tree, setup: Setup | None) -> State: ...

    def review(self, state: State, point: Point, penalty: Proximal | None) -> Review:
        """Judges a point and changes nothing. By default every point is accepted."""
        known = 0 if point.value is None else point.value
        value, grad = jnp.asarray(known, trees.scalar_dtype(point.params)), point.grad
        if (prox := proximal_for(self.constraint, penalty)) is not None:
            value, grad = value + prox.value(point.params), prox.residual(point.params, grad)
        return Review(accepting(value, trees.norm(grad)))

    @abc.abstractmethod
    def open(self, state: State, point: Point, notes: Tree, context: Context) -> tuple[Tree, State]:
        """Starts an inner loop. `state.loop.verdict` and `notes` are the review of `point`.

        Returns the move from `point.params`, and the state with its loop restarted.
        """

    @abc.abstractmethod
    def step(self, state: State, params: Tree, grads: Tree, context: Context) -> tuple[Tree, State]:
        """Returns the move, and the state with its loop advanced."""

    def only_opens(self, state: State, context: Context) -> bool:
        """Whether `open` always ends its loop, so that a driver need not compile `step`."""
        return False

    def surveys_at(self, state: State, point: Point, notes: Tree, context: Context) -> Flag:
        """Whether `open`, given the same, would make a first survey of the sample.

        Until then a driver may set `Context.plainly`, and the method leave that code out.
        """
        return False

    def has_surveyed(self, state: State) -> Flag:
        return False

    def metric(self, state: State) -> tuple[Metric, Flag] | None:
        """For a driver's own linear systems: a metric, and whether it is from a survey."""
        return None

    def anchor(self, state: State) -> Point | None:
        """The point that estimates are corrected against, with its full gradient, if there is one.

        A driver may take `value_fn`'s gradient there for the method. If the method turns a point
        down, this is the answer of the run.
        """
        return None

    def in_first_phase(self, state: State) -> jax.Array | None:
        """For a method that switches, at the end of a loop, from one kind of step to another."""
        return None
