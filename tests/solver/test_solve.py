"""What `solve` and `sweep` promise whatever the method."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import (
    by_hand,
    classification,
    compilations,
    counted,
    logistic,
    newton,
    solver_batches,
)

import optax_vr as vr
from optax_vr._solver.utils import draws
from optax_vr._src import sampling
from optax_vr._src.runner import drivers

DATA, START = classification(50, 5), np.zeros(5)
squared = vr.losses.objective("squared")


def test_result_and_history():
    result = vr.solve(logistic, START, DATA, vr.adasvrg(), batch_size=7, tol=1e-9)
    assert result.status is vr.Status.CONVERGED and "CONVERGED" in repr(result)
    np.testing.assert_allclose(result.params, newton(logistic, START, DATA)[0], atol=1e-7)
    value, grad = jax.value_and_grad(logistic)(result.params, DATA)
    np.testing.assert_allclose([result.loss, result.grad_norm], [value, np.linalg.norm(grad)], 1e-6)
    k = int(result.outer_loops)
    assert all(np.isfinite(x[: k + 1]).all() and np.isnan(x[k + 1 :]).all() for x in result.history)
    assert result.history.loss[0] == pytest.approx(np.log(2))
    assert result.history.grad_norm[k - 1] > 1e-9 >= result.history.grad_norm[k]
    assert result.passes == result.history.passes[k]


@pytest.mark.parametrize("n", [1, 2, 7, 64, 1000])
def test_shuffling_is_a_permutation(n):
    key = jnp.array([1, n], jnp.uint32)
    assert sorted(sampling.permuted(key, jnp.arange(n), n).tolist()) == list(range(n))


def test_shuffling_is_uniform_over_places_and_pairs():
    keys = jnp.stack([jnp.zeros(20_000, jnp.uint32), jnp.arange(20_000, dtype=jnp.uint32)], 1)
    orders = np.asarray(jax.vmap(lambda key: sampling.permuted(key, jnp.arange(7), 7))(keys))
    pairs = np.bincount(7 * orders[:, 0] + orders[:, 1], minlength=49).reshape(7, 7)
    np.testing.assert_allclose(pairs[~np.eye(7, dtype=bool)], 20_000 / 42, rtol=0.2)


@pytest.mark.parametrize(("size", "groups"), [(1, 1), (1, 9), (7, 1), (16, 50)])
def test_random_groups_hold_each_index_once(size, groups):
    drawn = draws.group(np.uint32([3, size]), np.arange(groups)[:, None], size, groups)
    assert sorted(drawn.ravel()) == list(range(size * groups))


def test_an_epoch_in_several_blocks_visits_rows_once():
    rows = solver_batches(200_000, 1000)
    assert len(np.unique([rows(0, t) for t in range(200)])) == 200_000


@pytest.mark.parametrize("batch_size", [1, 4, 1000])
def test_no_row_is_ignored(batch_size):
    rows = jnp.array([0.0] * 6 + [7.0])
    loss = lambda p, batch: jnp.mean((p - batch) ** 2)
    assert vr.solve(loss, 0.0, rows, vr.svrg(0.2), batch_size=batch_size).params == pytest.approx(1)


CHAINS = {
    "adam": lambda rate, **m: optax.chain(
        vr.scale_by_svrg(**m), optax.clip_by_global_norm(1.0), optax.adam(rate)
    ),
    "adasvrg": lambda rate, **m: optax.chain(vr.adasvrg(**m), optax.scale(1 - rate)),
}


@pytest.mark.parametrize("name", CHAINS)
def test_chains_converge_and_compile_once(name):
    make, best = CHAINS[name], newton(logistic, START, DATA)[0]
    batches = np.random.default_rng(0).integers(50, size=(600, 10))
    iterates, _ = by_hand(make(0.02, inner_steps=5), logistic, START, DATA, batches)
    np.testing.assert_allclose(iterates[-1], best, atol=1e-4)
    first = vr.solve(
        logistic, START, DATA, make(0.02), batch_size=10, tol=1e-6, key=jax.random.key(0)
    )
    np.testing.assert_allclose(first.params, best, atol=1e-4)
    with compilations() as seen:
        other = vr.losses.objective("logistic", 0.05)
        second = vr.solve(
            other, START, DATA, make(0.03), batch_size=10, tol=1e-7, key=jax.random.key(1)
        )
    assert not seen and second.history.loss[1] != first.history.loss[1]


def test_a_chain_gets_the_loss_that_optax_transforms_ask_for():
    method = optax.chain(vr.svrg(0.3), optax.contrib.reduce_on_plateau(patience=10**6))
    assert vr.solve(logistic, START, DATA, method).status == vr.Status.CONVERGED


def test_a_closure_that_branches_on_its_floats_still_works():
    rate = optax.exponential_decay(0.4, 1, 0.5, end_value=0.1)
    result = vr.solve(logistic, START, DATA, vr.svrg(rate), max_outer=4, tol=0)
    np.testing.assert_allclose(result.history.step_size[1:], [0.4, 0.2, 0.1, 0.1], 1e-6)


@pytest.mark.parametrize("method", [vr.adasvrg(termination="adaptive"), vr.hybrid_adasvrg()])
def test_passes_count_what_runs(method):
    sizes = []
    result = vr.solve(counted(logistic, sizes), START, DATA, method, batch_size=5, max_outer=6)
    jax.effects_barrier()
    # Before its switch the hybrid uses no full gradient; those are only for the history.
    watched = -(-int(getattr(result.state, "switched_at", 0)) // 10)
    assert result.passes == pytest.approx(sum(sizes) / 50 - watched)


@pytest.mark.parametrize(
    "make", [vr.loopless_svrg, lambda s: vr.adasvrg(s, termination="adaptive")]
)
@pytest.mark.parametrize("threads", [1, 3])
def test_one_full_gradient_per_outer_loop_and_thread_under_vmap(make, threads, monkeypatch):
    monkeypatch.setattr("optax_vr._solver.utils.threads.cores", lambda: threads)
    sizes = []
    loss = counted(logistic, sizes)
    runs = vr.sweep(loss, START, DATA, make, [0.1, 0.3], seeds=3, batch_size=5, max_outer=6, tol=0)
    jax.effects_barrier()
    assert sizes.count(50) == 1 + 6 * threads
    assert len(np.unique(runs.history.inner_steps[..., 1:])) > 1
    alone = vr.solve(logistic, START, DATA, make(0.3), batch_size=5, max_outer=6, tol=0, key=2)
    np.testing.assert_allclose(runs.params[1, 2], alone.params, atol=1e-12)


def test_one_full_gradient_per_outer_loop_by_hand_under_vmap():
    sizes = []
    loss, batch = counted(logistic, sizes), jax.tree.map(lambda x: x[:5], DATA)

    def run(rate):
        def step(carry, _):
            params, state = carry
            value_fn, full = (lambda p: loss(p, batch)), (lambda p: loss(p, DATA))
            grads = jax.grad(value_fn)(params)
            updates, state = method.update(
                grads, state, params, value_fn=value_fn, full_value_fn=full
            )
            return (optax.apply_updates(params, updates), state), None

        method = vr.svrg(rate, inner_steps=4)
        return jax.lax.scan(step, (START, method.init(START)), length=12)[0][0]

    jax.block_until_ready(jax.vmap(run)(jnp.array([0.1, 0.2])))
    jax.effects_barrier()
    assert sizes.count(50) == 3


def test_a_diverging_lane_disturbs_no_other():
    steps = [1e-3, 0.03, 0.5, 1e30]
    runs = vr.sweep(squared, START, DATA, vr.svrg, steps, seeds=2, batch_size=5, tol=1e-2)
    assert runs.status.tolist() == [[s] * 2 for s in (1, 0, 3, 3)]
    assert runs.best() == 0.03 and "2 DIVERGED" in repr(runs)
    assert np.isfinite(runs.params).all() and np.isfinite(runs.loss).all()
    for i, step in enumerate(steps):
        alone = vr.solve(squared, START, DATA, vr.svrg(step), batch_size=5, max_outer=50, tol=1e-2)
        assert alone.status == runs.status[i, 0] and alone.outer_loops == runs.outer_loops[i, 0]
        np.testing.assert_allclose(runs.params[i, 0], alone.params, 1e-8)
        assert alone.loss == pytest.approx(float(squared(alone.params, DATA)))
    with compilations() as seen, pytest.raises(ValueError, match="no step size worked"):
        vr.sweep(squared, START, DATA, vr.svrg, [9.0] * 4, seeds=2, batch_size=5, tol=0).best()
    assert not seen


@pytest.mark.parametrize("method", [vr.svrg(0.1), optax.apply_if_finite(vr.svrg(0.1), 10**6), None])
def test_nan_under_jit_and_vmap(method):
    # The loss is NaN beyond `edge`, and its minimum is at 3.
    loss = lambda p, rows: jnp.mean((p - rows[0]) ** 2 + 0 * jnp.sqrt(rows[1] - p))
    run = lambda edge: vr.solve(loss, 0.0, (jnp.full(8, 3.0), jnp.full(8, edge)), method)
    result = jax.jit(jax.vmap(run))(jnp.array([9.0, 2.0, -1.0]))
    assert result.status.tolist() == [vr.Status.CONVERGED] + [vr.Status.NONFINITE] * 2
    assert (
        result.params[0] == pytest.approx(3)
        and 0 <= result.params[1] <= 2
        and result.params[2] == 0
    )
    assert np.isfinite(result.loss[1]) and "2 NONFINITE" in repr(result)


def test_sweep_under_jit_and_vmap():
    def run(start, steps):
        return vr.sweep(logistic, start, DATA, vr.svrg, steps, seeds=2, max_outer=3, tol=0)

    steps, starts = np.array([0.1, 0.2]), np.stack([START, START + 1])
    runs = jax.jit(jax.vmap(run, (0, None)))(starts, steps)
    np.testing.assert_allclose(runs.params[1], run(starts[1], steps).params, atol=1e-12)


def test_memory_does_not_grow_with_outer_loops():
    def temporary_bytes(max_outer):
        solve = lambda data: (
            vr.solve(
                logistic,
                np.zeros(300),
                data,
                vr.svrg(0.1),
                batch_size=8,
                max_outer=max_outer,
                tol=0,
            ).params
        )
        compiled = jax.jit(solve).lower(classification(64, 300)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    history = 1000 * len(vr.History._fields) * 8
    assert temporary_bytes(1010) - temporary_bytes(10) <= 3 * history < 1000 * 300 * 8


def test_another_budget_compiles_nothing():
    calls = [
        lambda **options: vr.solve(logistic, START, DATA, **options),
        lambda **options: vr.sweep(
            logistic, START, DATA, vr.svrg, [0.1], seeds=2, tol=1e-3, **options
        ),
    ]
    for call in calls:
        first = call(max_outer=200)
        with compilations() as seen:
            short, long = call(max_outer=2), call(max_outer=100_000)
        assert not seen and np.all(short.status == vr.Status.MAX_OUTER)
        entries = np.max(first.outer_loops) + 1
        assert (short.history.loss.shape[-1], long.history.loss.shape[-1]) == (3, entries)
        np.testing.assert_array_equal(long.history.loss, first.history.loss[..., :entries])


def test_a_history_that_outgrows_its_room_is_whole(monkeypatch):
    sweep = lambda: vr.sweep(logistic, START, DATA, vr.svrg, [0.01, 1e6], max_outer=40, tol=0)
    roomy = sweep()
    monkeypatch.setattr(drivers, "FIRST_ROOM", 4)
    np.testing.assert_array_equal(sweep().history, roomy.history)


@pytest.mark.parametrize(
    ("method", "size", "name"),
    [
        (None, 5, "quasi_newton"),
        (None, 800, "quasi_newton"),
        (vr.auto_svrg(projection=vr.ball(1.0)), 800, "preconditioned_svrg"),
        (vr.auto_svrg(inner_steps=4), 5, "preconditioned_svrg"),
        (optax.chain(vr.adasvrg()), 5, "adasvrg"),
        (optax.adam(0.1), 5, "optax"),
    ],
)
def test_the_result_says_which_method_ran(method, size, name):
    run = lambda: vr.solve(logistic, np.zeros(size), classification(9, size), method, tol=0)
    assert jax.eval_shape(run).method == name
