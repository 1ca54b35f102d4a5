"""The paper's bounds, and the rates seen, on least squares in a ball with known constants."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import optax_vr as vr

N, DIM, RADIUS, ETA, SEEDS = 64, 4, 1.0, 1.0, 32
rng = np.random.default_rng(0)
X = rng.normal(size=(N, DIM))
X /= np.linalg.norm(X, axis=1, keepdims=True)
CLEAN = X @ np.full(DIM, 0.3)
Y = CLEAN + 0.2 * rng.normal(size=N)
loss = vr.losses.objective("squared")
BEST = np.linalg.lstsq(X, Y, rcond=None)[0]
START = -0.9 * BEST / np.linalg.norm(BEST)
F_STAR = np.mean((X @ BEST - Y) ** 2)
GAP = np.mean((X @ START - Y) ** 2) - F_STAR
L_MAX = 2.0
RHO = ((2 * RADIUS) ** 2 / ETA + 2 * ETA) * np.sqrt(L_MAX)
analysed = functools.partial(vr.adasvrg, snapshot="average", projection=vr.ball(RADIUS))
pytestmark = pytest.mark.optimised


def mean_gaps(make, loops, values=(ETA,), **options):
    assert np.linalg.norm(BEST) < RADIUS
    options |= {"seeds": SEEDS, "batch_size": 1, "sampling": "replacement", "tol": 0}
    runs = vr.sweep(loss, START, (X, Y), make, values, max_outer=loops, **options)
    return np.mean(runs.history.loss, axis=1) - F_STAR


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


@pytest.mark.parametrize("variant", ["scalar", "diagonal", "full"])
def test_lemma_1(variant):
    m = np.array([64.0, 256, 1024, 4096])
    make = lambda m: analysed(ETA, inner_steps=m.astype(int), variant=variant)
    gaps = mean_gaps(make, 1, m)[:, 1]
    rho = RHO if variant == "scalar" else RHO * np.sqrt(DIM)
    assert np.all(gaps <= rho**2 / m + rho * np.sqrt(GAP / m))
    assert slope(m, gaps) < -0.8  # the bound's is -1/2; this problem is strongly convex


def test_theorem_1():
    gaps, k = mean_gaps(analysed, 32, output="average")[0, 1:], np.arange(1, 33)
    # The theorem's constant is far above any gap in this ball, so only its rate can be put to test.
    assert np.all(gaps[1:] < gaps[0] / k[1:]) and slope(k, gaps) < -1


def test_theorem_2():
    make = lambda eta: vr.multistage_adasvrg(eta, epsilon=2.0**-9, projection=vr.ball(RADIUS))
    gaps, stage = mean_gaps(make, 27)[0, 3::3], np.arange(1, 10)
    assert np.all(gaps <= RHO**2 * (1 + 5**0.5) / 2.0**stage)
    assert slope(2.0**stage, gaps) < -1.5  # the bound's is -1


@pytest.mark.parametrize("knows_gap", [False, True])
def test_theorem_3(knows_gap):
    epsilon = 0.75**3 * GAP
    # Lengths by the gap are capped where it is under epsilon, which the theorem does not need.
    by_gap = lambda k, value: 4 * RHO**2 / jnp.maximum(value - F_STAR, epsilon)
    length = by_gap if knows_gap else int(np.ceil(4 * RHO**2 / epsilon))
    gaps = mean_gaps(lambda eta: analysed(eta, inner_steps=length), 3)[0]
    assert np.all(gaps[1:] <= 0.75 ** np.arange(1, 4) * GAP)
    assert gaps[1] < 0.02 * GAP and gaps[3] < 1e-4 * epsilon


@functools.partial(jax.jit, static_argnums=0)
def adagrad_traces(steps, y):
    """Tr G_t and R_t of constant-step AdaGrad: AdaSVRG whose correction is zero."""
    method = vr.adasvrg(ETA, inner_steps=steps, termination="adaptive", threshold=1e9)

    def step(carry, i):
        params, state = carry
        grads = jax.grad(loss)(params, (jnp.asarray(X)[i], y[i]))
        full = jnp.zeros(DIM)
        updates, state = method.update(grads, state, params, value_fn=lambda _: 0.0, full_grad=full)
        return (params + updates, state), (state.accumulator, state.termination.ratio)

    run = lambda rows: jax.lax.scan(step, (START, method.init(START)), rows)[1]
    return jax.vmap(run)(jax.random.randint(jax.random.key(0), (SEEDS, steps, 1), 0, N))


def test_theorem_4():
    t = np.array([1000, 2000, 4000])
    clean, clean_ratio = adagrad_traces(4000, jnp.asarray(CLEAN))
    noisy, noisy_ratio = adagrad_traces(4000, jnp.asarray(Y))
    assert slope(t, clean.mean(0)[t - 1]) < 1e-6
    assert slope(t, noisy.mean(0)[t - 1]) == pytest.approx(1, abs=0.1)
    assert clean_ratio[:, 1000:].max() < 0.5 < noisy_ratio[:, 1000:].min()
    even = np.arange(4, 4001, 2)
    exact = noisy[:, even - 1] / noisy[:, even // 2 - 1] - 1
    np.testing.assert_allclose(noisy_ratio[:, even - 1], exact, atol=1e-12)


def test_armijo_counterexample():
    a, c, eta_max, rows = 1.0, 0.5, 1.5, jnp.array([1.0, -1.0])
    f = lambda x, centre: jnp.mean(a * (x - centre) ** 2)

    def search(g, state, x, *, value_fn, **_):
        """The largest step that passes the test on f_i, in closed form."""
        limit = (jax.grad(value_fn)(x) * g - c * g**2) / (a * g**2)
        return -jnp.clip(limit, 0, eta_max) * g, state

    armijo = optax.GradientTransformationExtraArgs(lambda _: (), search)
    options = {"batch_size": 1, "sampling": "replacement", "max_outer": 100, "tol": 1e-9}
    make = lambda _: optax.chain(vr.scale_by_svrg(), armijo)
    failing = vr.sweep(f, 0.3, rows, make, [1.0], seeds=8, **options)
    working = vr.sweep(f, 0.3, rows, lambda _: vr.adasvrg(), [1.0], seeds=8, **options)
    assert np.median(np.abs(failing.params)) > 0.1 and np.all(failing.status != vr.Status.CONVERGED)
    assert np.all(working.status == vr.Status.CONVERGED)


@pytest.mark.parametrize("flip", [0.0, 0.1, 0.2])
def test_the_hybrid_switches_only_without_interpolation(flip):
    data = vr.datasets.make_separable(10_000, 200, flip=flip)
    run = lambda method: vr.solve(
        vr.losses.objective("logistic"),
        np.zeros(200),
        data,
        method,
        batch_size=64,
        max_outer=50,
        tol=0,
    )
    hybrid = run(vr.hybrid_adasvrg())
    assert hybrid.state.switched == (flip > 0)
    rivals = [run(method).grad_norm for method in (vr.armijo_adagrad(), vr.adasvrg())]
    assert hybrid.grad_norm <= 10 * min(rivals)
