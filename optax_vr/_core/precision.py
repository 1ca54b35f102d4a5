"""The precision of float32 matrix products."""

import contextlib

import jax


def full() -> contextlib.AbstractContextManager[object]:
    """Keeps all 24 bits in what is traced inside, unless the user has chosen a precision.

    By default recent GPUs keep 10 and TPUs 7, at which every method stalls.
    """
    if jax.config.jax_default_matmul_precision is None:  # type: ignore[attr-defined]
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()
