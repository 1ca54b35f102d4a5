"""Follows AdaGrad's accumulator step by step."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from optax_vr._solver import arguments
from optax_vr._src.adasvrg import adasvrg
from optax_vr._src.parts.loops import needs_full_grad
from optax_vr._src.sampling import Drawn
from optax_vr._src.utils import arrays, checks, random, trees
from optax_vr._src.utils.types import Key, Loss, Tree


class Growth(NamedTuple):
    """One entry per step, and the threshold."""

    trace: np.ndarray  # Tr G_t
    ratio: np.ndarray  # R_t, as of the latest even step
    ended: np.ndarray  # whether the inner loop ended here
    threshold: float


def record_growth(
    loss: Loss,
    params: Tree,
    data: Tree,
    *,
    batch_size: int | None = 64,
    epochs: int = 10,
    threshold: float = 0.5,
    key: Key = 0,
    **options: Any,
) -> Growth:
    """Runs AdaSVRG with adaptive termination, and records what its ratio test sees.

    Minibatches are drawn with replacement, and `options` go to `adasvrg`. Pass the result to
    `plots.accumulator_growth`.

    Returns:
      For each step, `trace` (Tr G_t), `ratio`, and `ended` (a loop ended); and the `threshold`.
    """
    arguments.check_problem(loss, "replacement")
    objective = arguments.in_memory(loss, data, batch_size, "replacement")
    method = adasvrg(
        inner_steps=objective.epoch, termination="adaptive", threshold=threshold, **options
    )
    steps = checks.count("epochs", epochs) * objective.epoch

    @jax.jit
    def run(params: Tree, data: Tree, key: jax.Array) -> Tree:
        held = objective.with_data(data)

        def step(carry: Tree, drawn: Drawn) -> Tree:
            (params, state), value_fn = carry, held.value_fn(drawn)
            updates, state = method.update(
                jax.grad(value_fn)(params),
                state,
                params,
                value_fn=value_fn,
                full_value_fn=held,
            )
            seen = (state.termination.latest, state.termination.ratio, needs_full_grad(state))
            return (optax.apply_updates(params, updates), state), seen

        start = (trees.cast_like(params, params), method.init(params))
        return jax.lax.scan(step, start, held.draw(key, 0, steps))[1]

    with arrays.full_precision():
        trace, ratio, ended = jax.device_get(run(params, objective.data, random.key_data(key)))
    return Growth(trace, ratio, ended, threshold)
