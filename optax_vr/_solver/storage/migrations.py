"""Brings a stored run up to the present format, and to the present layout of its method's state."""

from optax_vr._methods.method import Loop
from optax_vr._solver.storage import names
from optax_vr._solver.storage.names import Name, Saved
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import random
from optax_vr._src.utils.types import Array

# Version 1 spelt a word as `.word`, but for these.
_VERSION_1 = {
    "/candidate": ".params",
    "/loops_opened": ".tick",
    "/outer_loops": ".outer",
    "/max_norm": ".peak",
    "/first_scale": ".scale",
    "/snapshots": ".outer",
    "/nonfinite": ".walled",
    "/earlier_traces": ".ledger",
}
# Of a restarted method's loop: which method it is, and what the history says of its last loop.
_KEPT = ("/method", "/step", "/length", "/step_size")
# What `optax.inject_hyperparams` holds of `scale_by_svrg` from version 3 on.
_NEW_HYPERPARAMETER = (".hyperparams", "['coefficient']")


def _spelt(name: Name, version: int) -> str:
    if version > 1:
        return "".join(name)
    return "".join(_VERSION_1.get(x, "." + x[1:]) if x.startswith("/") else x for x in name)


def _from_version_1(saved: Saved, fresh: dict[Name, Array]) -> dict[str, Array]:
    """Arrays that the fresh run has no place for keep their old names, to be reported."""
    places = {_spelt(name, 1): name for name in fresh}
    arrays = {}
    for old, array in saved.arrays.items():
        name = places.get(old, (old,))
        # The package's own keys had as many words as they were given in.
        own_key = name[-1] in ("/key", "/termination")
        arrays["".join(name)] = random.two_words(array) if own_key else array
    return arrays


def _restarted(saved: Saved, fresh: Carry) -> Saved:
    """The method as new, at the best point so far. The history and the rest of a chain stay."""
    (method,) = (name[:-1] for name, node in names.walk(fresh) if isinstance(node, Loop))
    spelt = lambda *name: _spelt(name, saved.version)
    arrays = {k: x for k, x in saved.arrays.items() if not k.startswith(spelt(*method, "/"))}
    for name, array in names.leaves(fresh).items():
        if name[: len(method)] == method:
            kept = name[len(method) :] in [("/loop", word) for word in _KEPT]
            arrays[spelt(*name)] = saved.arrays.get(spelt(*name), array) if kept else array
        elif name[0] == "/candidate" and fresh.mean is None:
            arrays[spelt(*name)] = saved.arrays.get(spelt("/answer", *name[1:]), array)
        if name[0] in ("/candidate", "/answer") and (old := arrays.get(spelt(*name))) is not None:
            arrays[spelt(*name)] = old.astype(array.dtype) if old.itemsize < 4 else old
    return saved._replace(arrays=arrays)


def migrated(saved: Saved, fresh: Carry) -> dict[str, Array]:
    if saved.layout < names.saved_run(fresh).layout:
        saved = _restarted(saved, fresh)
    own = names.leaves(fresh)
    arrays = dict(_from_version_1(saved, own) if saved.version == 1 else saved.arrays)
    for name, array in own.items():
        if name[-2:] == _NEW_HYPERPARAMETER and saved.version < 3:
            arrays.setdefault("".join(name), array)
        if (old := arrays.get("".join(name))) is not None and array.shape == (0, *old.shape):
            arrays["".join(name)] = array  # the leaf is frozen now
    return arrays
