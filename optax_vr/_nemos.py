"""`solve` as a solver for NeMoS's models."""

import copyreg
import dataclasses
import functools
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_vr._solver.data import rows
from optax_vr._solver.default.auto import auto_svrg
from optax_vr._solver.results.result import Result
from optax_vr._solver.running.diagnosis import means
from optax_vr._solver.solve import solve
from optax_vr._src.adasvrg import adasvrg
from optax_vr._src.proximal.entrywise import Entrywise
from optax_vr._src.proximal.groups import group_lasso
from optax_vr._src.proximal.operators import Proximal
from optax_vr._src.proximal.penalties import penalty
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks, trees
from optax_vr._src.utils.types import Array, Key, Tree

Function = Callable[..., Tree]

_REGULARIZERS = ("UnRegularized", "Ridge", "Lasso", "ElasticNet", "GroupLasso")


class Regularizer(Protocol):
    def penalized_loss(self, loss: Function, params: Tree, strength: Tree) -> Function: ...

    def get_proximal_operator(self, params: Tree, strength: Tree) -> Function: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """The result is static because `GLM.update` turns every array of a state into floats."""

    stats: Tree  # NeMoS's `OptimizationInfo`
    result: Result | None = dataclasses.field(default=None, metadata={"static": True})


def _nemos(module: str) -> ModuleType:
    return checks.extra(f"nemos.{module}", "nemos")


def _groups(regularizer: Tree, params: Tree, strength: Tree) -> Proximal:
    """As in its proximal operator: a group may span arrays, and weighs the root of its size."""
    masks = regularizer.initialize_mask(params) if regularizer.mask is None else regularizer.mask
    masks = jax.tree.map(np.asarray, masks)
    sizes = sum(mask.reshape(len(mask), -1).sum(axis=1) for mask in jax.tree.leaves(masks))

    def numbers(x: Array, mask: np.ndarray | None) -> np.ndarray:
        return np.full(x.shape, -1) if mask is None else np.where(mask.any(0), mask.argmax(0), -1)

    weights = np.sqrt(sizes) * (1.0 if strength is None else np.asarray(strength))
    return group_lasso(weights, jax.tree.map(numbers, params, masks))


def _parts(
    regularizer: Regularizer, params: Tree, strength: Tree
) -> tuple[Function, Proximal | None]:
    """The regulariser's smooth part, and the rest."""
    value = regularizer.penalized_loss(lambda _: 0.0, params, strength)
    known, nothing = _nemos("regularizer"), lambda _: 0.0
    if type(regularizer) in (known.UnRegularized, known.Ridge):
        return value, None
    if type(regularizer) in (known.Lasso, known.ElasticNet):
        # Just right of zero, the slope is the L1 weight and the curvature the ridge's.
        filled = lambda number: jax.tree.map(lambda x: jnp.full_like(x, number), params)
        near = float(np.finfo(trees.scalar_dtype(params)).tiny) ** 0.75
        l1, l2 = jax.jvp(jax.grad(value), (filled(near),), (filled(1),))
        return lambda p: trees.vdot(l2, jax.tree.map(jnp.square, p)) / 2, Entrywise(l1)
    if type(regularizer) is known.GroupLasso:
        return nothing, _groups(regularizer, params, strength)
    prox = regularizer.get_proximal_operator(params, strength)
    return nothing, penalty(value, lambda p, step: prox(p, strength, step))


class _Registering(type):
    """Unpickling such a class registers it, as in the worker processes of a grid search."""


class AutoSVRG(metaclass=_Registering):
    """The signatures are NeMoS's, which it checks by name."""

    method: ClassVar[Callable[[], optax.GradientTransformation]] = auto_svrg

    def __init__(
        self,
        unregularized_loss: Function,
        regularizer: Regularizer,
        regularizer_strength: Tree,
        has_aux: bool,
        init_params: Tree = None,
        *,
        maxiter: int = 1000,
        tol: float | None = None,
        batch_size: int | None = None,
        key: Key | None = None,
    ) -> None:
        self._loss, self._has_aux, self.maxiter = unregularized_loss, has_aux, maxiter
        self._parts = functools.partial(_parts, regularizer, strength=regularizer_strength)
        self._is_sum = jax.jit(self._grows)
        self._solve = functools.partial(solve, tol=tol, batch_size=batch_size, key=key)
        self.fun = regularizer.penalized_loss(unregularized_loss, init_params, regularizer_strength)

    @classmethod
    def get_accepted_arguments(cls) -> set[str]:
        return {"maxiter", "tol", "batch_size", "key"}

    def get_optim_info(self, state: State) -> Tree:
        """NeMoS 0.2.8 asks here; later versions read `state.stats`."""
        return state.stats

    def init_state(self, init_params: Tree, *args: Tree) -> State:
        unknown = jnp.full((), jnp.inf, trees.scalar_dtype(init_params))
        return State(_stats(unknown, 0, False, False))

    def run(self, init_params: Tree, *args: Tree) -> tuple[Tree, State, Tree]:
        result = self._run(init_params, args, self.maxiter, None)
        converged, spent = result.status == Status.CONVERGED, result.status == Status.MAX_OUTER
        stats = _stats(result.loss, result.outer_loops, converged, spent)
        return _step(result, stats)

    def update(self, params: Tree, state: State, *args: Tree) -> tuple[Tree, State, Tree]:
        """One outer loop on these rows. It goes on from the last, if that was on the same."""
        last = state.result if self._continues(state.result, params, args) else None
        result = self._run(params, args, 1 if last is None else int(last.outer_loops) + 1, last)
        steps, converged = state.stats.num_steps + 1, result.status == Status.CONVERGED
        stats = _stats(result.loss, steps, converged, (steps >= self.maxiter) & (converged == 0))
        return _step(result, stats)

    def _continues(self, last: Result | None, params: Tree, data: tuple[Tree, ...]) -> bool:
        if last is None or not checks.at_top_level():
            return False
        same = jax.tree.all(jax.tree.map(np.array_equal, last.params, params))
        if not same or last._carry.sizes[0] != len(jax.tree.leaves(data)[0]):
            return False
        value = jax.tree.leaves(self.fun(params, *data))[0]
        return bool(np.isclose(value, last.loss, rtol=64 * jnp.finfo(value.dtype).eps, atol=0))

    def _run(self, params: Tree, data: Tree, loops: int, resume: Result | None) -> Result:
        smooth, rest = self._parts(params)

        def loss(params: Tree, batch: Tree, is_sum: Array) -> Tree:
            found = self._loss(params, *batch)
            value, aux = found if self._has_aux else (found, None)
            value = value * jnp.where(is_sum, rows.count(data) / rows.count(batch), 1) + smooth(
                params
            )
            return (value, aux) if self._has_aux else value

        run = functools.partial(self._solve, loss, params, data, type(self).method())
        options = {"args": (self._is_sum(params, data),), "has_aux": self._has_aux}
        return run(penalty=rest, max_outer=loops, resume=resume, **options)

    def _grows(self, params: Tree, data: Tree) -> Array:
        """A GLM's loss is a mean over the rows, but that of a GLM-HMM's M-step is their sum."""
        value = lambda params, batch: jax.tree.leaves(self._loss(params, *batch))[0]
        count = rows.count(data)
        return means.grows_with_rows(value, params, data, jnp.arange(0, count, 1 + count // 256))


class AdaSVRG(AutoSVRG):
    method = adasvrg


def _registered(name: str) -> type:
    register_with_nemos()
    return globals()[name]


def _reduced(solver: type) -> Tree:
    ours = solver in (AutoSVRG, AdaSVRG)
    return (_registered, (solver.__name__,)) if ours else solver.__qualname__


copyreg.pickle(_Registering, _reduced)


def _stats(value: Array, steps: Tree, converged: Tree, spent: Tree) -> Tree:
    fields = (value, jnp.asarray(steps, np.int32), jnp.asarray(converged), jnp.asarray(spent))
    return _nemos("solvers").OptimizationInfo(*fields)


def _step(result: Result, stats: Tree) -> tuple[Tree, State, Tree]:
    return result.params, State(stats, None if checks.is_traced(result) else result), result.aux


def register_with_nemos() -> None:
    """Makes "AutoSVRG" and "AdaSVRG" names for `solver_name` in NeMoS, with every regulariser.

    It needs the `nemos` extra. `solver_kwargs` may hold `maxiter`, the most outer loops, and `tol`,
    `batch_size` and `key` as in `solve`. After a fit, `solver_state_.result` is the `Result`.
    """
    for solver in (AutoSVRG, AdaSVRG):
        _nemos("solvers").register(solver.__name__, solver, backend="optax_vr", replace=True)
        for name in _REGULARIZERS:
            getattr(_nemos("regularizer"), name).allow_solver(solver.__name__)
