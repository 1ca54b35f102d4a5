"""Each method's iterates against the NumPy reading, through `update` and through `solve`."""

import functools

import jax.numpy as jnp
import numpy as np
import numpy_methods as ref
import optax
import pytest
from problems import by_hand, classification, logistic, solver_batches

import optax_vr as vr

DATA = classification(50, 5)
START, BATCH, M, LOOPS = np.full(5, 0.1), 6, 8, 4
close = functools.partial(np.testing.assert_allclose, rtol=0, atol=1e-10)
constant = lambda eta: lambda snapshots: eta
ada = functools.partial(vr.adasvrg, 0.3)
shrink = lambda x, A: x / max(1, np.linalg.norm(x) / 0.4)

CASES = {
    "svrg": (functools.partial(vr.svrg, 0.3), constant(0.3), {}),
    "schedule": (
        functools.partial(vr.svrg, optax.linear_schedule(0.5, 0.25, 4)),
        lambda snapshots: 0.5 - (len(snapshots) - 1) / 16,
        {},
    ),
    "sarah": (functools.partial(vr.sarah, 0.3), constant(0.3), {"recursive": True}),
    "svrg_bb": (functools.partial(vr.svrg_bb, 0.1), ref.barzilai_borwein(DATA, 0.1, M), {}),
    "scalar": (ada, constant(0.3), {"variant": "scalar"}),
    "average, adaptive": (
        functools.partial(ada, snapshot="average", termination="adaptive", threshold=0.2),
        constant(0.3),
        {"variant": "scalar", "average": True, "threshold": 0.2},
    ),
    "diagonal, adaptive": (
        functools.partial(ada, variant="diagonal", termination="adaptive"),
        constant(0.3),
        {"variant": "diagonal", "threshold": 0.5},
    ),
    # With delta = 1e-8 the square root of G is itself only known to 1e-8, in NumPy as in JAX.
    "full, adaptive": (
        functools.partial(ada, variant="full", delta=1e-4, termination="adaptive"),
        constant(0.3),
        {"variant": "full", "delta": 1e-4, "threshold": 0.5},
    ),
    "projected": (
        functools.partial(ada, projection=lambda p: optax.projections.projection_l2_ball(p, 0.4)),
        constant(0.3),
        {"variant": "scalar", "project": shrink},
    ),
}


def hand_batches(rows, lengths):
    """The first update of a loop ignores its minibatch."""
    return [rows(k, max(t - 1, 0)) for k, m in enumerate(lengths) for t in range(m)]


def run(method, loops=LOOPS, **options):
    return vr.solve(
        logistic, START, DATA, method, batch_size=BATCH, max_outer=loops, tol=0, **options
    )


@pytest.mark.parametrize("name", CASES)
def test_iterates(name):
    make, step_size, options = CASES[name]
    rows = solver_batches(50, BATCH)
    snapshots, lengths = ref.svrg_family(DATA, START, step_size, [M] * LOOPS, rows, **options)
    result = run(make())
    close(result.params, snapshots[-1])
    close(result.history.loss, [ref.value(w, *DATA) for w in snapshots])
    assert list(result.history.inner_steps[1:]) == lengths
    iterates, _ = by_hand(make(inner_steps=M), logistic, START, DATA, hand_batches(rows, lengths))
    close([iterates[i - 1] for i in np.cumsum(lengths)], snapshots[1:])


@pytest.mark.parametrize("termination", ["fixed", "adaptive"])
def test_heuristic(termination):
    make = functools.partial(vr.adasvrg, termination=termination, key=3)
    method, drawn = make(inner_steps=M), solver_batches(50, BATCH)
    rows = lambda k, t: drawn(k + 1, t)
    (probe,), state = by_hand(method, logistic, START, DATA, [rows(0, 0)], "full_grad")
    assert vr.needs_full_grad(state) and 0 < np.abs(probe - START).max() < 0.05
    snapshots, lengths = ref.svrg_family(
        DATA,
        START,
        ref.heuristic(DATA, np.asarray(probe)),
        [M] * LOOPS,
        rows,
        variant="scalar",
        threshold=0.5 if termination == "adaptive" else None,
    )
    close(run(make()).params, snapshots[-1])
    batches = hand_batches(rows, lengths)
    close(by_hand(method, logistic, START, DATA, batches)[0][-1], snapshots[-1])
    batches = [rows(0, 0), *batches]
    close(by_hand(method, logistic, START, DATA, batches, "full_grad")[0][-1], snapshots[-1])


def test_replacement_a_length_rule_and_the_mean_of_snapshots():
    rows = solver_batches(50, BATCH, "replacement", seed=7)
    snapshots, _ = ref.svrg_family(
        DATA, START, constant(0.3), [1, 8, 15, 22], rows, variant="scalar"
    )
    result = run(
        ada(inner_steps=lambda k: 1 + 7 * k), sampling="replacement", key=7, output="average"
    )
    mean = np.mean(snapshots[1:], axis=0)
    close(result.params, mean)
    close(result.grad_norm, np.linalg.norm(ref.gradient(mean, *DATA)))


def test_loopless():
    result, rows = run(vr.loopless_svrg(0.3, key=1), 400), solver_batches(50, BATCH)
    lengths = np.asarray(result.history.inner_steps[1 : result.outer_loops + 1], int)
    snapshots, _ = ref.svrg_family(DATA, START, constant(0.3), lengths[:LOOPS], rows)
    close(result.history.loss[: LOOPS + 1], [ref.value(w, *DATA) for w in snapshots])
    method = vr.loopless_svrg(0.3, inner_steps=M, key=1)
    iterates, _ = by_hand(method, logistic, START, DATA, hand_batches(rows, lengths[:LOOPS]))
    close(iterates[-1], snapshots[-1])
    assert len(lengths) == 400  # and they are geometric: mean M, and 1 with probability 1 / M
    assert lengths.mean() == pytest.approx(M, rel=0.15)
    assert np.mean(lengths == 1) == pytest.approx(1 / M, abs=0.05)


def test_multistage():
    method, rows = vr.multistage_adasvrg(0.3, epsilon=0.2), solver_batches(50, BATCH)
    expected = ref.multistage(DATA, START, 0.3, 3, 3, rows)
    result = run(method, 50)
    assert (result.status, result.outer_loops) == (vr.Status.MAX_OUTER, 9)
    close(result.params, expected)
    batches = hand_batches(rows, np.repeat([4, 8, 16], 3))
    close(by_hand(method, logistic, START, DATA, batches)[0][-1], expected)


def test_adagrad():
    rows = solver_batches(50, BATCH)
    expected, _ = ref.adagrad(DATA, START, M, M * LOOPS, rows)
    close(run(vr.armijo_adagrad()).params, expected)
    batches = [rows(*divmod(t, M)) for t in range(M * LOOPS)]
    close(
        by_hand(vr.armijo_adagrad(inner_steps=M), logistic, START, DATA, batches)[0][-1], expected
    )


@pytest.mark.parametrize("switch_at", [None, 11])
def test_hybrid(switch_at):
    rows = solver_batches(50, BATCH)
    x, t = ref.adagrad(DATA, START, M, switch_at or 1000, rows, None if switch_at else 0.5)
    epochs = -(-t // M)
    later = lambda k, step: rows(epochs + k, step)
    snapshots, lengths = ref.svrg_family(
        DATA, x, constant(0.3), [M] * 3, later, variant="scalar", threshold=0.5
    )
    result = run(vr.hybrid_adasvrg(0.3, switch_at=switch_at), epochs + 3)
    close(result.params, snapshots[-1])
    assert result.state.switched_at == t
    batches = [rows(*divmod(i, M)) for i in range(t)] + hand_batches(later, lengths)
    method = vr.hybrid_adasvrg(0.3, inner_steps=M, switch_at=switch_at)
    close(by_hand(method, logistic, START, DATA, batches, "full_grad")[0][-1], snapshots[-1])


def test_plain_optimizer():
    rows, x = solver_batches(50, BATCH), START
    for t in range(M * LOOPS):
        i = rows(*divmod(t, M))
        x = x - 0.1 * ref.gradient(x, DATA[0][i], DATA[1][i])
    result = run(optax.sgd(0.1))
    close(result.params, x)
    assert result.passes == pytest.approx(LOOPS * M * BATCH / 50)
    assert jnp.isnan(result.history.step_size[1:]).all()


@pytest.mark.parametrize("variant", ["scalar", "diagonal"])
def test_proximal_step(variant):
    soft = lambda x, A: np.sign(x) * np.maximum(np.abs(x) - 0.08 / np.diag(A), 0)
    snapshots, _ = ref.svrg_family(
        DATA,
        START,
        constant(0.3),
        [M] * LOOPS,
        solver_batches(50, BATCH),
        variant=variant,
        project=soft,
    )
    close(run(ada(variant=variant), l1=0.08).params, snapshots[-1])
