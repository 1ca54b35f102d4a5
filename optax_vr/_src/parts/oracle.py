"""What an update rule may ask about the loss."""

from typing import NamedTuple

import jax.numpy as jnp

from optax_vr._src.parts.arguments import Lengths
from optax_vr._src.parts.loops import LONGEST_LOOP, UNKNOWN_STEP_SIZE, Loop
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import derivatives
from optax_vr._src.utils.types import Array, Params, Scalar, Updates, ValueFn
from optax_vr._src.utils.user_functions import UserFunction, of_loop


class Oracle(NamedTuple):
    """The keywords of `update`, once they are checked. Here x is `params`, and B the minibatch."""

    value_fn: ValueFn  # f_B
    full_value_fn: ValueFn | None  # f
    value: Array | None  # f_B(x), if the caller has it
    snapshot_grad: Updates | None  # grad f_B at the snapshot, if the caller has it
    prox: Proximal | None  # the method's projection together with any penalty
    inner_steps: Lengths  # the method's argument
    full_grad: Updates | None = None  # grad f(x), on the updates that take a snapshot
    full_value: Array | None = None  # f(x) on those updates, if the caller has it

    @property
    def takes_snapshot(self) -> bool:
        """This is a plain boolean. A rule is traced once for each answer that can occur."""
        return self.full_grad is not None

    def gradient_at_snapshot(self, snapshot: Params) -> Updates:
        if self.snapshot_grad is not None:
            return self.snapshot_grad
        return derivatives.gradient(self.value_fn, snapshot)

    def next_length(self, loop: Loop, params: Params) -> Array:
        """`inner_steps` for the loop that opens at `params`: an epoch, a number, or a rule's."""
        wanted = loop.epoch if self.inner_steps is None else self.inner_steps
        if isinstance(wanted, UserFunction):
            given = (loop.outer,) if wanted.example is of_loop else (loop.outer, self._loss(params))
            wanted = jnp.nan_to_num(jnp.ceil(wanted(*given)))
        return jnp.clip(jnp.asarray(wanted), 1, LONGEST_LOOP).astype(jnp.int32)

    def next_loop(self, loop: Loop, params: Params, step_size: Scalar = UNKNOWN_STEP_SIZE) -> Loop:
        """The inner loop that opens at `params`, before its first update is counted."""
        length = self.next_length(loop, params)
        return loop.restart(length)._replace(
            outer=loop.outer + 1,
            epoch=length,
            step_size=jnp.asarray(step_size, loop.step_size.dtype),
            probing=jnp.array(False),
        )

    def _loss(self, params: Params) -> Array:
        if self.full_value is None:
            raise ValueError("this inner_steps rule takes the loss: pass full_value with full_grad")
        return self.full_value if self.prox is None else self.full_value + self.prox.value(params)
