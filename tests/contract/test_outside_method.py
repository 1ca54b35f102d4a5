"""A method written outside the package, against the contract alone, runs wherever ours do."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy_methods
import optax
import pytest
from problems import by_hand, classification, compilations, logistic, newton, solver_batches

import optax_vr as vr
from optax_vr._methods.method import Loop, Method, Point, new_loop
from optax_vr._src.parts.transformation import transformation

DATA, START = classification(50, 5), np.zeros(5)
OPTIONS = {"batch_size": 5, "tol": 0}


class State(NamedTuple):
    velocity: Any
    loop: Loop
    centre: Any
    slope: Any


@dataclasses.dataclass(frozen=True)
class HeavyBall(Method[State]):
    """SVRG with heavy-ball momentum, whose state shares no field name with ours but `loop`."""

    rate: float
    steps: int | None = None

    def init(self, params, setup):
        zeros = optax.tree.zeros_like(params)
        steps = self.steps or (setup.epoch if setup else 1)  # a driver calls again, with its setup
        return State(zeros, new_loop("heavy ball", params, steps), zeros, zeros)

    def anchor(self, state):
        return Point(state.centre, None, state.slope)

    def open(self, state, point, notes, context):
        loop = state.loop.restart(state.loop.epoch).advance(0)
        return self._move(State(state.velocity, loop, point.params, point.grad), point.grad)

    def step(self, state, params, grads, context):
        change, evaluations = context.gradient_change(grads, state.centre)
        state = state._replace(loop=state.loop.advance(evaluations))
        return self._move(state, optax.tree.add(state.slope, change))

    def _move(self, state, estimate):
        velocity = jax.tree.map(lambda v, g: v / 2 - self.rate * g, state.velocity, estimate)
        return velocity, state._replace(velocity=velocity)


def heavy_ball(rate, steps=None):
    return transformation(HeavyBall(rate, steps))


def in_numpy(rate, loops, seed=0):
    rows, x, velocity = solver_batches(50, 5, seed=seed), START, 0
    gradient = lambda w, i: numpy_methods.gradient(w, DATA[0][i], DATA[1][i])
    for k in range(loops):
        w, full = x, gradient(x, slice(None))
        for t in range(10):
            i = rows(k, max(t - 1, 0))
            velocity = velocity / 2 - rate * (gradient(x, i) - gradient(w, i) + full)
            x = x + velocity
    return x


@pytest.mark.parametrize("wrap", [lambda method: method, optax.chain])
def test_solve(wrap):
    for rate in (0.1, 0.2):
        with compilations() as seen:
            result = vr.solve(logistic, START, DATA, wrap(heavy_ball(rate)), max_outer=4, **OPTIONS)
        np.testing.assert_allclose(result.params, in_numpy(rate, 4), atol=1e-12)
    assert not seen and result.passes == pytest.approx(5 + 4 * 9 * 2 / 10)


def test_sweep():
    runs = vr.sweep(logistic, START, DATA, heavy_ball, [0.1, 0.2], seeds=2, max_outer=4, **OPTIONS)
    np.testing.assert_allclose(runs.params[1, 1], in_numpy(0.2, 4, seed=1), atol=1e-12)


def test_a_stream_and_the_default_stopping_rule():
    batches = lambda: ((DATA[0][i::2], DATA[1][i::2]) for i in (0, 1))
    result = vr.solve(logistic, START, batches, heavy_ball(0.1))
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params, newton(logistic, START, DATA)[0], atol=1e-6)


def test_resume(tmp_path):
    run = lambda **more: vr.solve(logistic, START, DATA, heavy_ball(0.1), **OPTIONS, **more)
    half = run(max_outer=2, checkpoint=tmp_path)
    for source in ({"resume": half}, {"checkpoint": tmp_path}):
        np.testing.assert_allclose(run(max_outer=4, **source).params, in_numpy(0.1, 4), atol=1e-12)


def test_by_hand():
    rows = solver_batches(50, 5)
    batches = [rows(k, max(t - 1, 0)) for k in range(2) for t in range(10)]
    iterates, _ = by_hand(heavy_ball(0.1, 10), logistic, jnp.zeros(5), DATA, batches)
    np.testing.assert_allclose(iterates[-1], in_numpy(0.1, 2), atol=1e-12)
