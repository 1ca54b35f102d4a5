"""The arguments `inner_steps` and `key`, which a driver fills in where the user gave none."""

import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp

from optax_vr._methods.method import Loop, Setup
from optax_vr._src.utils import checks, random
from optax_vr._src.utils.types import Array, Count, Key, Scalar
from optax_vr._src.utils.user_functions import UserFunction, of_loop, of_loop_and_loss

LONGEST_LOOP = 2**30  # steps are counted in 32 bits
_UNKNOWN_EPOCH = 2**10  # sets the room in the ratio test, for when `train_step` gives the epoch

InnerSteps: TypeAlias = Count | Callable[..., Scalar] | None  # as the user gives it
Lengths: TypeAlias = Count | UserFunction | None  # once checked


def check_inner_steps(inner_steps: InnerSteps) -> Lengths:
    if callable(inner_steps):
        arguments = inspect.signature(inner_steps).parameters.values()
        takes_loss = sum(a.default is a.empty for a in arguments) >= 2
        return UserFunction(inner_steps, of_loop_and_loss if takes_loss else of_loop)
    if inner_steps is None or checks.is_traced(inner_steps):
        return inner_steps
    if checks.count("inner_steps", inner_steps) > LONGEST_LOOP:
        raise ValueError(f"inner_steps can be at most 2**30, got {inner_steps}")
    return int(inner_steps)


def initial_epoch(inner_steps: Lengths, setup: Setup | None) -> Count:
    """`inner_steps` if it is a number, else the driver's; with neither, a stand-in."""
    if inner_steps is not None and not isinstance(inner_steps, UserFunction):
        return inner_steps
    return _UNKNOWN_EPOCH if setup is None else setup.epoch


def current_epoch(inner_steps: Lengths, loop: Loop, has_value: bool) -> Array:
    """`inner_steps` for the loop that opens: the driver's, a number, or a rule's answer."""
    if inner_steps is None:
        return loop.epoch
    if isinstance(inner_steps, UserFunction):
        if inner_steps.example is of_loop:
            wanted = inner_steps(loop.outer)
        elif has_value:
            wanted = inner_steps(loop.outer, loop.verdict.loss)
        else:
            raise ValueError("this inner_steps rule takes the loss: pass full_value with full_grad")
        inner_steps = jnp.nan_to_num(jnp.ceil(wanted))
    return jnp.clip(jnp.asarray(inner_steps), 1, LONGEST_LOOP).astype(jnp.int32)


def initial_key(key: Key | None, setup: Setup | None) -> Array:
    """The raw data of `key`, else of the driver's, else of seed 0."""
    if key is None and setup is not None:
        return random.fold(setup.key, -1)  # apart from the keys of the minibatches
    return jnp.array(random.key_data(0 if key is None else key))  # a copy, fit to donate
