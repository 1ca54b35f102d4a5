"""The default: the choice between its two methods, and the way from a pytree to their vectors."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import optax

from optax_vr._methods.defaults import InnerSteps, Lengths, check_inner_steps
from optax_vr._methods.method import Context, Method, Review, Setup
from optax_vr._solver.curvature.sizes import WIDEST
from optax_vr._solver.default.preconditioned_svrg import PreconditionedState, PreconditionedSVRG
from optax_vr._solver.default.quasi_newton import QuasiNewton, QuasiNewtonState
from optax_vr._src.parts.transformation import transformation
from optax_vr._src.proximal.constraints import ProjectionLike, as_proximal
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.utils import trees
from optax_vr._src.utils.types import Array, Params, Point, Scalar, Tree, Updates

AutoState = QuasiNewtonState | PreconditionedState


def _flat(tree: Tree) -> Array:
    return None if tree is None else trees.ravel(tree)[0]  # type: ignore[return-value]


def _flat_point(point: Point) -> Point:
    value = None if point.value is None else jnp.asarray(point.value)
    return Point(_flat(point.params), value, _flat(point.grad))


def _flat_state(state: AutoState) -> AutoState:
    return state._replace(snapshot=_flat(state.snapshot), full_grad=_flat(state.full_grad))


def _flat_context(context: Context, params: Params) -> Context:
    unravel = trees.ravel(params)[1]
    return context._replace(
        value_fn=lambda x: context.value_fn(trees.cast_like(unravel(x), params)),
        prox=None if context.prox is None else context.prox.flat(params),
        snapshot_grad=_flat(context.snapshot_grad),
    )


@dataclasses.dataclass(frozen=True)
class Auto(Method[AutoState]):
    """The state is the chosen method's, with the snapshot and its gradient as pytrees."""

    inner_steps: Lengths = None
    projection: Proximal | None = None

    @property
    def constraint(self) -> Proximal | None:
        return self.projection

    def told(self, setup: Setup) -> Setup:
        return setup._replace(constrained=setup.constrained or self.projection is not None)

    def choose(self, size: int, setup: Setup | None) -> Method:
        """The quasi-Newton method needs all rows at every step, and a dense matrix for a prox."""
        if setup is None or self.inner_steps is not None or not setup.all_rows:
            return PreconditionedSVRG(self.inner_steps)
        suits = size <= WIDEST or (setup.held and not self.told(setup).constrained)
        return QuasiNewton() if suits else PreconditionedSVRG()

    def chosen(self, state: AutoState) -> Method:
        quasi_newton = isinstance(state, QuasiNewtonState)
        return QuasiNewton() if quasi_newton else PreconditionedSVRG(self.inner_steps)

    def unravelled(
        self, state: AutoState, shape: tuple[int, ...], unravel: Callable[[Array], Params]
    ) -> AutoState:
        return state._replace(snapshot=unravel(state.snapshot), full_grad=unravel(state.full_grad))

    def _shaped(self, state: AutoState, params: Params) -> AutoState:
        state = self.unravelled(state, (), trees.ravel(params)[1])
        return state._replace(snapshot=trees.cast_like(state.snapshot, params))

    def init(self, params: Params, setup: Setup | None) -> AutoState:
        method = self.choose(trees.size(params), setup)
        return self._shaped(method.init(_flat(params), setup and self.told(setup)), params)

    def passes(self, state: AutoState) -> Scalar:
        return state.passes

    def loop_length(self, state: AutoState, context: Context) -> Array:
        return self.chosen(state).loop_length(state, context)

    def anchor(self, state: AutoState) -> Point:
        return Point(state.snapshot, None, state.full_grad)

    def review(self, state: AutoState, point: Point, prox: Proximal | None) -> Review:
        prox = None if prox is None else prox.flat(point.params)
        return self.chosen(state).review(_flat_state(state), _flat_point(point), prox)

    def open(
        self, state: AutoState, point: Point, notes: Tree, context: Context
    ) -> tuple[Updates, AutoState]:
        given = (
            _flat_state(state),
            _flat_point(point),
            notes,
            _flat_context(context, point.params),
        )
        move, state = self.chosen(state).open(*given)
        return trees.ravel(point.params)[1](move), self._shaped(state, point.params)

    def step(
        self, state: AutoState, params: Params, grads: Updates, context: Context
    ) -> tuple[Updates, AutoState]:
        given = (_flat_state(state), _flat(params), _flat(grads), _flat_context(context, params))
        move, new = self.chosen(state).step(*given)
        new = new._replace(snapshot=state.snapshot, full_grad=state.full_grad)
        return trees.ravel(params)[1](move), new


def auto_svrg(
    *, inner_steps: InnerSteps = None, projection: ProjectionLike = None
) -> optax.GradientTransformationExtraArgs:
    """The recommended method, and the default of `solve`. It has nothing to tune.

    In `solve` and `sweep` it is a quasi-Newton method: L-BFGS with a line search, which adds a
    measured preconditioner, a Hessian or a variance-reduced inner loop when that will save time.
    With `inner_steps`, by hand, and beyond 768 parameters on a stream or with a constraint, it is
    accelerated SVRG in a measured preconditioner. `result.method` says which ran. Columns need no
    scaling or centring for either, and a loop that raises the loss or overflows is undone.

    By hand, the parameters are a candidate until the next update accepts them: `state.snapshot` is
    the best point so far. With `full_grad`, also pass the loss over all rows as `full_value` if
    you have it; without it, loops are judged by their gradients. Only `full_value_fn` gives a dense
    preconditioner by hand. `updates` must be the gradient of `value_fn`: it is read as in
    `scale_by_svrg`, and `solve`, `sweep` and `train_step` may not read it at all.

    Args:
      inner_steps: updates per snapshot, as in `adasvrg`. `solve` and `sweep` choose their own.
      projection: keeps the parameters in a set: `vr.box(...)`, `vr.ball(...)`, or any Euclidean
        projection, such as those of `optax.projections`. A start outside is projected first.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> result = vr.solve(loss, 0.0, jnp.array([1.0, 2.0, 3.0, 6.0]), vr.auto_svrg())
      >>> print(result.status.name, round(float(result.params), 3))
      CONVERGED 3.0
    """
    return transformation(Auto(check_inner_steps(inner_steps), projection=as_proximal(projection)))
