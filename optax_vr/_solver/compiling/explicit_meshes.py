"""Runs, inside `shard_map`, a function that closes over arrays of an explicit mesh.

JAX refuses that. So the function is traced outside, and its operations are replayed without the
shardings that their types had there. Custom derivatives do not survive, so a loss is differentiated
first.
"""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend import core
from jax.sharding import AbstractMesh, NamedSharding

from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Tree


def any_explicit(arrays: Iterable[object]) -> bool:
    meshes = (jax.typeof(x).sharding.mesh for x in arrays if isinstance(x, jax.Array))
    return any(mesh.explicit_axes for mesh in meshes)


def on_one_device() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def outside() -> AbstractContextManager[None]:
    return jax.sharding.use_abstract_mesh(AbstractMesh((), ()))


def plain(x: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(x.shape, x.dtype)


def _param(x: Any) -> Any:
    if isinstance(x, tuple) and x and all(isinstance(item, core.ClosedJaxpr) for item in x):
        return tuple(map(_param, x))
    if isinstance(x, core.ClosedJaxpr):
        return jax.make_jaxpr(lambda *args: replay(checks.jaxpr_of(x), *x.consts, *args))(
            *map(plain, x.in_avals)
        )
    return None if isinstance(x, NamedSharding) else x


def replay(jaxpr: core.Jaxpr, *args: Tree) -> list[Tree]:
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), args))
    read = lambda v: v.val if isinstance(v, core.Literal) else known[v]
    for eqn in jaxpr.eqns:
        inputs, name = list(map(read, eqn.invars)), eqn.primitive.name
        if name in ("reshard", "sharding_constraint"):
            outputs = inputs
        elif name in ("jit", "remat2", "checkpoint") or "call_jaxpr" in eqn.params:
            inner = eqn.params.get("call_jaxpr") or eqn.params["jaxpr"]
            outputs = replay(checks.jaxpr_of(inner), *getattr(inner, "consts", ()), *inputs)
        else:
            params = {key: _param(x) for key, x in eqn.params.items()}
            outputs = eqn.primitive.bind(*inputs, **params)
            outputs = outputs if eqn.primitive.multiple_results else [outputs]
        known.update(zip(eqn.outvars, outputs))
    return list(map(read, jaxpr.outvars))
