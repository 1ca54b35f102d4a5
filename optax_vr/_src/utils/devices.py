"""Where a call works: on the device that its arguments are committed to, or else on the default."""

import contextlib
import contextvars
import itertools
from collections.abc import Iterator
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Mesh

from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array, Tree

T = TypeVar("T")

# What the arguments of the call under way are committed to, if anything.
_PLACE: contextvars.ContextVar[jax.Device | Mesh | None] = contextvars.ContextVar(
    "place", default=None
)


def current() -> jax.Device:
    return available()[0]


def available() -> list[jax.Device]:
    """All of this process's, unless the user has chosen a default device."""
    chosen = jax.default_device.value
    return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)


def on_cpu() -> bool:
    """Whether the host shares the device's memory, so that a round trip costs next to nothing."""
    return current().platform == "cpu"


def _only_device(x: Tree) -> jax.Device | None:
    concrete = isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    return next(iter(x.devices())) if concrete and len(x.devices()) == 1 else None


def committed_to(tree: Tree) -> jax.Device | None:
    """The device of the first array that is committed to a single one."""
    found = (_only_device(x) for x in jax.tree.leaves(tree) if _only_device(x) and x.committed)
    return next(found, None)


@contextlib.contextmanager
def working_on(place: jax.Device | Mesh | None) -> Iterator[None]:
    """Inside, the default device is that one, or the first of that mesh. None changes nothing."""
    place = place if checks.at_top_level() else None  # Under a trace, the caller's program decides.
    device = place.local_devices[0] if isinstance(place, Mesh) else place
    token, same = _PLACE.set(place), device is None or device == current()
    try:
        with contextlib.nullcontext() if same else jax.default_device(device):
            yield
    finally:
        _PLACE.reset(token)


def placed(tree: T) -> T:
    """As JAX arrays, which are committed to the device if the arguments were."""
    place = _PLACE.get()
    return jax.device_put(tree, None if isinstance(place, Mesh) else place)


def usable(x: Array) -> Array:
    """An array that a program of this call can take as an argument, wherever it lay before."""
    own = _only_device(x)
    if own is None or not checks.at_top_level():
        return x
    if isinstance(_PLACE.get(), Mesh):
        return np.asarray(x) if x.committed and not _is_key(x) else x
    return x if own == current() else jax.device_put(x, current())


def _is_key(x: Array) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)


def fetched(tree: T) -> T:
    """As NumPy arrays, in one wait for the device. Typed keys stay as they are."""
    leaves, structure = jax.tree.flatten(tree)
    wanted = [isinstance(x, jax.Array) and not _is_key(x) for x in leaves]
    if not on_cpu():
        for x in itertools.compress(leaves, wanted):
            x.copy_to_host_async()
    return jax.tree.unflatten(
        structure, [np.asarray(x)[()] if up else x for x, up in zip(leaves, wanted)]
    )
