"""Where a method stands in its inner and outer loops. Each of our methods keeps a `Loop`."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._src.protocol import About, Cost
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import trees
from optax_vr._src.utils.arrays import namespace
from optax_vr._src.utils.types import Array, Count, Flag, Params, Point, State

UNKNOWN_STEP_SIZE = -1.0  # A NaN here would trip `jax_debug_nans`.
LONGEST_LOOP = 2**30  # Steps are counted in 32 bits.


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AboutLoops(About):
    """What is known of a method's loops before it runs, so that no branch is compiled in vain."""

    projection: Proximal | None = None
    takes_snapshots: bool = True
    switches: bool = False  # whether it starts with plain steps, and takes snapshots only later
    probes: bool = False  # whether its first update only moves to a second point to evaluate
    fixed_length: bool = False  # whether every inner loop has `inner_steps` updates
    inner_steps: int | None = None  # None stands for an epoch.
    max_outer: int | None = None  # the outer loop with which its own schedule ends
    offer: object = None  # anything more that it lets a particular solver do


class Loop(NamedTuple):
    """Optax finds `value`, `grad`, `trace` and `count` by name, so no field of ours has those."""

    step: Array  # the updates made in this inner loop
    length: Array  # The inner loop ends when `step` reaches this.
    outer: Array  # the snapshots taken
    epoch: Array  # `inner_steps` for this inner loop
    step_size: Array
    uses_snapshots: Array  # False while the method takes plain stochastic steps
    probing: Array  # whether the parameters sit at a probe, from which the next update returns
    cost: Cost
    about: AboutLoops

    @property
    def ended(self) -> Array:
        return self.step >= self.length

    def restart(self, length: Count) -> "Loop":
        xp = namespace(self.step, length)
        return self._replace(step=xp.int32(0), length=xp.array(length, np.int32)[()])

    def advance(self, gradients: Count = 0) -> "Loop":
        """Counts an update, for which the method itself took so many minibatch gradients."""
        return self._replace(step=self.step + 1).charged(batch=gradients)

    def charged(self, batch: Count = 0, full: Count = 0) -> "Loop":
        return self._replace(cost=Cost(self.cost.batch + batch, self.cost.full + full))

    def end_if(self, wanted: Flag) -> "Loop":
        return self._replace(length=jnp.where(wanted, self.step, self.length))


def new_loop(params: Params, epoch: Count, *, uses_snapshots: Flag = True) -> Loop:
    """It has ended, so the first update takes a snapshot."""
    xp, real = namespace(*jax.tree.leaves(params)), trees.scalar_dtype(params)

    def scalar(value: float | Array, dtype: np.dtype | type = np.int32) -> Array:
        return xp.array(value, dtype)[()]

    return Loop(
        step=scalar(0),
        length=scalar(0),
        outer=scalar(0),
        epoch=scalar(epoch),
        step_size=scalar(UNKNOWN_STEP_SIZE, real),
        uses_snapshots=scalar(uses_snapshots, bool),
        probing=scalar(False, bool),
        cost=Cost(batch=scalar(0), full=scalar(0, real)),
        about=AboutLoops(),
    )


def _holds_loop(node: object) -> bool:
    return isinstance(node, tuple) and any(isinstance(field, Loop) for field in node)


def method_states(state: State) -> list[State]:
    """The states that have a `loop`, within the state of a chain or a wrapper."""
    if _holds_loop(state):
        return [state]
    return list(filter(_holds_loop, jax.tree.leaves(state, is_leaf=_holds_loop)))


def method_state(state: State) -> State:
    (found,) = method_states(state)
    return found


def with_method_state(state: State, own: State) -> State:
    return jax.tree.map(lambda x: own if _holds_loop(x) else x, state, is_leaf=_holds_loop)


def with_loop(state: State, loop: Loop) -> State:
    return with_method_state(state, method_state(state)._replace(loop=loop))


def anchor(state: State) -> Point | None:
    """The point w, with grad f(w), if the estimate is grad f_B(x) - grad f_B(w) + grad f(w)."""
    found = method_states(state)
    return getattr(found[0], "anchor", None) if found else None


def needs_full_grad(state: optax.OptState) -> jax.Array:
    """Says whether the next update takes a snapshot, and so needs the full gradient.

    Args:
      state: the state of an `optax_vr` transformation, or of a chain or wrapper that holds one.

    Returns:
      A boolean scalar. When it is true, pass the gradient over all rows at the current parameters
      to `update` as `full_grad`. AdaSVRG's step-size heuristic asks twice at the start: its first
      update moves to a nearby probe, and the second comes back and steps.

    Examples:
      >>> opt = vr.svrg(0.1, inner_steps=5)
      >>> params = jnp.ones(2)
      >>> state = opt.init(params)
      >>> bool(vr.needs_full_grad(state))
      True
      >>> loss = lambda p: jnp.sum(p**2)
      >>> _, state = opt.update(2 * params, state, params, value_fn=loss, full_grad=2 * params)
      >>> bool(vr.needs_full_grad(state))
      False
    """
    loops = [own.loop for own in method_states(state)]
    if not loops:
        raise ValueError("this state holds no optax_vr transformation that takes snapshots")
    return jax.tree.reduce(jnp.logical_or, [x.ended & x.uses_snapshots for x in loops])
