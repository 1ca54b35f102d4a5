"""The progress bar. The host draws it between loops, so compiled code is the same without it."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from optax_vr._core import checks
from optax_vr._solve.stopping import Run


@contextlib.contextmanager
def progress_bar(max_outer: int, label: str | bool) -> Iterator[Callable[[Run], None]]:
    tqdm = checks.extra("tqdm.auto", "progress").tqdm
    with tqdm(total=max_outer, unit="loop", desc=label if isinstance(label, str) else None) as bar:

        def show(run: Run) -> None:
            least = np.fmin.reduce(np.asarray(run.carry.grad_norm), axis=None)
            bar.set_postfix_str(f"gradient norm {least:.1e}", refresh=False)
            bar.update(int(np.max(np.asarray(run.carry.outer))) - bar.n)

        yield show
