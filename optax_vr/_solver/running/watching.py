"""What the host does between loops: a progress bar and a callback. Compiled code is the same."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np

from optax_vr._solver.results.result import Result
from optax_vr._solver.storage.names import is_key
from optax_vr._src.runner.carry import Carry, Run
from optax_vr._src.runner.drivers import Watcher
from optax_vr._src.runner.status import Status
from optax_vr._src.utils import checks

Callback = Callable[[Result], object]


@contextlib.contextmanager
def progress_bar(max_outer: int, label: str | bool) -> Iterator[Watcher]:
    tqdm = checks.extra("tqdm.auto", "progress").tqdm
    with tqdm(total=max_outer, unit="loop", desc=label if isinstance(label, str) else None) as bar:

        def show(run: Run) -> None:
            least = np.fmin.reduce(np.asarray(run.carry.grad_norm), axis=None)
            bar.set_postfix_str(f"gradient norm {least:.1e}", refresh=False)
            bar.update(int(np.max(np.asarray(run.carry.outer))) - bar.n)

        yield show


def calling(callback: Callback, result_of: Callable[[Carry], Result], first: Run) -> Watcher:
    """Calls back once for each new entry of the history."""
    shown = int(first.carry.outer)

    def watch(run: Run) -> Run | None:
        nonlocal shown
        if shown == int(run.carry.outer):
            return None
        shown = int(run.carry.outer)
        # The next loop uses up the arrays, and the callback may keep its result.
        carry = jax.tree.map(lambda x: x.copy() if is_key(x) else np.array(x)[()], run.carry)
        so_far = carry._replace(status=np.int32(Status.MAX_OUTER)) if run.running else carry
        answer = callback(result_of(so_far))
        # A count, such as `file.write` returns, is no wish to stop.
        stops = (answer is True or getattr(answer, "dtype", None) == np.dtype(bool)) and answer
        if not (stops and run.running):
            return None
        return run._replace(carry=carry._replace(status=np.int32(Status.STOPPED)), due=np.False_)

    return watch
