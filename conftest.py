"""Settings shared by the tests and the docstring examples.

The quick tests compile hundreds of programs and hardly run them. So all their processes share one
compilation cache, and compile without optimising. The slow tests optimise, and the processes that
they start compile just as a user's do.
"""

import gc
import os
import shutil
import tempfile
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_vr as vr

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"
gc.set_threshold(100_000)  # tracing makes many small objects, and looking for cycles slows it


def _with_quick_emitters():
    """They halve the time to compile, and later versions of JAX do not have them."""
    return os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # workers inherit the environment
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp()
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle ones spin on other workers' cores
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        if config.option.markexpr == "not slow" and jax.__version_info__[:2] == (0, 10):
            os.environ["XLA_FLAGS"] = _with_quick_emitters()
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    slow_worker = hasattr(config, "workerinput") and config.option.markexpr == "slow"
    if slow_worker and jax.__version_info__[:2] == (0, 10):
        with mock.patch.dict(os.environ, XLA_FLAGS=_with_quick_emitters()):
            jnp.zeros(()) + 1  # XLA reads its flags once


@pytest.fixture(autouse=True)
def _compiler_effort(request):
    optimised = any(map(request.node.get_closest_marker, ("slow", "optimised")))
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, optax=optax, vr=vr)
