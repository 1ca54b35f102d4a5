"""Puts a saved run in the place of a fresh one, after checking that it fits."""

import re

import jax
import numpy as np

from optax_vr._solver.storage.migrations import migrated
from optax_vr._solver.storage.names import Saved, is_key, saved_run
from optax_vr._src.runner.carry import Carry, Plan, resized
from optax_vr._src.runner.status import RUNNING
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array

_CHOSEN_BY = {"mean": "output", "state": "method or chain"}


def _misfit(fresh: dict[str, Array], saved: dict[str, Array], max_outer: Array) -> str | None:
    describe = lambda x: f"{x.dtype}{list(x.shape)}"
    known = lambda name: name in saved and not checks.is_traced((fresh[name], saved[name]))
    for name in sorted(fresh.keys() ^ saved.keys()):
        what = _CHOSEN_BY.get(re.split(r"\W", name)[1], "structure of params")
        holder = "it has" if name in saved else "it lacks"
        return f"it was made for another {what} ({holder} {name[1:]})"
    if known("/sizes") and not np.array_equal(fresh["/sizes"], saved["/sizes"]):
        (n, b), (new_n, new_b) = np.asarray(saved["/sizes"]), np.asarray(fresh["/sizes"])
        return f"it was made for {n} rows at batch size {b}, not {new_n} rows at {new_b}"
    for name in fresh:
        if name != "/history" and describe(fresh[name]) != describe(saved[name]):
            return f"its {name[1:]} has shape {describe(saved[name])}, not {describe(fresh[name])}"
    if known("/outer_loops") and int(saved["/outer_loops"]) > max_outer:
        loops = int(saved["/outer_loops"])
        return f"it has run {loops} outer loops, and max_outer counts those too"
    return None


def restored(fresh: Carry, saved: Saved, what: str, plan: Plan) -> Carry:
    """Under the plan's budget, and the fresh run's tolerance if one was given."""
    blank, arrays = saved_run(fresh), migrated(saved, fresh)
    best = {name: x for name, x in blank.arrays.items() if name.startswith("/best")}
    arrays = best | {name: x for name, x in arrays.items() if best or not name.startswith("/best")}
    if saved.signature.method != blank.signature.method:
        reason: str | None = f"it was made by another method, {saved.signature.method}"
    elif saved.layout > blank.layout:
        reason = "its method's state is that of a later release; upgrade optax_vr"
    else:
        reason = _misfit(blank.arrays, arrays, plan.max_outer)
        reason = reason or blank.signature.other_operations(saved.signature)
    if reason:
        raise ValueError(f"cannot resume from {what}: {reason}")
    xp = checks.array_module((blank.arrays, arrays))
    # A metric may come or go. One that comes is NaN for the loops so far.
    history = xp.pad(arrays["/history"], ((0, 0), (0, 1)), constant_values=np.nan)
    entries = plan.room(arrays["/outer_loops"]) if plan.grows else plan.entries
    arrays = arrays | {
        "/history": resized(history[:, : fresh.history.shape[1]], entries),
        "/status": np.asarray(RUNNING, np.int32),
    }
    if not plan.default_tol:
        arrays |= {name: blank.arrays[name] for name in ("/tol", "/rtol")}

    def own(name: str, like: Array) -> Array:
        """A copy, since the loop consumes its carry."""
        leaf = xp.array(arrays[name])[()]
        if is_key(like):
            return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
        return leaf

    leaves, structure = jax.tree.flatten(fresh)
    return jax.tree.unflatten(structure, [*map(own, blank.arrays, leaves)])
