"""Checkpoints, through Orbax. The format is described in docs/scaling.md."""

import contextlib
import dataclasses
import itertools
import logging
import os
import re
import textwrap
import uuid
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from optax_vr._solver.job.signatures import Signature
from optax_vr._solver.storage import migrations
from optax_vr._solver.storage.names import FORMAT_VERSION, Saved, saved_run
from optax_vr._src.runner.carry import Carry
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import PathLike

_WRITTEN = ("about", "arrays", "_CHECKPOINT_METADATA", "commit_success.txt")  # in a step's folder


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Orbax logs a warning for each numbered folder that is no checkpoint, and each failed read."""
    logger, drop = logging.getLogger("absl"), lambda _: False
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)


def _read_through(arrays: PathLike) -> None:
    """Raises at the first damage. Orbax reads all at once, and each read left over then prints."""
    name = os.fspath(arrays)
    base = name + "/" if "://" in name else {"driver": "file", "path": name + "/"}
    stores = checks.extra("tensorstore", "checkpoint").KvStore
    store = stores.open({"driver": "ocdbt", "base": base}).result()
    for key in store.list().result():
        store.read(key).result()


def _gist(error: Exception) -> str:
    return textwrap.shorten(str(error) or type(error).__name__, 160, placeholder=" ...")


class _Refused(ValueError):
    """A sound checkpoint that this release cannot read."""


def _location(folder: PathLike) -> Any:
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
    """A folder with the last two checkpoints of one run. Orbax makes each appear atomically.

    The folder may hold the user's own files, under numbers too. Those are left alone.
    """

    def __init__(self, folder: PathLike) -> None:
        self.ocp = checks.extra("orbax.checkpoint", "checkpoint")
        self.folder = _location(folder)
        self.damaged: dict[int, Exception] = {}
        self.manager, self.loops = self._open(), 0

    def _open(self) -> Any:
        options = self.ocp.CheckpointManagerOptions(enable_async_checkpointing=False)
        with _quietly():
            return self.ocp.CheckpointManager(self.folder, options=options)

    def _steps(self) -> list[int]:
        """The numbered folders that have a checkpoint's listing, sound or not."""
        numbered = (x for x in self.folder.iterdir() if re.fullmatch(r"0|[1-9][0-9]*", x.name))
        return sorted(int(x.name) for x in numbered if (x / "about" / "metadata").exists())

    def _remove(self, step: int) -> None:
        place = self.folder / str(step)
        if b'"optax_vr"' in (place / "about" / "metadata").read_bytes():
            for entry in filter(lambda x: x.exists(), (place / name for name in _WRITTEN)):
                entry.rmtree() if entry.is_dir() else entry.unlink()
            if not any(place.iterdir()):
                place.rmdir()

    def _in_first_process(self, change: Callable[[int], None], steps: Iterable[int]) -> None:
        for step in steps if jax.process_index() == 0 else ():
            change(step)
        if jax.process_count() > 1:
            multihost_utils.sync_global_devices("optax_vr: checkpoints tidied")

    def close(self) -> None:
        self.manager.close()

    def save(self, carry: Carry) -> None:
        if self.damaged:
            self._set_damaged_aside()
        if int(carry.loops_opened) <= self.loops:
            return  # stopping changes nothing that a resumed run does not work out again
        saved = saved_run(carry)
        named = {name: np.array(leaf) for name, leaf in saved.arrays.items()}
        listing = [
            {"name": name, "shape": x.shape, "dtype": str(x.dtype), "crc32": _checksum(x)}
            for name, x in named.items()
        ]
        about = {"format": "optax_vr", "version": FORMAT_VERSION, "arrays": listing}
        about["state_layout"] = saved.layout
        about |= dataclasses.asdict(saved.signature)
        arrays = {str(i): x for i, x in enumerate(named.values()) if x.size}
        args = self.ocp.args
        items = args.Composite(about=args.JsonSave(about), arrays=args.StandardSave(arrays))
        self.loops, steps = int(carry.loops_opened), self._steps()
        numbers = itertools.count(max([self.loops, *(step + 1 for step in steps)]))
        step = next(x for x in numbers if not (self.folder / str(x)).exists())
        self._in_first_process(self._remove_unfinished, [step])
        self.manager.save(step, args=items, force=True)
        self._in_first_process(self._remove, steps[:-1])

    def _remove_unfinished(self, _: int) -> None:
        for left in self.folder.glob("*.orbax-checkpoint-tmp*"):
            if all(x.name.startswith(_WRITTEN) for x in left.iterdir()):
                left.rmtree()

    def _set_damaged_aside(self) -> None:
        """Frees their step numbers for the resumed run, and deletes nothing."""
        self.manager.close()
        name = lambda step: f"{step}.damaged-{uuid.uuid4().hex[:8]}"
        rename = lambda step: (self.folder / str(step)).rename(self.folder / name(step))
        self._in_first_process(rename, self.damaged)
        self.damaged, self.manager = {}, self._open()

    def load(self) -> Saved | None:
        """The latest sound checkpoint, or None if there is none yet."""
        for step in reversed(self._steps()):
            try:
                with _quietly():
                    saved = self._read(step)
            except _Refused:
                raise
            except Exception as error:  # Orbax and TensorStore report damage as many types
                self.damaged[step] = error
                continue
            for lost, cause in self.damaged.items():
                warnings.warn(
                    f"the checkpoint {self.folder / str(lost)} is damaged ({_gist(cause)}); "
                    f"resuming from step {step}",
                    stacklevel=4,
                )
            self.loops = int(saved.arrays.get("/loops_opened", step))
            return saved
        for step, cause in self.damaged.items():
            raise ValueError(
                f"cannot resume from {self.folder / str(step)}: it is damaged, or not from "
                f"optax_vr ({_gist(cause)}), and no earlier checkpoint is sound"
            ) from None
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
        _read_through(self.folder / str(step) / "arrays")
        stored = self.manager.restore(step, args=args.Composite(arrays=wanted)).arrays
        arrays = {}
        for i, item in enumerate(about["arrays"]):
            arrays[item["name"]] = array = stored[str(i)] if blanks[i].size else blanks[i]
            if "crc32" in item and item["crc32"] != _checksum(array):
                raise ValueError(f"{item['name'][1:]} does not match its checksum")
        if about["version"] < 4:
            signature = migrations.old_signature(about, arrays)
        else:
            signature = Signature(about["method"], tuple(about["operations"]), about["versions"])
        return Saved(arrays, signature, about["version"], about.get("state_layout", 1))
