"""Options for XLA on a CPU. They are per program, so no setting is changed."""

import enum
import functools
from collections.abc import Mapping
from typing import cast

import jax
from jax.extend import core

from optax_vr._solver.compiling import equations
from optax_vr._src.utils import devices

# The older code generator for CPUs takes half the time. Later versions of JAX do not have it.
_OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False}
_WHOLE_KERNELS: dict[str, str | int] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}

Options = dict[str, str | int]


class Effort(enum.Enum):
    """How much time the compiler is to spend on a program."""

    FULL = enum.auto()
    QUICK = enum.auto()  # It runs as fast on large batches, and up to a tenth slower on one row.
    LOW = enum.auto()  # LLVM optimises less too, which saves another fifth.
    LEAST = enum.auto()  # LLVM does not optimise. That saves two thirds, but loops are slow.


_LLVM_LEVELS = {Effort.LOW: 1, Effort.LEAST: 0}


def _if_known(options: Mapping[str, str | int]) -> Options | None:
    """None where this XLA does not know them. It must be called on a CPU, at the top level."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return None
    return dict(options)


@functools.cache
def quick() -> Options | None:
    """Those that shorten compiling."""
    return _if_known(_OLDER_EMITTERS)


def for_effort(effort: Effort, jaxpr: core.Jaxpr) -> Options | None:
    """Needs the top level."""
    if effort is Effort.FULL or not devices.on_cpu():
        return None
    found = (suit(jaxpr) and quick()) or {}
    if effort in _LLVM_LEVELS:
        return found | {"xla_backend_optimization_level": _LLVM_LEVELS[effort]}
    return found


@functools.cache
def one_core() -> Options | None:
    """Those that keep a kernel from being split among cores, for when all are busy."""
    return _if_known(_WHOLE_KERNELS)


def suit(jaxpr: core.Jaxpr) -> bool:
    """Whether it would run as fast with the quick ones: they turn a scatter into a slow loop."""
    for equation in equations.all_of(jaxpr):
        scatter = equation.primitive.name.startswith("scatter")
        if scatter and cast(jax.core.ShapedArray, equation.invars[1].aval).ndim > 1:
            return False
    return True
