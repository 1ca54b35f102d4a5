"""Updates under `pmap` and `shard_map`, where each device runs the same program on its own rows.

With `axis_name`, every loss and gradient is averaged over that axis. All devices then hold the same
numbers, and take the same branches. Without it, each device has a problem of its own.

By default `shard_map` checks over which axes each value varies, and demands the same type at both
ends of a loop or a branch. Our loops start from constants, so they run in a nested `shard_map` that
has no axes and no checks, and their results are given their types afterwards.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp

from optax_vr._src.parts.keywords import bound
from optax_vr._src.utils import derivatives
from optax_vr._src.utils.types import Params, State, Tree, Updates, ValueFn

T = TypeVar("T")
Axes: TypeAlias = frozenset[Hashable]
AxisName: TypeAlias = Hashable | None  # one name, or a tuple of them
Update: TypeAlias = Callable[..., tuple[Updates, State]]

_LOSSES = ("value_fn", "full_value_fn")
_AVERAGED_ARRAYS = ("value", "full_value", "full_grad", "snapshot_grad")


def named(axis_name: AxisName) -> tuple[Hashable, ...]:
    if isinstance(axis_name, tuple | list):
        return tuple(axis_name)
    return () if axis_name is None else (axis_name,)


def enclosing() -> tuple[Hashable, ...]:
    """The axes of the `pmap` or `shard_map` that the caller is in, if they have several devices."""
    mesh = jax.sharding.get_abstract_mesh()
    return tuple(name for name in mesh.manual_axes if mesh.shape[name] > 1)


def are_checked() -> bool:
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return bool(manual and varying(jax.lax.axis_index(manual[0])))


def varying(tree: Tree) -> Axes:
    """The axes over which any leaf varies, as its type says."""
    traced = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(x).manual_axis_type.varying for x in traced))


def of_result(function: Callable[[], Tree]) -> Axes:
    """The same for what a function would return. It is only traced."""
    types = jax.make_jaxpr(function)().out_avals
    return frozenset().union(*(x.manual_axis_type.varying for x in types))


def made_varying(tree: T, axes: Axes) -> T:
    def cast(x: Tree) -> Tree:
        return jax.lax.pcast(x, tuple(axes - varying(x)), to="varying")

    return jax.tree.map(cast, tree) if axes and are_checked() else tree


def retyped(tree: T) -> T:
    """Passes arrays that come from outside through an operation, which gives them local types.

    An array that a `shard_map` closes over has the type of another mesh, which JAX then refuses.
    And where there are no checks, the result of any operation has a type that does not vary.
    """
    mesh = jax.sharding.get_abstract_mesh()

    def local(x: Tree) -> Tree:
        own = jax.typeof(x).sharding.mesh if isinstance(x, jax.Array) else mesh
        return jnp.where(True, x, x) if varying(x) or not (own.empty or own == mesh) else x

    return jax.tree.map(local, tree) if mesh.manual_axes else tree


def unchecked(function: Callable[..., T], *args: Tree) -> T:
    """The result's types say that it does not vary, so the caller must use `made_varying`."""

    def run() -> T:
        return function(*retyped(args))

    if not are_checked():
        return run()

    whole = jax.P()
    nested = jax.shard_map(run, in_specs=whole, out_specs=whole, axis_names=set(), check_vma=False)
    return _underived(jax.jit(nested)())


@jax.custom_jvp
def _underived(tree: T) -> T:
    return tree


@_underived.defjvp
def _refuse_derivative(primals: Tree, tangents: Tree) -> tuple[Tree, Tree]:
    raise NotImplementedError(
        "a derivative through this update would not be summed over the devices; "
        "pass check_vma=False to shard_map, and sum it yourself"
    )


@dataclasses.dataclass(frozen=True)
class Averaged:
    """The mean over devices of a loss of shared parameters. Its gradient is the mean of theirs."""

    local: ValueFn
    names: tuple[Hashable, ...]

    def mean(self, tree: T) -> T:
        return jax.lax.pmean(tree, self.names)

    def __call__(self, params: Params) -> jax.Array:
        # The rules close over no tracer, so they can be applied from inside another `jit`.
        shared = jax.custom_vjp(lambda params: params)
        shared.defvjp(lambda params: (params, None), lambda _, grad: (self.mean(grad),))
        joined = jax.custom_vjp(lambda value: self.mean(value))
        joined.defvjp(lambda value: (self.mean(value), None), lambda _, slope: (slope,))
        return joined(self.local(shared(params)))


def averaged_keywords(keywords: Mapping[str, Tree], names: tuple[Hashable, ...]) -> dict[str, Tree]:
    found = dict(keywords)
    for name in _AVERAGED_ARRAYS:
        if keywords.get(name) is not None:
            found[name] = jax.lax.pmean(keywords[name], names)
    for name in _LOSSES:
        if keywords.get(name) is not None:
            found[name] = Averaged(bound(keywords[name], keywords), names)
    return found


def _averaged(
    updates: Updates, params: Params, keywords: Mapping[str, Tree], names: tuple[Hashable, ...]
) -> tuple[Updates, dict[str, Tree]]:
    """The gradient is taken anew, as the caller's may be this device's, their mean or their sum."""
    found = averaged_keywords(keywords, names)
    found["axis_name"] = ()
    if keywords.get("value_fn") is None or params is None:
        return jax.lax.pmean(updates, names), found
    grads = derivatives.gradient(found["value_fn"], params)
    return grads, found | ({"grad": grads} if "grad" in keywords else {})


def _refuse_if_unclear(updates: Updates, params: Params, keywords: Mapping[str, Tree]) -> None:
    """The caller may have averaged `updates`, which the method's own gradients would not match."""
    losses = [keywords[x] for x in _LOSSES if keywords.get(x) is not None]
    unclear = frozenset(enclosing() if losses and params is not None else ())
    if unclear and are_checked():
        of_losses = of_result(lambda: [bound(loss, keywords)(params) for loss in losses])
        unclear &= of_losses - (varying(params) & varying(updates))
    if unclear:
        raise ValueError(
            "this method takes gradients of its own, so under pmap or shard_map it must be told "
            f"whether the devices share one model: pass axis_name={min(unclear, key=str)!r} to "
            "update if they do, and axis_name=() if each has a problem of its own"
        )


def across_devices(update: Update, *, takes_gradients: bool = True) -> Update:
    """Gives an `update` the keyword `axis_name`, and lets it run in a checked `shard_map`."""

    def wrapped(
        updates: Updates, state: State, params: Params = None, **keywords: Tree
    ) -> tuple[Updates, State]:
        names = named(keywords.get("axis_name"))
        if takes_gradients and keywords.get("axis_name") is None:
            _refuse_if_unclear(updates, params, keywords)
        apart = varying((params, state)) | (varying(updates) - frozenset(names))
        if not (names or apart):
            return update(updates, state, params, **keywords)

        def run(
            updates: Updates, state: State, params: Params, keywords: dict[str, Tree]
        ) -> tuple[Updates, State]:
            if not names:
                return update(updates, state, params, **keywords | {"axis_name": ()})
            grads, averaged = _averaged(updates, params, keywords, names)
            return update(grads, state, params, **averaged)

        move, new = unchecked(run, updates, state, params, keywords)
        return made_varying(move, apart), typed_state(new, state, params, apart)

    return wrapped


def typed_state(new: State, old: State, params: Params, apart: Axes) -> State:
    """A state that was made from varying parameters keeps its types, so a `scan` can carry it."""
    if varying(params) != apart or not apart:
        return made_varying(new, apart)
    return jax.tree.map(lambda x, like: made_varying(x, varying(like)), new, old)
