"""Runs one compiled program from several threads at once, on a CPU."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
from jax.extend import core

from optax_vr._solver.compiling import equations
from optax_vr._src.utils.types import Tree

_LAPACK = {x for x in vars(jax.lax.linalg).values() if isinstance(x, core.Primitive)}


def calls_lapack(jaxpr: core.Jaxpr) -> bool:
    """Two batched LAPACK calls at once can wait for each other for ever.

    This package's own calls avoid that with `arrays.factored`, but a user's function may not.
    """
    return any(x.primitive in _LAPACK for x in equations.all_of(jaxpr))


def calls_python(jaxpr: core.Jaxpr) -> bool:
    return any(x.primitive.name.endswith("callback") for x in equations.all_of(jaxpr))


def calls(
    compiled: Callable[..., Tree], arguments: Iterable[tuple[Tree, ...]], threads: int
) -> Iterator[Tree]:
    """Gives the results in order. JAX's settings belong to a thread, so none of these may trace."""
    precision = jax.enable_x64.value

    def run(args: tuple[Tree, ...]) -> Tree:
        with jax.enable_x64(precision):
            return jax.block_until_ready(compiled(*args))

    with ThreadPoolExecutor(threads) as pool:
        yield from pool.map(run, arguments)
