"""What a first call compiles, and with which options."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import compilations, newton

import optax_vr as vr
from optax_vr._solver.compiling import options, programs
from optax_vr._solver.default.svrg import preconditioned_svrg
from optax_vr._src.runner import drivers

N, DIM = 530, 7
rng = np.random.default_rng(0)
X, START = rng.normal(size=(N, DIM)), np.zeros(DIM)
Y = X @ rng.normal(size=DIM) + rng.normal(size=N)
CORRELATED = X @ (np.eye(DIM) + 3 * rng.choice([-1, 1], DIM) * rng.choice([-1, 1], (DIM, 1)))
CORRELATED[:, 1:4] = CORRELATED[:, :1] + X[:, 1:4] * [0.3, 0.1, 0.01]
loss = vr.losses.objective("squared", 1e-4)


def test_each_kernel_is_made_once_and_only_when_it_is_needed():
    options.quick()
    with compilations() as seen:
        easy = vr.solve(loss, START, (X, Y), tol=1e-4)
    assert (easy.state.spent.hessians, len(seen)) == (0, 1)  # the loss with its gradient
    easy, hard = (vr.solve(loss, START, (columns, Y)) for columns in (X, CORRELATED))
    with compilations() as seen:
        vr.solve(loss, START, (2 * CORRELATED, Y), key=1)
    assert hard.state.spent.hessians > 0 and not seen
    for result, columns in ((easy, X), (hard, CORRELATED)):
        assert result.status == vr.Status.CONVERGED
        np.testing.assert_allclose(result.params, newton(loss, START, (columns, Y))[0], atol=1e-5)


@pytest.mark.parametrize("tol", [None, 1e-9])
def test_the_host_takes_the_steps_of_one_program_and_resumes_exactly(tol):
    solve = lambda **more: vr.solve(loss, START, (CORRELATED, Y), tol=tol, **more)
    whole, traced = solve(), jax.jit(lambda: solve(max_outer=6).history.loss)()
    np.testing.assert_allclose(whole.history.loss[:7], traced, rtol=1e-9)
    for loops in range(7):
        np.testing.assert_array_equal(solve(resume=solve(max_outer=loops)).history, whole.history)


def test_compiled_slices_and_the_host_give_the_same_run(monkeypatch):
    solve = lambda **more: vr.solve(loss, START, (X, Y), vr.adasvrg(), **{"max_outer": 9} | more)
    monkeypatch.setattr(drivers, "FIRST_ROOM", 8)
    whole, seen = solve(tol=0), []
    solve(resume=solve(tol=0, max_outer=2))  # A call without a `tol` has programs of its own.
    with compilations() as compiled:
        resumed = solve(resume=solve(tol=0, max_outer=3))
        watched = solve(tol=0, callback=lambda so_far: seen.append(int(so_far.outer_loops)))
    assert seen == list(range(1, 10)) and not compiled
    np.testing.assert_array_equal(resumed.history, whole.history)
    np.testing.assert_array_equal(watched.history, whole.history)
    checked = solve(max_outer=200)
    monkeypatch.setattr("optax_vr._solver.running.run._SHORT_LOOP", 0)
    np.testing.assert_allclose(solve(tol=0).history, whole.history, rtol=1e-6)
    on_host = solve(max_outer=200)
    assert (checked.status, checked.outer_loops) == (on_host.status, on_host.outer_loops)
    np.testing.assert_allclose(checked.history.passes, on_host.history.passes)


@pytest.mark.parametrize(
    ("call", "stepping"),
    [
        (lambda: vr.solve(loss, START, (X[:-1], Y[:-1]), tol=1e-9), False),
        (lambda: vr.linear.fit(X, Y, loss="squared", tol=1e-9), False),
        (lambda: vr.solve(loss, START, (X, Y), vr.auto_svrg(inner_steps=20), tol=1e-9), True),
    ],
)
def test_an_inner_loop_is_compiled_only_if_it_can_run(call, stepping, monkeypatch):
    traced, step = [], preconditioned_svrg.step
    monkeypatch.setattr(preconditioned_svrg, "step", lambda *a: traced.append(True) or step(*a))
    programs._entry.cache_clear()
    result = call()
    assert result.status == vr.Status.CONVERGED
    assert bool(traced) == stepping == (result.method == "preconditioned_svrg")


@pytest.mark.parametrize("method", [None, vr.auto_svrg(inner_steps=20), vr.adasvrg()])
def test_only_the_loss_sees_the_leaves(method):
    def operations(leaves):
        whole = lambda p, batch: loss(jnp.concatenate(p).reshape(DIM, -1).mean(axis=1), batch)
        run = lambda: vr.solve(whole, np.split(np.zeros(4 * DIM), leaves), (X, Y), method).loss
        text = jax.jit(run).lower().as_text()
        return sum(text.count(f"stablehlo.{name} ") for name in ("multiply", "add", "select"))

    assert operations(28) <= 1.05 * operations(2)


@pytest.mark.parametrize("l1", [0, 0.1])
def test_fit_compiles_nothing(l1):
    with compilations() as seen:
        result = vr.linear.fit(CORRELATED[1:], Y[1:], loss="huber", l1=l1)
    assert result.status == vr.Status.CONVERGED and not seen


def test_the_quick_options_are_not_for_look_ups():
    suits = lambda f: options.suit(jax.make_jaxpr(jax.jit(jax.grad(f)))(START))
    assert suits(lambda w: jnp.tanh(X @ w).at[0].add(w[0]).sum())
    assert not suits(lambda w: w[np.arange(N) % DIM].sum())


def test_only_kernels_with_little_work_are_compiled_with_less_effort(monkeypatch):
    def efforts(copies, *method):
        asked = set()
        monkeypatch.setattr(options, "for_effort", lambda effort, _: asked.add(effort))
        programs._entry.cache_clear()
        vr.solve(loss, START, (np.tile(X, (copies, 1)), np.tile(Y, copies)), *method, tol=1e9)
        return asked

    assert efforts(1) == {options.Effort.LEAST}
    assert efforts(20) == {options.Effort.LOW}
    assert efforts(1000) == efforts(1, vr.svrg(0.01)) == set()
    assert options.Effort.QUICK in efforts(1, vr.auto_svrg(inner_steps=20))


def test_options_that_xla_does_not_know_are_left_out(monkeypatch):
    monkeypatch.setattr(options, "_OLDER_EMITTERS", {"xla_cpu_no_such_option": True})
    assert options.quick.__wrapped__() is None


@pytest.mark.parametrize("outer", [jax.grad, jax.jit, lambda f: lambda x: jax.vmap(f)(x[None])])
def test_a_call_with_nothing_traced_inside_a_transformation(outer):
    solved = lambda: vr.solve(loss, START, (X, Y), vr.svrg(0.01), max_outer=2, tol=0).loss
    np.testing.assert_allclose(outer(lambda x: x * solved())(jnp.ones(())), solved())


@pytest.mark.parametrize("how", ["solve", "train_step", "update"])
def test_a_tall_softmax_gets_no_warning_about_constant_folding(how, capfd):
    def softmax(w, batch):
        return optax.softmax_cross_entropy_with_integer_labels(batch[0] @ w, batch[1]).mean()

    start, method = np.zeros((DIM, 3)), vr.svrg(0.1, inner_steps=1)
    batch, state = (X[:5], np.arange(5) % 3), method.init(start)
    run = {
        "solve": lambda data: vr.solve(softmax, start, data, method, tol=0, max_outer=1).params,
        "train_step": lambda data: vr.train_step(softmax, method)(start, state, batch, data),
        "update": lambda data: method.update(
            start,
            state,
            start,
            value_fn=lambda w: softmax(w, batch),
            full_value_fn=lambda w: softmax(w, data),
        ),
    }[how]
    rows = jax.ShapeDtypeStruct((4_000_000, DIM), float), jax.ShapeDtypeStruct((4_000_000,), int)
    jax.jit(run).lower(rows).compile()
    assert not capfd.readouterr().err
