"""The studies whose files are kept as fixtures. Running this writes them to the folder given."""

import sys
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import optax_vr as vr


class Line(NamedTuple):
    slope: jax.Array
    rest: dict


ROWS = np.linspace(0, 1, 12), np.linspace(1, 3, 12) ** 2
START = Line(np.zeros(2, np.float32), {"offsets": [jnp.zeros((), jnp.bfloat16)]})


def loss(line, batch, powers=(1, 2), weigh=jnp.square):
    terms = sum(line.slope[i] * batch[0] ** power for i, power in enumerate(powers))
    residuals = terms + line.rest["offsets"][0] - batch[1]
    return weigh(residuals).mean().astype(jnp.float32), {"worst": abs(residuals).max()}


def length(line):
    return line.slope @ line.slope


def sweep():
    axes = {"loss_grid": {"powers": [(1,), (1, 2)], "weigh": [jnp.square, optax.huber_loss]}}
    options = {"seeds": [3, 7], "max_outer": 4, "tol": 0, "has_aux": True, "metric": length}
    return vr.sweep(loss, START, ROWS, optax.sgd, [0.01, 0.1, 1e9], **axes, **options)


def comparison():
    def plain(line, batch):
        return loss(line, batch)[0]

    options = {"step_sizes": [0.01, 0.1], "seeds": 2, "batch_size": 3, "max_passes": 12}
    return vr.compare(plain, START, ROWS, ["adam", "adasvrg"], metric=length, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sweep().save(Path(sys.argv[1], "sweep_v1.npz"))
    comparison().save(Path(sys.argv[1], "comparison_v2.npz"))
