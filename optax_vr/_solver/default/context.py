"""What an update of the default method knows, for the parameters as one vector."""

from typing import NamedTuple

import jax

from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.sizes import Sizes
from optax_vr._solver.data import replicas
from optax_vr._solver.data.objective import on_one_vector
from optax_vr._solver.kernels.traced import TracedKernels
from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.parts.axes import Averaged
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import derivatives, trees
from optax_vr._src.utils.layout import Layout
from optax_vr._src.utils.types import Array, Params, Point, ValueFn


class Context(NamedTuple):
    value_fn: ValueFn  # the loss on this step's minibatch
    prox: Proximal | None
    kernels: Kernels | None  # None if the caller gave only `full_grad`
    snapshot_grad: Array | None  # of `value_fn` at the snapshot, if the caller has it

    def gradient_change(self, grads: Array, snapshot: Array) -> Array:
        """grad f_B(x) - grad f_B(snapshot)."""
        if self.snapshot_grad is not None:
            return grads - self.snapshot_grad
        return grads - jax.grad(self.value_fn)(snapshot)


class WholeLoss(Kernels):
    """What can be measured with a `full_value_fn` that does not show its rows."""

    def __init__(self, loss: ValueFn, layout: Layout) -> None:
        self.loss = derivatives.unfolded(lambda x: loss(layout.unravel(x)))
        self.sizes = Sizes(1, layout.size, 1)

    def evaluate(self, x: Array, rows: Array | None = None) -> Point:
        return Point(x, *jax.value_and_grad(self.loss)(x))

    def products(
        self, x: Array, directions: Array, span: Array, rows: Array | None = None
    ) -> tuple[Array, Array]:
        gradient = jax.grad(self.loss)
        return derivatives.products(gradient, x, directions, span), gradient(x)


def context_of(oracle: Oracle, params: Params) -> Context:
    layout, whole = Layout(params), oracle.full_value_fn
    prox = None if oracle.prox is None else oracle.prox.flat(params)
    kernels: Kernels | None = None
    if isinstance(whole, FiniteSum):
        kernels = TracedKernels(on_one_vector(whole, layout), prox)
    elif isinstance(whole, Averaged) and isinstance(whole.local, FiniteSum):
        kernels = TracedKernels(replicas.joined(whole.local, whole.names, layout), prox)
    elif whole is not None:
        kernels = WholeLoss(whole, layout)
    unravel = trees.ravel(params)[1]
    known = None if oracle.snapshot_grad is None else trees.ravel(oracle.snapshot_grad)[0]
    return Context(
        lambda x: oracle.value_fn(trees.cast_like(unravel(x), params)), prox, kernels, known
    )
