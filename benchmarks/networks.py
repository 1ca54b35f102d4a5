"""AdamW, with and without variance reduction, on an MLP and a small CNN for 5,000 MNIST digits.

Each optimizer gets eight trials on one seed, and the one with the least held-out loss then runs on
five other seeds. A run has a budget of passes, over which the step size falls along a cosine. The
second table gives each optimizer as many passes as fit into the time that AdamW's take.
"""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import flax.linen as nn
import jax
import numpy as np
import optax
from common import arguments, header, row, shared_problems

import optax_vr as vr

PASSES, BATCH, SEEDS, DECAY = 30, 50, 5, 0.05
RATES = 1e-3 * 2.0 ** np.arange(-2, 6)


class MLP(nn.Module):
    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        return nn.Dense(10)(nn.relu(nn.Dense(64)(nn.relu(nn.Dense(128)(x)))))


def _patches(x: jax.Array) -> jax.Array:
    """Of 4 by 4 pixels, at a stride of 2."""
    side = x.shape[1] // 2
    blocks = x[:, : 2 * side, : 2 * side].reshape(len(x), side, 2, side, 2, -1).swapaxes(2, 3)
    blocks = blocks.reshape(len(x), side, side, -1)
    corners = [blocks[:, i : side - 1 + i, j : side - 1 + j] for i in (0, 1) for j in (0, 1)]
    return jax.numpy.concatenate(corners, axis=-1)


class CNN(nn.Module):
    """Convolutions are matrix products here: on a CPU, XLA's are ten times slower in a branch."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x.reshape(-1, 28, 28, 1)
        for features in (8, 16):
            x = nn.relu(nn.Dense(features)(_patches(x)))
        return nn.Dense(10)(x.reshape(len(x), -1))


class Optimizer(NamedTuple):
    before: Callable[[float, int], optax.GradientTransformation]  # of its setting and the steps
    passes: int  # in an epoch
    trials: list[tuple[float, float]]  # step sizes and settings
    b1: float = 0.9


def _alpha_svrg(first: float, steps: int) -> optax.GradientTransformation:
    return vr.scale_by_svrg(coefficient=lambda k: first * (1 - k / steps))


def _two_by_four(*settings: float) -> list[tuple[float, float]]:
    return [(rate, x) for rate in RATES[3:7] for x in settings]


OPTIMIZERS = {
    "AdamW": Optimizer(lambda *_: optax.identity(), 1, [(rate, 0.0) for rate in RATES]),
    "alpha-SVRG": Optimizer(_alpha_svrg, 3, _two_by_four(0.5, 0.75)),
    "MARS": Optimizer(lambda x, _: vr.scale_by_mars(x), 1, _two_by_four(0.025, 0.1), 0.95),
}


class Outcome(NamedTuple):
    loss: float  # on the training rows
    held_out_loss: float
    accuracy: float
    seconds: float


@functools.cache
def trainer(model: nn.Module, name: str) -> Callable[..., tuple]:
    """An epoch of `train_step`, compiled once for all trials."""
    own = OPTIMIZERS[name]

    def loss(params: dict, batch: tuple) -> jax.Array:
        logits = model.apply(params, batch[0])
        return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

    def chain(rate: float, setting: float, steps: int) -> optax.GradientTransformation:
        falling = lambda k: rate * optax.cosine_decay_schedule(1.0, 1.0)(k / steps)
        before = own.before(setting, steps)
        return optax.chain(before, optax.adamw(falling, own.b1, weight_decay=DECAY))

    @jax.jit
    def epoch(carry: tuple, rows: jax.Array, data: tuple, numbers: tuple) -> tuple:
        step = vr.train_step(loss, chain(*numbers))
        body = lambda carry, some: (step(*carry, (data[0][some], data[1][some]), data)[:2], None)
        return jax.lax.scan(body, carry, rows)[0]

    accuracy = lambda params, data: (model.apply(params, data[0]).argmax(1) == data[1]).mean()
    return chain, epoch, jax.jit(loss), jax.jit(accuracy)


def train(model: nn.Module, name: str, trial: tuple, epochs: int, seed: int, data: list) -> Outcome:
    (chain, epoch, loss, accuracy), (rows, held_out) = trainer(model, name), data
    rng, n = np.random.default_rng(seed), len(rows[1])
    numbers, params = (*trial, epochs * n // BATCH), model.init(jax.random.key(seed), rows[0][:1])
    carry = jax.block_until_ready((params, chain(*numbers).init(params)))
    began = time.perf_counter()
    for _ in range(epochs):
        carry = epoch(carry, rng.permutation(n).reshape(-1, BATCH), rows, numbers)
    params, seconds = jax.block_until_ready(carry)[0], time.perf_counter() - began
    found = loss(params, rows), loss(params, held_out), accuracy(params, held_out)
    return Outcome(*map(float, found), seconds)


def main() -> None:
    shared = arguments(__doc__).shared
    jax.config.update("jax_enable_x64", False)
    X, y = shared_problems(shared).mnist()
    parts = np.split(np.random.default_rng(0).permutation(len(y)), [3500, 4000])
    rows, tuning, test = (jax.device_put((np.float32(X[i]), np.int32(y[i]))) for i in parts)
    header("model", "optimizer", "trial", "equal", "epochs", "s", "training loss", "accuracy")
    for model in (MLP(), CNN()):
        budget = None
        for name, own in OPTIMIZERS.items():
            run, epochs = functools.partial(train, model, name), PASSES // own.passes
            score = lambda x, run=run, k=epochs: run(x, k, SEEDS, [rows, tuning]).held_out_loss
            trial = own.trials[np.nanargmin(list(map(score, own.trials)))]
            for equal in ("passes", "time")[: 1 if budget is None else 2]:
                found = np.array([run(trial, epochs, seed, [rows, test]) for seed in range(SEEDS)])
                middle, least, most = (Outcome(*f(found, 0)) for f in (np.median, np.min, np.max))
                loss = f"{middle.loss:.4f} ({least.loss:.4f} to {most.loss:.4f})"
                right = f"{middle.accuracy:.3f} ({least.accuracy:.3f} to {most.accuracy:.3f})"
                cells = ("{:g}, {:g}".format(*trial), equal, epochs, f"{middle.seconds:.2f}")
                row(type(model).__name__, name, *cells, loss, right)
                budget = budget or middle.seconds
                epochs = max(1, round(epochs * budget / middle.seconds))


if __name__ == "__main__":
    main()
