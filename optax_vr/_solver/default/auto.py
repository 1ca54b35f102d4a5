"""The default: the choice between its two methods, and the way from a pytree to their vectors."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from optax_vr._solver.compiling import splitting
from optax_vr._solver.compiling.options import Effort
from optax_vr._solver.curvature import partition
from optax_vr._solver.curvature.kernels import Kernels
from optax_vr._solver.curvature.sizes import WIDEST
from optax_vr._solver.data.objective import Objective
from optax_vr._solver.default import acceptance
from optax_vr._solver.default.context import context_of
from optax_vr._solver.default.quasi_newton import QuasiNewton
from optax_vr._solver.default.state import QuasiNewtonState
from optax_vr._solver.default.svrg import preconditioned_svrg
from optax_vr._solver.default.svrg.preconditioned_svrg import PreconditionedState
from optax_vr._solver.default.whole_steps import WholeSteps
from optax_vr._solver.offers import Offer, SolverSetup, StandIn
from optax_vr._src.parts.arguments import Call, InnerSteps, checked_call
from optax_vr._src.parts.loops import AboutLoops, method_state
from optax_vr._src.parts.oracle import Oracle
from optax_vr._src.parts.transformation import Method, transformation
from optax_vr._src.protocol import Setup
from optax_vr._src.proximal.constraints import ProjectionLike
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.runner.backend import Review
from optax_vr._src.utils import arrays, checks, trees
from optax_vr._src.utils.types import Array, Params, Point, State, Tree, Updates

# Outside the two methods, the snapshot and its gradient are pytrees.
AutoState = QuasiNewtonState | PreconditionedState
Own = TypeVar("Own", QuasiNewtonState, PreconditionedState, AutoState)
Update = tuple[Updates, AutoState]


def _flat(tree: Tree) -> Array:
    return trees.ravel(tree)[0]


def _flat_point(point: Point) -> Point:
    return Point(_flat(point.params), point.value, _flat(point.grad))


def _flat_state(state: Own) -> Own:
    return state._replace(snapshot=_flat(state.snapshot), full_grad=_flat(state.full_grad))


def _shaped(state: AutoState, params: Params) -> AutoState:
    unravel = trees.ravel(params)[1]
    snapshot = trees.cast_like(unravel(state.snapshot), params)
    return state._replace(snapshot=snapshot, full_grad=unravel(state.full_grad))


@dataclasses.dataclass(frozen=True)
class DefaultOffer(Offer):
    call: Call

    judges = takes_any_dtypes = measures_rows = True
    in_slices = False
    effort = Effort.QUICK  # Its programs are large, and most of their time goes on the rows.
    gradients = 30

    @property
    def unchained(self) -> Call:
        return self.call

    def told(self, setup: Setup) -> SolverSetup:
        known = setup if isinstance(setup, SolverSetup) else SolverSetup(setup.epoch, setup.key)
        projects = self.call.arguments["projection"] is not None
        return dataclasses.replace(known, constrained=known.constrained or projects)

    def is_quasi_newton(self, size: int, setup: Setup) -> bool:
        """That method needs all rows at every step, and a dense matrix for a proximal step."""
        known = self.told(setup)
        if self.call.arguments["inner_steps"] is not None or not known.all_rows:
            return False
        loops = known.sizes is not None and partition.of(known.sizes) is not None
        return size <= WIDEST or ((known.held or loops) and not known.constrained)

    def settled(self, about: AboutLoops, size: int, setup: SolverSetup) -> AboutLoops:
        if not self.is_quasi_newton(size, setup):
            return dataclasses.replace(about, name=preconditioned_svrg.NAME)
        # One update makes a whole loop.
        return dataclasses.replace(about, name=QuasiNewton.name, fixed_length=True, inner_steps=1)

    def took_blocks(self, state: State) -> bool:
        own = method_state(state)
        if not isinstance(own, QuasiNewtonState) or checks.is_traced(own.spent):
            return False
        return bool(np.any(np.asarray(own.spent.inner_loops) > 0))

    def name(self, about: AboutLoops, state: State) -> str:
        return preconditioned_svrg.NAME if self.took_blocks(state) else about.name

    def review(self, state: AutoState, point: Point, prox: Proximal | None) -> Review:
        flat_prox = None if prox is None else prox.flat(point.params)
        return acceptance.review(flat_prox, _flat_state(state), _flat_point(point))

    def own_backend(self, size: int, setup: SolverSetup, kernels: Kernels) -> WholeSteps | None:
        chosen = self.is_quasi_newton(size, setup)
        return WholeSteps(QuasiNewton(), self.told(setup), kernels) if chosen else None

    def unravelled(
        self, state: AutoState, shape: tuple[int, ...], unravel: Callable[[Array], Params]
    ) -> AutoState:
        return state._replace(snapshot=unravel(state.snapshot), full_grad=unravel(state.full_grad))


def _open(state: AutoState, params: Params, oracle: Oracle) -> Update:
    """Accepts the parameters as the snapshot or goes back to the last, and starts a loop."""
    context, state = context_of(oracle, params), _flat_state(state)
    point = _flat_point(Point(params, oracle.full_value, oracle.full_grad))
    verdict, record, _ = acceptance.review(context.prox, state, point)
    state = state._replace(verdict=verdict)
    if isinstance(state, QuasiNewtonState):
        assert context.kernels is not None
        state = QuasiNewton().run(state, point, record, context.kernels)
        move = arrays.finite(state.progress.point.params - point.params)
    else:
        given = None if oracle.inner_steps is None else oracle.next_length(state.loop, params)
        move, state = preconditioned_svrg.open_loop(state, point, record, context, given)
    state = state._replace(loop=state.loop.charged(full=state.passes))
    return trees.ravel(params)[1](move), _shaped(state, params)


def _rule(updates: Updates, state: AutoState, params: Params, oracle: Oracle) -> Update:
    if oracle.takes_snapshot:
        return _open(state, params, oracle)
    assert isinstance(state, PreconditionedState), "a quasi-Newton loop is a single update"
    flat = (_flat_state(state), _flat(params), _flat(updates))
    move, new = preconditioned_svrg.step(*flat, context_of(oracle, params))
    new = new._replace(snapshot=state.snapshot, full_grad=state.full_grad)
    return trees.ravel(params)[1](move), new


def _update(updates: Updates, state: AutoState, params: Params, oracle: Oracle) -> Update:
    """In `solve` the rule runs inside `jit`, which keeps its constants apart from a chain's.

    A chain is traced at every call of `solve`, with a stand-in for the loss. The rule would take
    seconds to trace, so it is left out then.
    """
    if not isinstance(oracle.full_value_fn, Objective | StandIn):
        return _rule(updates, state, params, oracle)
    given = splitting.split((oracle.prox, oracle.inner_steps), params)

    def run(numbers: list[Array], updates: Updates, state: AutoState, params: Params) -> Update:
        if isinstance(oracle.full_value_fn, StandIn):
            return trees.scale(oracle.value_fn(params), updates), state
        prox, inner_steps = given.structure.join(numbers)
        return _rule(updates, state, params, oracle._replace(prox=prox, inner_steps=inner_steps))

    return jax.jit(run)(given.numbers, updates, state, params)


def _length(state: AutoState, oracle: Oracle) -> Array:
    return preconditioned_svrg.loop_length(state.loop.epoch, context_of(oracle, state.snapshot))


def auto_svrg(*, inner_steps: InnerSteps = None, projection: ProjectionLike = None) -> Method:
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
    call = checked_call(auto_svrg, locals())
    offer = DefaultOffer(call)

    def init(params: Params, setup: Setup) -> AutoState:
        chosen = offer.is_quasi_newton(trees.size(params), setup)
        make = QuasiNewton().init if chosen else preconditioned_svrg.init
        return _shaped(make(_flat(params), offer.told(setup)), params)

    return transformation(call, init, _update, AboutLoops(offer=offer), length=_length)
