"""Checkpoints, through Orbax. The format is described in docs/scaling.md."""

import os
import re
import uuid
import warnings
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from optax_vr._core import checks
from optax_vr._core.types import Path
from optax_vr._job.carry import Carry
from optax_vr._job.recipes import Recipe
from optax_vr._storage.names import FORMAT_VERSION, Saved, saved_run


class _Refused(ValueError):
    """A sound checkpoint that this release cannot read."""


def _location(folder: Path) -> Any:
    """An absolute local path or a URL, as the kind of path that Orbax uses."""
    path = checks.extra("etils.epath", "checkpoint").Path
    name = re.sub(r"^(gs|s3|az|hf):/+", r"\1://", os.fspath(folder))  # pathlib drops one slash
    if "://" not in name:
        return path(os.path.abspath(os.path.expanduser(name)))
    try:
        return path(name)
    except KeyError:
        raise ValueError(
            f"Orbax cannot store a checkpoint at {name}; use a local path or gs://"
        ) from None


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(array.tobytes())


class Checkpoints:
    """A folder with the last two checkpoints of one run. Orbax makes each appear atomically."""

    def __init__(self, folder: Path) -> None:
        self.ocp = checks.extra("orbax.checkpoint", "checkpoint")
        self.folder = _location(folder)
        self.damaged: dict[int, Exception] = {}
        self.manager = self._open()

    def _open(self) -> Any:
        options = self.ocp.CheckpointManagerOptions(
            max_to_keep=2, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        return self.ocp.CheckpointManager(self.folder, options=options)

    def close(self) -> None:
        self.manager.close()

    def save(self, carry: Carry) -> None:
        if self.damaged:
            self._set_damaged_aside()
        if int(carry.loops_opened) <= (self.manager.latest_step() or 0):
            return  # stopping changes nothing that a resumed run does not work out again
        saved = saved_run(carry)
        named = {name: np.array(leaf) for name, leaf in saved.arrays.items()}
        listing = [
            {"name": name, "shape": x.shape, "dtype": str(x.dtype), "crc32": _checksum(x)}
            for name, x in named.items()
        ]
        about = {"format": "optax_vr", "version": FORMAT_VERSION, "arrays": listing}
        about["state_layout"] = saved.layout
        about |= {"operations": carry.recipe.operations, "versions": carry.recipe.versions}
        arrays = {str(i): x for i, x in enumerate(named.values()) if x.size}
        args = self.ocp.args
        items = args.Composite(about=args.JsonSave(about), arrays=args.StandardSave(arrays))
        self.manager.save(int(carry.loops_opened), args=items, force=True)

    def _set_damaged_aside(self) -> None:
        """Frees their step numbers for the resumed run, and deletes nothing."""
        self.manager.close()
        for step in self.damaged if jax.process_index() == 0 else ():
            (self.folder / str(step)).rename(self.folder / f"{step}.damaged-{uuid.uuid4().hex[:8]}")
        if jax.process_count() > 1:
            multihost_utils.sync_global_devices("optax_vr: damaged checkpoints set aside")
        self.damaged, self.manager = {}, self._open()

    def load(self) -> Saved | None:
        """The latest sound checkpoint, or None if there is none yet."""
        for step in sorted(self.manager.all_steps(), reverse=True):
            try:
                saved = self._read(step)
            except _Refused:
                raise
            except Exception as error:  # Orbax and TensorStore report damage as many types
                self.damaged[step] = error
                continue
            for lost, cause in self.damaged.items():
                warnings.warn(
                    f"the checkpoint {self.folder / str(lost)} is damaged ({cause}); "
                    f"resuming from step {step}",
                    stacklevel=4,
                )
            return saved
        for step, cause in self.damaged.items():
            raise ValueError(
                f"cannot resume from {self.folder / str(step)}: it is damaged, or not from "
                f"optax_vr ({cause}), and no earlier checkpoint is sound"
            ) from cause
        return None

    def _read(self, step: int) -> Saved:
        args = self.ocp.args
        about = self.manager.restore(step, args=args.Composite(about=args.JsonRestore())).about
        if about["format"] != "optax_vr" or about["version"] not in range(1, FORMAT_VERSION + 1):
            raise _Refused(
                f"cannot resume from {self.folder / str(step)}: it has format {about['format']!r} "
                f"version {about['version']}, and this release reads 'optax_vr' up to "
                f"version {FORMAT_VERSION}; upgrade optax_vr"
            )
        blanks = [np.zeros(item["shape"], jnp.dtype(item["dtype"])) for item in about["arrays"]]
        wanted = args.StandardRestore({str(i): x for i, x in enumerate(blanks) if x.size})
        stored = self.manager.restore(step, args=args.Composite(arrays=wanted)).arrays
        arrays = {}
        for i, item in enumerate(about["arrays"]):
            arrays[item["name"]] = array = stored[str(i)] if blanks[i].size else blanks[i]
            if "crc32" in item and item["crc32"] != _checksum(array):
                raise ValueError(f"{item['name'][1:]} does not match its checksum")
        known = "operations" in about  # from version 3 on
        recipe = Recipe(tuple(about["operations"]), about["versions"]) if known else None
        return Saved(arrays, recipe, about["version"], about.get("state_layout", 1))
