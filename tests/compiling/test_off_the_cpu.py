"""The path that an eager call takes on an accelerator, run on a CPU by overriding that decision."""

import dataclasses

import jax
import numpy as np
import pytest
from problems import classification, logistic, newton

import optax_vr as vr
from optax_vr._solver.compiling.programs import Program
from optax_vr._src.runner import drivers
from optax_vr._src.utils import devices
from optax_vr.linear._fitting.kernels import LinearKernels

WIDTH = 300
DATA, START = classification(400, WIDTH), np.zeros(WIDTH)
SMALL = logistic, np.zeros(5), classification()
VECTOR = START.nbytes


@dataclasses.dataclass
class Traffic:
    """Whatever the host has fetched and goes on to use, it must send back as a NumPy argument."""

    calls: list = dataclasses.field(default_factory=list)
    sent: list = dataclasses.field(default_factory=list)  # bytes, for each call
    fetched: list = dataclasses.field(default_factory=list)  # bytes, for each wait

    def of_slices(self):
        names = [function.__qualname__ for _, function, _ in self.calls]
        return [size for name, size in zip(names, self.sent) if name == names[-1]]


@pytest.fixture
def accelerator(monkeypatch):
    """Calling it leaves the CPU's path, and starts to count."""

    def switch():
        traffic, call, fetched = Traffic(), Program.__call__, devices.fetched

        def size(tree, kind):
            return sum(x.nbytes for x in jax.tree.leaves(tree) if isinstance(x, kind))

        def counted_call(program, function, *args, **options):
            abstract = jax.tree.map(lambda x: np.zeros_like(x, shape=np.shape(x)), args)
            traffic.calls.append((program, function, abstract))
            traffic.sent.append(size(args, np.ndarray))
            return call(program, function, *args, **options)

        def counted_fetch(tree):
            traffic.fetched += [size(tree, jax.Array)] * bool(size(tree, jax.Array))
            return fetched(tree)

        monkeypatch.setattr(devices, "on_cpu", lambda: False)
        monkeypatch.setattr(devices, "fetched", counted_fetch)
        monkeypatch.setattr(Program, "__call__", counted_call)
        monkeypatch.setattr(
            drivers.Pace, "note", lambda pace, *_: setattr(pace, "loops", min(8, pace.most))
        )
        return traffic

    return switch


def assert_lowers(traffic):
    for program, function, args in {call[1]: call for call in traffic.calls}.values():
        for platform in ("cuda", "tpu"):
            text = program.trace(function, *args).lower(lowering_platforms=(platform,)).as_text()
            assert "stablehlo" in text and "callback" not in text


def test_adasvrg_fetches_a_few_scalars_once_a_slice(accelerator):
    def run():
        return vr.solve(logistic, START, DATA, vr.adasvrg(), max_outer=40, tol=0)

    expected, traffic = run(), accelerator()
    np.testing.assert_allclose(run().history.loss, expected.history.loss, rtol=1e-12)
    *between, _ = traffic.fetched  # The last is the result.
    assert len(between) == len(traffic.of_slices()) == 6 and max(between) < 32
    assert len(traffic.calls) <= 6 + 3 and max(traffic.of_slices()[1:]) < 32
    assert_lowers(traffic)


def test_a_loop_of_fixed_length_has_a_bound_that_xla_sees(accelerator):
    traffic = accelerator()
    vr.solve(logistic, START, DATA, vr.adasvrg(), batch_size=10, max_outer=2, tol=0)
    program, function, args = traffic.calls[-1]
    assert (
        '"known_trip_count":{"n":"39"}'
        in program.trace(function, *args).lower().compile().as_text()
    )


def test_a_sweep_leaves_its_lanes_on_the_device(accelerator):
    def run():
        return vr.sweep(logistic, START, DATA, vr.svrg, [0.01, 0.1], seeds=3, max_outer=33, tol=0)

    expected, traffic = run(), accelerator()
    np.testing.assert_allclose(run().params, expected.params, atol=1e-12)
    assert len(traffic.fetched) == 1 + 5 + 1 and max(traffic.fetched[:-1]) < 6 * 32
    assert max(traffic.of_slices()) < VECTOR
    assert_lowers(traffic)


def test_a_sweep_checks_and_narrows_its_lanes(accelerator, monkeypatch):
    def run():
        return vr.sweep(*SMALL, vr.svrg, [1e-3, 0.1, 0.3, 1e3], seeds=3, max_outer=60)

    monkeypatch.setattr(vr._solver.sweeps.rounds, "_repays_compiling", lambda *_: True)
    expected, _ = run(), accelerator()
    found = run()
    assert {vr.Status.CONVERGED, vr.Status.MAX_OUTER} <= set(found.status.ravel())
    np.testing.assert_array_equal(found.outer_loops, expected.outer_loops)
    np.testing.assert_allclose(found.params[:3], expected.params[:3], atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_the_default_keeps_its_vectors_on_the_device(dtype, accelerator):
    least, traffic = newton(logistic, START, DATA)[1], accelerator()
    with jax.enable_x64(dtype == np.float64):
        result = vr.solve(logistic, dtype(START), jax.tree.map(dtype, DATA))
        assert result.status == vr.Status.CONVERGED and result.outer_loops > 3
        assert sum(size > VECTOR for size in traffic.fetched) <= 2  # for a check and the result
        assert len(traffic.calls) <= 12
        if dtype == np.float64:
            assert_lowers(traffic)
    assert logistic(np.float64(result.params), DATA) - least < np.finfo(dtype).eps ** 0.7


def test_watchers_and_resuming(accelerator):
    def run(**options):
        metric = lambda w: float(np.sum(np.asarray(w) ** 2))
        return vr.solve(*SMALL, vr.svrg(0.1), metric=metric, tol=0, **options)

    expected, seen = run(max_outer=6), []
    accelerator()
    found = run(max_outer=6, resume=run(max_outer=3), callback=lambda r: seen.append(r.loss))
    np.testing.assert_allclose(found.metrics, expected.metrics, rtol=1e-12)
    np.testing.assert_allclose(seen, expected.history.loss[4:], rtol=1e-12)


@pytest.mark.slow
def test_fit_evaluates_on_the_device(accelerator, monkeypatch):
    X, y = classification(200, 5)
    expected, early = (vr.linear.fit(X + 3, y, tol=tol) for tol in (None, 1e-2))
    traffic = accelerator()
    monkeypatch.delattr(LinearKernels, "terms")
    found = vr.linear.fit(X + 3, y, init=early.params, tol=1e-4)
    np.testing.assert_allclose(found.params.coef, expected.params.coef, atol=1e-2)
    coef, intercept = found.params
    slopes = -y / (1 + np.exp(y * ((X + 3) @ coef + intercept))) / 200
    norm = np.linalg.norm(np.append(slopes @ (X + 3) + coef / 200, slopes.sum()))
    assert found.grad_norm == pytest.approx(norm, rel=1e-6) and norm <= 1e-4
    assert_lowers(traffic)
