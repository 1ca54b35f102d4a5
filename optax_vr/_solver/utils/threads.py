"""The host's cores, and keeping BLAS off those that XLA needs."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator

_LIMITING = threading.Lock()


def cores() -> int:
    """That this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


@functools.cache
def _limiter() -> Callable[[], contextlib.AbstractContextManager[object]]:
    try:
        import threadpoolctl
    except ImportError:  # then runs are slower, and no less right
        return contextlib.nullcontext
    return functools.partial(threadpoolctl.ThreadpoolController().limit, limits=1, user_api="blas")


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """After each call BLAS's threads spin for a while, which slows XLA's kernels up to tenfold.

    The limit is the whole process's, so only one caller at a time sets it and takes it back.
    """
    with contextlib.ExitStack() as stack:
        if _LIMITING.acquire(blocking=False):
            stack.callback(_LIMITING.release)
            stack.enter_context(_limiter()())
        yield
