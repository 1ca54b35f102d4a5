"""Sweeps over named axes, and what their results can do."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import RIDGE_DATA, RIDGE_START, classification, compilations, logistic, squares

import optax_vr as vr
from optax_vr._solver.sweeps import rounds
from optax_vr._src.runner.sweep import Narrowing

TRAIN, HELD_OUT = (jax.tree.map(lambda x, s=s: x[s], RIDGE_DATA) for s in np.s_[:30, 30:])
OPTIONS = {"batch_size": 5, "max_outer": 12, "tol": 0}
AXES = {"l2": [0.0, 0.3], "learning_rate": [0.003, 0.03, 30.0], "momentum": [0, 0.5]}


def loss(p, batch, l2=0.0, power="two"):
    return squares(p, batch) + l2 * jnp.sum(p["w"] ** {"two": 2, "four": 4}[power])


def metric(p):
    return squares(p, HELD_OUT)


def init(key):
    return {"w": jax.random.normal(key, (3,)), "b": jnp.array(0.5)}


def sweep(method=vr.svrg, axes=(0.01, 0.03), **options):
    return vr.sweep(loss, RIDGE_START, TRAIN, method, axes, **OPTIONS | {"seeds": 2} | options)


@functools.cache
def three_axes():
    of_method = {name: AXES[name] for name in ("learning_rate", "momentum")}
    more = {"loss_grid": {"l2": AXES["l2"]}, "seeds": [4, 7, 9], "metric": metric, "patience": 2}
    return vr.sweep(loss, None, TRAIN, optax.sgd, of_method, init=init, **OPTIONS | more)


def assert_same(run, single):
    assert run.status is single.status and run.outer_loops == single.outer_loops
    both = ((x.params, x.loss, x.history, x.metrics, x.aux) for x in (run, single))
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9), *both)


def test_each_run_is_the_single_solve():
    runs = three_axes()
    assert runs.axes == AXES | {"seed": [4, 7, 9]} and list(runs.axes) == [*AXES, "seed"]
    statuses = set()
    for index in np.ndindex(2, 3, 2, 3):
        l2, rate, momentum, seed = (values[i] for values, i in zip(runs.axes.values(), index))
        own = (functools.partial(loss, l2=l2), init(jax.random.key(seed)), TRAIN)
        options = OPTIONS | {"key": seed, "metric": metric, "patience": 2}
        assert_same(runs[index], vr.solve(*own, optax.sgd(rate, float(momentum)), **options))
        statuses.add(runs[index].status.name)
    assert statuses == {"STOPPED", "MAX_OUTER", "DIVERGED"}


def test_keywords_that_change_the_program_are_looped_over():
    def method(variant, learning_rate, inner_steps, threshold):
        ending = "adaptive" if threshold < 1 else "fixed"  # so this float cannot be traced
        options = {"variant": variant, "inner_steps": inner_steps, "termination": ending}
        return vr.adasvrg(learning_rate, threshold=threshold, **options)

    both = lambda *args, **keywords: (value := loss(*args, **keywords), 2 * value)
    axes = {"variant": ["scalar", "diagonal"], "learning_rate": [0.3, 1.0], "inner_steps": [4]}
    axes["threshold"], of_loss = [0.5, 2.0], {"power": ["four"], "l2": [0.1, 0.2]}
    options = OPTIONS | {"has_aux": True, "max_outer": 3}
    runs = vr.sweep(both, RIDGE_START, TRAIN, method, axes, loss_grid=of_loss, seeds=1, **options)
    assert runs.status.shape == (1, 2, 2, 2, 1, 2, 1) and runs.state is None
    for l2, variant, rate, threshold in itertools.product(*[range(2)] * 4):
        own = functools.partial(both, power="four", l2=of_loss["l2"][l2])
        made = method(axes["variant"][variant], [0.3, 1.0][rate], 4, [0.5, 2.0][threshold])
        single = vr.solve(own, RIDGE_START, TRAIN, made, **options)
        assert_same(runs[0, l2, variant, rate, 0, threshold, 0], single)
    assert runs.best()["variant"] in axes["variant"]


def test_the_default_over_penalties_alone():
    runs = vr.sweep(loss, RIDGE_START, TRAIN, vr.auto_svrg(), loss_grid={"l2": [0.1, 1.0]}, seeds=1)
    single = vr.solve(functools.partial(loss, l2=1.0), RIDGE_START, TRAIN)
    assert list(runs.axes) == ["l2", "seed"] and runs[1, 0].status == vr.Status.CONVERGED
    np.testing.assert_allclose(runs[1, 0].params["w"], single.params["w"], atol=1e-6)


def test_best_goes_by_the_median_and_never_to_a_failure():
    runs = three_axes()
    frame = runs.to_frame()
    assert len(frame) == 36 and frame.seed.tolist()[:4] == [4, 7, 9, 4]
    assert frame.metric[1] == pytest.approx(metric(runs[0, 0, 0, 1].params))
    frame = frame[frame.status != "DIVERGED"]
    for by in ("metric", "loss", "grad_norm"):
        assert runs.best(by) == dict(zip(AXES, frame.groupby([*AXES])[by].median().idxmin()))
    assert runs.best() == runs.best("metric") and runs[runs.best()].axes == {"seed": [4, 7, 9]}
    lucky = sweep(axes=[0.01, 30.0], metric=lambda p: -jnp.abs(p["w"]).sum())
    assert lucky.failed[1].all() and lucky.best() == 0.01
    with pytest.raises(ValueError, match="no setting worked"):
        runs[:, 2].best()
    with pytest.raises(ValueError, match="needs a sweep that was given a metric"):
        sweep().best("metric")


def test_best_under_vmap_and_of_a_vmapped_result():
    def run(scale):
        scaled = lambda p, batch, l2: scale * loss(p, batch, l2)
        axes = {"learning_rate": [3e-4, 0.03, 3.0]}
        options = OPTIONS | {"loss_grid": {"l2": [0.0]}, "seeds": 2}
        return vr.sweep(scaled, RIDGE_START, TRAIN, vr.svrg, axes, **options)

    runs, inside = jax.vmap(lambda x: ((r := run(x)), r.best()))(jnp.array([1.0, 100.0, 1e9]))
    for best in (runs.best(), inside):
        np.testing.assert_allclose(best["learning_rate"], [0.03, 3e-4, np.nan])
    assert runs[0, 1, 0].loss.shape == (3,)


def test_indexing_and_printing():
    runs = three_axes()
    part = runs[1, :2, ..., 0]
    assert part.axes == {"learning_rate": [0.003, 0.03], "momentum": [0, 0.5]}
    assert_same(part[1, 0], runs[1, 1, 0, 0])
    assert runs[-1].params["w"].shape == (3, 2, 3, 3) and len(repr(runs).splitlines()) == 13
    assert repr(runs).split()[:5] == [*AXES, "median", "metric"]
    plain = sweep()
    assert plain.axes == {"step_size": [0.01, 0.03], "seed": [0, 1]} and plain[:1].best() == 0.01
    for index in [(0,) * 5, ([0, 1],), (2,)]:
        with pytest.raises(IndexError):
            runs[index]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"axes": {"learning_rate": [0.1], "momentum": [0.9]}}, "method.*'momentum'.*inner_steps"),
        ({"axes": {"inner_steps": [2]}}, "missing.*learning_rate"),
        ({"loss_grid": {"l1": [0.1]}}, "loss.*'l1'"),
        ({"axes": {"learning_rate": []}}, "'learning_rate' is empty"),
        ({"axes": {"learning_rate": 0.1}}, "must be a list"),
        ({"axes": {"learning_rate": [0.1, -1.0]}}, "not negative"),
        ({"method": lambda seed: vr.svrg(0.1), "axes": {"seed": [1]}}, "two axes are named"),
        ({"loss_grid": {"power": ["two", "three"]}}, "three"),
        ({"init": init}, "params then None"),
    ],
)
def test_a_bad_axis_is_refused_before_anything_compiles(options, words):
    with compilations() as seen, pytest.raises((KeyError, TypeError, ValueError), match=words):
        sweep(**options)
    assert not seen


def test_runs_that_have_stopped_are_left_out(monkeypatch):
    run = lambda: sweep(axes=[0.01, 1e3, 0.03, 1e4])
    whole, widths = run(), []
    finished = Narrowing.finished
    noting = lambda self, lanes, run: widths.append(run.due.shape[1]) or finished(self, lanes, run)
    monkeypatch.setattr(Narrowing, "finished", noting)
    monkeypatch.setattr(rounds, "COMPILING", 0.0)
    narrowed = run()
    assert widths == [4, 2]
    for index in np.ndindex(4, 2):
        assert_same(narrowed[index], whole[index])


def test_plots():
    runs = three_axes()
    ax = vr.plots.heatmap(runs[0])
    medians = np.median(np.where(runs.failed, np.nan, np.nanmin(runs.metrics, axis=-1)), axis=-1)
    np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan), medians[0])
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("learning_rate", "momentum")
    ax = vr.plots.sensitivity(runs)
    np.testing.assert_allclose(
        ax.lines[3].get_xydata(), np.c_[AXES["learning_rate"], medians[1, :, 1]]
    )
    ax = vr.plots.convergence(runs[:, 0, 0], by="loss")
    assert [x.get_text() for x in ax.get_legend().texts] == ["l2 0", "l2 0.3"]
    assert ax.lines[1].get_ydata()[0] == pytest.approx(np.median(runs.history.loss[1, 0, 0, :, 0]))
    for ax in (vr.plots.sensitivity(sweep()), vr.plots.convergence(sweep())):
        ax.figure.canvas.draw()
    with pytest.raises(ValueError, match="two axes"):
        vr.plots.heatmap(runs)


def test_a_plain_list_that_cannot_be_traced_is_looped_over():
    def warming_up(peak):
        return optax.sgd(optax.warmup_cosine_decay_schedule(0.0, peak, 3, 50))

    problem, options = (logistic, np.zeros(5), classification()), {"max_outer": 3, "tol": 0}
    runs = vr.sweep(*problem, warming_up, [0.01, 0.1], seeds=1, **options)
    assert runs.best() == 0.1 and list(runs.step_sizes) == [0.01, 0.1]
    np.testing.assert_allclose(
        runs.params[1, 0], vr.solve(*problem, warming_up(0.1), **options).params
    )
    schedules = [optax.constant_schedule(0.01), optax.linear_schedule(0.2, 0.1, 9)]
    assert vr.sweep(*problem, optax.sgd, schedules, seeds=1, **options).best() is schedules[1]


@pytest.mark.parametrize(
    "values",
    [[(1.0,), (1.0, 2.0)], [np.ones(1), np.array([1.0, 2.0])], [{1.0: 0}, {1.0: 0, 2.0: None}]],
    ids=["tuples", "arrays", "dicts"],
)
def test_an_axis_takes_any_values(values):
    def towards_the_sum(p, rows, terms):
        return jnp.mean((p - rows - sum(terms)) ** 2)

    options = {"loss_grid": {"terms": values}, "seeds": 1, "tol": 1e-9, "metric": lambda p: -p}
    runs = vr.sweep(towards_the_sum, 0.0, np.zeros(4), vr.svrg(0.3), **options)
    np.testing.assert_allclose(runs.params[:, 0], [1, 3])
    assert runs[runs.best()].params[0] == runs.params[1, 0] and len(runs.to_frame()) == 2
    assert len(repr(runs).splitlines()) == 3
