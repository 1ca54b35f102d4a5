"""A run's carry as named arrays, and the way back with the checks that it fits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_vr._core import checks, random
from optax_vr._job.job import Carry
from optax_vr._job.recipes import Recipe
from optax_vr._job.result import RUNNING


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def entries(carry: Carry) -> dict[str, Any]:
    raw = lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf
    return {
        jax.tree_util.keystr(path): raw(leaf) for path, leaf in jax.tree.leaves_with_path(carry)
    }


def _misfit(fresh: dict[str, Any], saved: dict[str, Any]) -> str | None:
    describe = lambda x: f"{x.dtype}{list(x.shape)}"
    known = lambda name: name in saved and not checks.is_traced((fresh[name], saved[name]))
    for name in fresh:
        if name.endswith(".loop.method") and known(name) and int(fresh[name]) != int(saved[name]):
            return "it was made by another method"
    for name in sorted(fresh.keys() ^ saved.keys()):
        what = {"mean": "output", "state": "method or chain"}.get(
            name[1:].partition(".")[0].partition("[")[0]
        )
        holder = "it has" if name in saved else "it lacks"
        return f"it was made for another {what or 'structure of params'} ({holder} {name[1:]})"
    if known(".sizes") and not np.array_equal(fresh[".sizes"], saved[".sizes"]):
        (n, b), (new_n, new_b) = np.asarray(saved[".sizes"]), np.asarray(fresh[".sizes"])
        return f"it was made for {n} rows at batch size {b}, not {new_n} rows at {new_b}"
    for name in fresh:
        if name != ".history" and describe(fresh[name]) != describe(saved[name]):
            return f"its {name[1:]} has shape {describe(saved[name])}, not {describe(fresh[name])}"
    if known(".outer") and int(saved[".outer"]) >= len(fresh[".history"]):
        return f"it has run {int(saved['.outer'])} outer loops, and max_outer counts those too"
    return None


def restored(
    fresh: Carry, saved: dict[str, Any], recipe: Recipe | None, what: str, new_tol: bool
) -> Carry:
    """The saved run in place of a fresh one, under the fresh one's budget."""
    named = entries(fresh)
    # Earlier releases stored the package's own keys with as many words as they were given in.
    own_key = lambda name: name == ".key" or name.endswith(("_rule.key", ".termination"))
    saved = {k: random.two_words(x) if own_key(k) else x for k, x in saved.items()}
    if reason := _misfit(named, saved) or fresh.recipe.misfit(recipe):
        raise ValueError(f"cannot resume from {what}: {reason}")
    traced = checks.is_traced((named, saved))
    xp: Any = jnp if traced else np
    history = xp.asarray(saved[".history"])[: len(fresh.history)]
    saved = saved | {
        ".history": xp.pad(history, ((0, len(fresh.history) - len(history)), (0, 0))),
        ".status": np.int32(RUNNING),
    }
    if new_tol:
        saved |= {name: named[name] for name in (".tol", ".rtol")}

    def own(name: str, like: Any) -> jax.Array:
        """A copy, since the loop consumes its carry."""
        leaf = host = xp.array(saved[name])
        if not traced and like.committed:
            leaf = jax.make_array_from_callback(
                leaf.shape, like.sharding, lambda index: host[index]
            )
        else:
            leaf = jax.device_put(leaf)
        return (
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
            if _is_key(like)
            else leaf
        )

    leaves, structure = jax.tree.flatten(fresh)
    return jax.tree.unflatten(structure, [own(name, like) for name, like in zip(named, leaves)])
