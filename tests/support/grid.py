"""Methods on each kind of data, in a process of its own that has two devices."""

import contextlib
import functools
import gc
import sys
import tempfile
import traceback

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as P

import optax_vr as vr

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
gc.set_threshold(100_000)  # it slows tracing

N, DIM = 201, 4
rng = np.random.default_rng(0)
X = rng.normal(size=(N, DIM)) * (rng.random((N, DIM)) < 0.7)
Y = X @ rng.normal(size=DIM) + rng.normal(size=N)
BEST = np.linalg.solve(X.T @ X / N + 0.1 * np.eye(DIM), X.T @ Y / N)


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) + 0.1 * jnp.sum(w**2)


def searching(search):
    return lambda s, **m: optax.chain(vr.scale_by_svrg(**m), optax.sgd(s), search)


METHODS = {
    "auto_svrg": lambda s, **m: vr.auto_svrg(**m),
    "adasvrg": lambda s, **m: vr.adasvrg(**m),
    "diagonal": lambda s, **m: vr.adasvrg(variant="diagonal", termination="adaptive", **m),
    "full": lambda s, **m: vr.adasvrg(variant="full", projection=vr.box(-9.0, 9.0), **m),
    "hybrid": lambda s, **m: vr.hybrid_adasvrg(**m),
    "svrg": vr.svrg,
    "loopless_svrg": vr.loopless_svrg,
    "sarah": vr.sarah,
    "svrg_bb": vr.svrg_bb,
    "chain": lambda s, **m: optax.chain(vr.scale_by_svrg(**m), optax.clip(1.0), optax.sgd(s)),
    "svrg in a chain": lambda s, **m: optax.chain(vr.svrg(s, **m), optax.scale(0.9)),
    "backtracking": searching(optax.scale_by_backtracking_linesearch(10)),
    "zoom": searching(optax.scale_by_zoom_linesearch(10, max_learning_rate=1.0)),
    # These do not reach the optimum in the budget, and must not say that they did.
    "multistage": lambda s, **m: vr.multistage_adasvrg(epsilon=0.1),
    "armijo_adagrad": lambda s, **m: vr.armijo_adagrad(**m),
    "adam": lambda s, **m: optax.adam(s / 4),
    "lbfgs": lambda s, **m: optax.chain(optax.lbfgs(), optax.scale_by_schedule(lambda t: 0.98**t)),
}
ROUGH = tuple(METHODS)[-4:]
KINDS = ("dense", "sparse", "mapped", "batches", "mesh", "make_mesh", "set_mesh", "set_mesh only")


def check(name, params, status):
    error = np.abs(np.asarray(params) - BEST).max()
    if status == vr.Status.CONVERGED:
        assert error < 1e-5, error
    else:
        at_rest = name == "lbfgs" and status == vr.Status.STALLED  # its schedule has died
        assert name in ROUGH and (status == vr.Status.MAX_OUTER or at_rest), (status, error)
        assert error < np.abs(BEST).max() / 2, error  # of the error at the start


@contextlib.contextmanager
def data_of(kind):
    explicit = jax.make_mesh((2,), ("rows",))
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        if kind.startswith("set_mesh"):
            stack.enter_context(jax.set_mesh(explicit))
        np.save(f"{folder}/X.npy", X)
        yield {
            "sparse": ((scipy.sparse.csr_array(X), Y), {}),
            "mapped": ((np.load(f"{folder}/X.npy", mmap_mode="r"), Y), {}),
            "batches": (lambda: iter([(X[:150], Y[:150]), (X[150:], Y[150:])]), {}),
            "mesh": ((X, Y), {"mesh": Mesh(np.array(jax.devices()), ("rows",))}),
            "make_mesh": ((X, Y), {"mesh": explicit}),
            "set_mesh": ((X, Y), {"mesh": explicit}),
        }.get(kind, ((X, Y), {}))


def solve_and_resume(name, kind):
    with data_of(kind) as (data, options):
        if name == "lbfgs":  # its secants are noise on seven rows
            options = options | {"batch_size": 100}
        run = functools.partial(
            vr.solve, loss, jnp.zeros(DIM), data, METHODS[name](0.05), **options
        )
        whole = run(max_outer=60)
        check(name, whole.params, whole.status)
        with tempfile.TemporaryDirectory() as folder:
            saving = {"checkpoint": folder, "checkpoint_every": 60}
            half = run(max_outer=3, **saving)
            for source in ({"resume": half}, saving):
                resumed = run(max_outer=60, **source)
                np.testing.assert_allclose(resumed.history, whole.history, rtol=1e-6, atol=1e-12)


def sweep(name, kind):
    with data_of(kind) as (data, options):
        run = lambda: vr.sweep(
            loss, jnp.zeros(DIM), data, METHODS[name], [0.05], seeds=2, max_outer=60
        )
        if kind in ("mesh", "make_mesh"):
            rows = jax.NamedSharding(options["mesh"], P("rows"))
            data = (jax.device_put(np.r_[X, X], rows), np.r_[Y, Y])
        runs = run()
        for params, status in zip(runs.params[0], runs.status[0]):
            check(name, params, status)


def by_hand(name, kind):
    """With the parameters split over the devices, against the same steps with them whole."""
    method = METHODS[name](0.05, inner_steps=3)

    def value_fn(p, full_value_fn=None):  # a line search refuses keywords that this does not take
        return jnp.sum((p["w"] - jnp.arange(8.0).reshape(4, 2)) ** 2) + jnp.cosh(p["b"] - 1)

    @jax.jit
    def step(params, state):
        value, grad = jax.value_and_grad(value_fn)(params)
        functions = {"value_fn": value_fn, "full_value_fn": value_fn}
        updates, state = method.update(grad, state, params, value=value, grad=grad, **functions)
        return optax.apply_updates(params, updates), state

    def steps(params):
        state = method.init(params)
        for _ in range(7):
            params, state = step(params, state)
        return params["w"]

    expected = np.asarray(steps({"w": jnp.zeros((4, 2)), "b": jnp.zeros(())}))
    mesh = jax.make_mesh((2,), ("x",)) if kind == "explicit" else Mesh(np.array(jax.devices()), "x")
    with jax.set_mesh(mesh):
        split = steps({"w": jax.device_put(jnp.zeros((4, 2)), P(None, "x")), "b": jnp.zeros(())})
    assert kind != "explicit" or not split.is_fully_replicated
    np.testing.assert_allclose(split, expected, rtol=1e-6, atol=1e-9)


def arrays_of_a_mesh(name, kind):
    """Results that live on a mesh go back in: closed over, as weights, and as the start."""
    with data_of(kind) as (data, options):
        first = vr.solve(loss, jnp.zeros(DIM), data, METHODS[name](0.05), **options).params
        twice = lambda x: jax.lax.fori_loop(0, 2, lambda _, total: total + x**2, 0 * first)
        pulled = lambda w, batch: loss(w, batch) + jnp.sum(twice(jax.nn.relu(w - first)))
        common = (pulled, first, data)
        weights = {"l1": 1e-12 * jnp.abs(first)}
        again = vr.solve(*common, METHODS[name](0.05), **weights, **options)
        check(name, again.params, again.status)
        runs = vr.sweep(*common, METHODS[name], [0.05], seeds=2, **weights)
        check(name, runs.params[0, 0], runs.status[0, 0])


def derivative(name, kind):
    """Of `aux`, which is over rows that do not divide evenly, and so of the parameters."""

    def more(w, batch, l2):
        return loss(w, batch) + l2 * jnp.sum(w**2), jnp.sum(batch[0] @ w)

    with data_of(kind) as (data, options):
        run = functools.partial(vr.solve, more, jnp.zeros(DIM), data, METHODS[name](0.05))
        found = jax.value_and_grad(lambda l2: run(args=(l2,), has_aux=True, **options).aux)(0.0)
    slope = -np.linalg.solve(X.T @ X / N + 0.1 * np.eye(DIM), BEST)
    np.testing.assert_allclose(found, [np.sum(X @ BEST), np.sum(X @ slope)], rtol=1e-5)


def linear(loss_name, kind):
    labels = np.digitize(Y, [-1, 1]) if loss_name == "multinomial" else Y
    features = X + 1e6 * np.eye(DIM)[0]
    expected = vr.linear.fit(features, labels, loss=loss_name, l2=0.0)
    with data_of(kind) as (_, options):
        result = vr.linear.fit(features, labels, loss=loss_name, l2=0.0, **options)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params.coef, expected.params.coef, atol=1e-5)


def split_start(name, kind):
    """`solve` from parameters that are split over the devices."""
    with data_of(kind) as (data, options):
        start = jax.device_put(jnp.zeros(DIM), P("rows"))
        result = vr.solve(loss, start, data, METHODS[name](0.05), **options)
    check(name, result.params, result.status)


if __name__ == "__main__":
    failed = False
    for cell in sys.argv[1:]:
        call, *arguments = cell.split("/")
        try:
            globals()[call](*arguments)
        except Exception:
            failed = True
            print(f"{cell} failed:", traceback.format_exc(limit=-4), file=sys.stderr)
    sys.exit(failed)
