"""A sweep's file. The fixtures were written by another process."""

import dataclasses
import functools
import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import stored_studies
from problems import ROOT

import optax_vr as vr

FIXTURE = ROOT / "tests" / "fixtures" / "sweep_v1.npz"
fresh = functools.cache(stored_studies.sweep)


def drawn(plot, runs):
    figure, ax = plt.subplots()
    plot(runs, ax)
    figure.canvas.draw()
    pixels = np.array(figure.canvas.buffer_rgba())
    plt.close(figure)
    return pixels


def with_names(frame):
    return frame.assign(weigh=[getattr(x, "__name__", x) for x in frame.weigh])


def test_everything_comes_back(tmp_path):
    runs = fresh()
    runs.save(tmp_path / "runs")
    loaded = vr.SweepResult.load(tmp_path / "runs", like=stored_studies.START)
    pd.testing.assert_frame_equal(loaded.to_frame(), with_names(runs.to_frame()), check_exact=True)
    assert loaded.best() == runs.best() | {"weigh": runs.best()["weigh"].__name__}
    assert (repr(loaded), loaded.message) == (repr(runs), runs.message)
    assert loaded.axes["powers"] == [(1,), (1, 2)] and loaded.axes["seed"] == [3, 7]
    for name in ("params", "history", "metrics", "aux", "tol", "step_sizes"):
        same = lambda a, b: a.dtype == b.dtype and a.tobytes() == b.tobytes()
        assert jax.tree.all(jax.tree.map(same, getattr(loaded, name), getattr(runs, name))), name
    for plot in (vr.plots.convergence, vr.plots.sensitivity):
        np.testing.assert_array_equal(drawn(plot, loaded), drawn(plot, runs))
    assert loaded[loaded.best()][1].loss == runs[runs.best()][1].loss
    runs[0, 1, 1:].save(tmp_path / "runs")
    assert vr.SweepResult.load(tmp_path / "runs").best() == runs[0, 1, 1:].best()


def test_two_functions_of_one_name_are_not_mixed_up(tmp_path):
    schedules, loss = [lambda _: 0.01, lambda _: 0.3], lambda p, rows: ((p - rows) ** 2).mean()
    vr.sweep(loss, 0.0, np.ones(4), vr.svrg, schedules, seeds=1, tol=0).save(tmp_path / "runs")
    with pytest.raises(ValueError, match="index by place"):
        vr.SweepResult.load(tmp_path / "runs")[{"step_size": "<lambda>"}]


def test_version_1_opens():
    loaded = vr.SweepResult.load(FIXTURE)
    tame = [x[:, :, :2].to_frame() for x in (loaded, fresh())]  # The rest depends on rounding.
    pd.testing.assert_frame_equal(tame[0], with_names(tame[1]), rtol=0.02)
    assert loaded.params["rest"]["offsets"][0].dtype == jax.numpy.bfloat16
    assert loaded.params["slope"].shape == (2, 2, 3, 2, 2) and loaded.state is None


def test_version_2_of_a_comparison_opens():
    study = vr.Comparison.load(FIXTURE.with_name("comparison_v2.npz"))
    assert study.budget == "12 passes" and list(study.to_frame().method) == ["adam", "adasvrg"]
    np.testing.assert_array_equal(
        study.runs["adam"].metric, study.runs["adam"].metric_history[..., -1]
    )


def test_a_failed_save_leaves_the_old_file(tmp_path):
    runs, path = vr.SweepResult.load(FIXTURE), tmp_path / "runs.npz"
    runs.save(path)
    before = path.read_bytes()

    def half_written(file, **arrays):
        file.write(b"PK")
        raise OSError("the disk is full")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(OSError, match="full"):
        patch.setattr(np, "savez_compressed", half_written)
        dataclasses.replace(runs, method="other").save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]


def test_other_files_are_refused(tmp_path):
    (tmp_path / "cut").write_bytes(FIXTURE.read_bytes()[:-300])
    np.savez(tmp_path / "new.npz", about=json.dumps({"format": "optax_vr.sweep", "version": 2}))
    for path, cause in (
        (tmp_path / "cut", "damaged"),
        (tmp_path / "new.npz", "upgrade"),
        (FIXTURE.with_name("comparison_v1.npz"), "not a saved sweep"),
    ):
        with pytest.raises(ValueError, match=cause):
            vr.SweepResult.load(path)
