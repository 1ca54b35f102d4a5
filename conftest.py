"""Settings shared by the tests and the docstring examples."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_vr as vr

jax.config.update("jax_enable_x64", True)
os.environ["MPLBACKEND"] = "Agg"


@pytest.fixture
def quick_compiling():
    """For tests that compile many programs and hardly run them."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(autouse=True)
def _names_for_docstring_examples(doctest_namespace):
    doctest_namespace.update(jax=jax, jnp=jnp, np=np, optax=optax, vr=vr)
