"""Checkpoints, through Orbax. The format is described in docs/scaling.md."""

import os
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from optax_vr import _checks
from optax_vr._solver.job import Carry
from optax_vr._solver.resume import entries

FORMAT_VERSION = 1


class Checkpoints:
    """A folder with the last two checkpoints of one run. Orbax makes each appear atomically."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.ocp = _checks.extra("orbax.checkpoint", "checkpoint")
        self.folder = Path(folder).absolute()
        options = self.ocp.CheckpointManagerOptions(
            max_to_keep=2, cleanup_tmp_directories=True, enable_async_checkpointing=False
        )
        self.manager = self.ocp.CheckpointManager(self.folder, options=options)

    def close(self) -> None:
        self.manager.close()

    def save(self, carry: Carry) -> None:
        if int(carry.tick) <= (self.manager.latest_step() or 0):
            return  # stopping changes nothing that a resumed run does not work out again
        named = {name: np.array(leaf) for name, leaf in entries(carry).items()}
        listing = [{"name": k, "shape": x.shape, "dtype": str(x.dtype)} for k, x in named.items()]
        about = {"format": "optax_vr", "version": FORMAT_VERSION, "arrays": listing}
        arrays = {str(i): x for i, x in enumerate(named.values()) if x.size}
        args = self.ocp.args
        items = args.Composite(about=args.JsonSave(about), arrays=args.StandardSave(arrays))
        self.manager.save(int(carry.tick), args=items, force=True)

    def load(self) -> dict[str, Any] | None:
        """The latest checkpoint's arrays by name, or None if there is none yet."""
        step, args = self.manager.latest_step(), self.ocp.args
        if step is None:
            return None
        refusal = f"cannot resume from {self.folder / str(step)}"
        try:
            about = self.manager.restore(step, args=args.Composite(about=args.JsonRestore())).about
        except (KeyError, OSError, ValueError) as error:
            raise ValueError(f"{refusal}: it is damaged, or not from optax_vr ({error})") from error
        if about.get("format") != "optax_vr" or about.get("version") != FORMAT_VERSION:
            raise ValueError(
                f"{refusal}: it has format {about.get('format')!r} version {about.get('version')}, "
                f"and this release reads 'optax_vr' version {FORMAT_VERSION}; upgrade optax_vr"
            )
        blanks = [np.zeros(item["shape"], jnp.dtype(item["dtype"])) for item in about["arrays"]]
        wanted = args.StandardRestore({str(i): x for i, x in enumerate(blanks) if x.size})
        arrays = self.manager.restore(step, args=args.Composite(arrays=wanted)).arrays
        return {
            item["name"]: arrays.get(str(i), blanks[i]) for i, item in enumerate(about["arrays"])
        }
