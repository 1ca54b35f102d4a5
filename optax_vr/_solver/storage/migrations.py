"""Brings a stored run up to the present format, and to the present layout of its method's state."""

import re
import zlib
from collections.abc import Mapping

from optax_vr._solver.job.signatures import Signature
from optax_vr._solver.storage import names
from optax_vr._solver.storage.names import Name, Saved
from optax_vr._src.parts.loops import Loop
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import random
from optax_vr._src.utils.types import Array, Tree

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
# A restarted method keeps these fields of its loop, which the history gives for its last loop.
_KEPT = ("/step", "/length", "/step_size")
# What `optax.inject_hyperparams` holds of `scale_by_svrg` from version 3 on.
_NEW_HYPERPARAMETER = (".hyperparams", "['coefficient']")
# Up to version 3, a state held a hash of its method's name. Two of those names were others.
_OLD_NAMES = {
    "adagrad": "armijo_adagrad",
    "plain": "optax",
    **{x: x for x in ("auto_svrg", "adasvrg", "multistage_adasvrg", "hybrid_adasvrg")},
    **{x: x for x in ("scale_by_svrg", "svrg", "loopless_svrg", "sarah", "svrg_bb")},
}
_OLD_METHOD = re.compile(r"[./]loop[./]method$")
_OLD_LOOP_FIELDS = re.compile(r"[./]loop[./](method|evaluations|verdict[./]\w+)$")


def old_signature(about: Mapping[str, Tree], arrays: Mapping[str, Array]) -> Signature:
    """That of a checkpoint of version 1, 2 or 3.

    Only version 3 lists operations. In a chain around one of our methods it counted some that are
    no longer counted, so those lists are taken as unknown.
    """
    (stored,) = (int(x) for name, x in arrays.items() if _OLD_METHOD.search(name))
    names = {zlib.crc32(old.encode()) >> 1: new for old, new in _OLD_NAMES.items()}
    method = names.get(stored, "unknown")
    if "operations" in about and method == "optax":
        return Signature(method, tuple(about["operations"]), about["versions"])
    return Signature(method, None)


def _from_version_3(arrays: dict[str, Array], fresh: dict[Name, Array]) -> dict[str, Array]:
    """The loop has gained a cost, and its verdict has gone to the states that read it."""
    kept = {name: x for name, x in arrays.items() if not _OLD_LOOP_FIELDS.search(name)}
    first_loss = [x for name, x in arrays.items() if re.search(r"loop.verdict.value$", name)]
    for name, array in fresh.items():
        joined = "".join(name)
        if name[-2:-1] == ("/cost",):
            kept.setdefault(joined, array)
        elif name[-2:-1] == ("/verdict",):
            old = joined.replace("/verdict/", "/loop/verdict/")
            kept.setdefault(joined, arrays.get(old, array))
        elif name[-1] == "/first_loss":
            kept.setdefault(joined, first_loss[0] if first_loss else array)
    return kept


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
        old = arrays.get(spelt(*name))
        if name[0] in ("/candidate", "/answer") and old is not None:
            arrays[spelt(*name)] = old.astype(array.dtype) if old.itemsize < 4 else old
    return saved._replace(arrays=arrays)


def migrated(saved: Saved, fresh: Carry) -> dict[str, Array]:
    if saved.layout < names.saved_run(fresh).layout:
        saved = _restarted(saved, fresh)
    own = names.leaves(fresh)
    arrays = dict(_from_version_1(saved, own) if saved.version == 1 else saved.arrays)
    if saved.version < 4:
        arrays = _from_version_3(arrays, own)
    for name, array in own.items():
        if name[-2:] == _NEW_HYPERPARAMETER and saved.version < 3:
            arrays.setdefault("".join(name), array)
        old = arrays.get("".join(name))
        if old is not None and array.shape == (0, *old.shape):
            arrays["".join(name)] = array  # the leaf is frozen now
    return arrays
