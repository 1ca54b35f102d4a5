"""The compiled runner, its two drivers and its sweep, against the algorithms in NumPy."""

import functools

import alone
import jax
import jax.numpy as jnp
import numpy as np
import numpy_methods as ref
import optax
import pytest
from problems import classification, logistic, solver_batches

from optax_vr._src.adasvrg import adasvrg, scale_by_adasvrg
from optax_vr._src.armijo_adagrad import armijo_adagrad
from optax_vr._src.finite_sum import FiniteSum
from optax_vr._src.multistage import multistage_adasvrg
from optax_vr._src.runner import drivers, sweep
from optax_vr._src.runner.status import Status
from optax_vr._src.runner.stopping import StoppingRule
from optax_vr._src.svrg import sarah, svrg
from optax_vr._src.utils import random

DATA, START, M, LOOPS = classification(50, 5), np.full(5, 0.1), 8, 4
ROWS = FiniteSum(logistic, DATA, 50, 6, "shuffle")
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-10)


def in_numpy(eta, loops=LOOPS, seed=0, **options):
    rows = solver_batches(50, 6, seed=seed)
    return ref.svrg_family(DATA, START, lambda _: eta, [M] * loops, rows, **options)[0]


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (svrg(0.3), {}),
        (sarah(0.3), {"recursive": True}),
        (adasvrg(0.3), {"variant": "scalar"}),
        (adasvrg(0.3, snapshot="average"), {"variant": "scalar", "average": True}),
        (adasvrg(0.3, termination="adaptive"), {"variant": "scalar", "threshold": 0.5}),
        (adasvrg(0.3, variant="diagonal"), {"variant": "diagonal"}),
    ],
)
def test_iterates(method, options):
    snapshots, carry = in_numpy(0.3, **options), alone.run(ROWS, method, START, LOOPS)
    close(carry.answer, snapshots[-1])
    close(alone.history(carry).loss, [ref.value(w, *DATA) for w in snapshots])
    assert carry.status == Status.MAX_OUTER


def test_methods_with_schedules_of_their_own():
    rows = solver_batches(50, 6)
    carry = alone.run(ROWS, multistage_adasvrg(0.3, epsilon=0.2), START, 50)
    assert carry.outer == 9
    close(carry.answer, ref.multistage(DATA, START, 0.3, 3, 3, rows))
    expected = ref.adagrad(DATA, START, M, M * LOOPS, rows)[0]
    close(alone.run(ROWS, armijo_adagrad(), START, LOOPS).answer, expected)


@pytest.mark.parametrize(
    "options",
    [{}, {"variant": "diagonal"}, {"variant": "full", "delta": 1e-4}, {"termination": "adaptive"}],
    ids=str,
)
def test_scale_by_adasvrg_and_a_learning_rate_make_adasvrg(options):
    chain = optax.chain(scale_by_adasvrg(**options), optax.scale_by_learning_rate(0.3))
    found, wanted = (alone.run(ROWS, x, START, LOOPS) for x in (chain, adasvrg(0.3, **options)))
    close(found.answer, wanted.answer)
    close(alone.history(found).passes, alone.history(wanted).passes)


def test_the_inner_loop_is_a_while_loop_whose_carry_holds_the_ratio():
    method = adasvrg(0.3, termination="adaptive")
    traced = jax.make_jaxpr(lambda x: alone.run(ROWS, method, x, LOOPS))(START)

    def carries(jaxpr, depth):
        for equation in jaxpr.eqns:
            loop = equation.primitive.name == "while"
            if loop and depth == 2:  # It is inside the outer loop and the loop over draws.
                yield [v.aval.shape for v in equation.outvars]
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from carries(inner, depth + loop)

    (shapes,) = carries(next(jax.extend.core.jaxprs_in_params({"": traced})), 0)
    assert (10 * M // 4 + 2,) in shapes


def test_the_two_drivers_give_the_same_run():
    runner = alone.runner(ROWS, svrg(0.3), jnp.asarray(START), 6)
    first, seen = jax.jit(functools.partial(alone.first_run, runner))(START), []
    advance = jax.jit(runner.advance)
    watch = lambda run: seen.append(int(run.carry.outer))
    sliced = drivers.in_slices(advance, first, watchers=[watch], pace=drivers.Pace(most=2))
    close(sliced.carry.answer, in_numpy(0.3, 6)[-1])
    assert seen[-1] == 6 and max(np.diff(seen)) <= 2
    close(drivers.on_host(runner, first).carry.answer, sliced.carry.answer)


def test_a_tolerance_stops_the_run_at_the_first_snapshot_that_meets_it():
    norms = [np.linalg.norm(ref.gradient(w, *DATA)) for w in in_numpy(0.3, 12)]
    carry = alone.run(ROWS, svrg(0.3), START, 12, tol=1.01 * norms[5])
    assert (carry.status, carry.outer) == (Status.CONVERGED, 5)


class AtThirdLoop(StoppingRule):
    checks = True

    def schedule(self, run, last_answer):
        return run._replace(due=run.carry.outer == 3)

    def check(self, run):
        carry = run.carry._replace(status=jnp.int32(Status.STOPPED))
        return run._replace(carry=carry, due=jnp.array(False))


def test_the_stopping_rule_is_an_argument():
    carry = alone.run(ROWS, svrg(0.3), START, 12, rule=AtThirdLoop())
    assert (carry.status, carry.outer) == (Status.STOPPED, 3)


@pytest.mark.parametrize("narrows", [False, True])
def test_a_sweep_runs_each_lane_as_if_alone(narrows):
    steps, widths = np.array([[0.1, 1e9, 0.3, 1e10]] * 2), []
    lanes = sweep.Lanes(steps, np.stack([random.key_data(seed) for seed in (0, 1)]))
    runner_at = lambda eta: alone.runner(ROWS, svrg(eta), jnp.asarray(START), LOOPS, paired=True)
    begin = jax.jit(functools.partial(sweep.begin, runner_at, tol=0.0))
    compiled = jax.jit(functools.partial(sweep.advance, runner_at, checks=False))
    advance = lambda lanes, *rest: widths.append(lanes.settings.shape[1]) or compiled(lanes, *rest)
    runs = jax.device_get(begin(lanes, np.broadcast_to(START, (2, 4, 5))))
    carry = sweep.Narrowing(advance, None, lambda *_: narrows).finished(lanes, runs).carry
    assert (carry.status[:, 1::2] == Status.DIVERGED).all() and widths[-1] == (2 if narrows else 4)
    for seed, lane in [(0, 0), (1, 0), (1, 2)]:
        close(carry.answer[seed, lane], in_numpy(steps[seed, lane], seed=seed)[-1])
