"""`compare`, its file, the plots, the progress bar and the command."""

import csv
import io
import json
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import ROOT, classification, logistic

import optax_vr as vr
from optax_vr import _cli
from optax_vr._study.comparison import summary

DATA, ODD = classification(), "_cost $\\oops$"
squared = vr.losses.objective("squared")


@pytest.fixture
def study():
    """A file of format version 1."""
    return vr.Comparison.load(ROOT / "tests" / "fixtures" / "comparison_v1.npz")


def compare():
    methods = {"svrg": vr.svrg, ODD: vr.adasvrg(), "=1+1\n": vr.svrg}
    options = {"step_sizes": [1e-3, 0.05, 10], "seeds": 3, "batch_size": 4, "max_outer": 10}
    return vr.compare(squared, np.zeros(5), DATA, methods, title="a_b $\\x$", **options)


def test_compare_is_a_sweep_per_method_and_round_trips(tmp_path):
    study = compare()
    runs = vr.sweep(
        squared,
        np.zeros(5),
        DATA,
        vr.svrg,
        [1e-3, 0.05, 10],
        seeds=3,
        batch_size=4,
        max_outer=10,
        tol=1e-12,
    )
    frame = study.to_frame().set_index("method")
    assert frame.step_size["svrg"] == runs.best() == 0.05 and np.isnan(frame.step_size[ODD])
    assert frame.gradient_norm["svrg"] == np.median(runs.grad_norm[1])
    study.save(tmp_path / "saved")
    loaded = vr.Comparison.load(tmp_path / "saved")
    assert loaded.title == study.title and list(tmp_path.iterdir()) == [tmp_path / "saved"]
    np.testing.assert_equal(loaded.runs, study.runs)


def test_version_1_opens_and_names_stay_text(study):
    lines = repr(study).splitlines()
    assert len(lines) == 5 and lines[3].startswith(ODD) and "no tuning" in lines[3]
    assert lines[2].split()[:2] == ["svrg", "0.05"] and study.runs["svrg"].loss_history.shape == (
        3,
        3,
        11,
    )
    assert [row[0] for row in csv.reader(io.StringIO(study.to_csv()))][1:] == [
        "svrg",
        ODD,
        "'=1+1\\n",
    ]


def test_the_table_is_in_words_and_the_columns_keep_their_names(study):
    assert "used the budget" in repr(study) and "MAX_OUTER" not in repr(study)
    header, first, *_ = study.to_csv().splitlines()
    assert header == "method,step size,gradient norm,least,most,loss,passes,status"
    assert first.endswith("3 MAX_OUTER")
    frame = study.to_frame()
    budget, winner = summary(study).splitlines()
    assert "fixed budget of 10 outer loops" in budget
    assert winner.startswith(f"{frame.method[frame.gradient_norm.idxmin()]} got furthest")


def test_other_files_are_refused(tmp_path):
    (tmp_path / "text").write_text("hello")
    with pytest.raises(ValueError, match="not a saved comparison"):
        vr.Comparison.load(tmp_path / "text")
    np.savez(
        tmp_path / "new.npz", about=json.dumps({"format": "optax_vr.comparison", "version": 3})
    )
    with pytest.raises(ValueError, match=r"version 3.*upgrade"):
        vr.Comparison.load(tmp_path / "new.npz")


def test_plots(study):
    figure, (left, right) = plt.subplots(2)
    assert vr.plots.convergence(study, left) is left and vr.plots.sensitivity(study, right) is right
    figure.savefig(io.BytesIO())  # a name read as a formula would fail here
    plt.close(figure)
    assert [t.get_text() for t in right.get_legend().get_texts()] == [
        "svrg",
        ODD,
        "=1+1\\n",
        "diverged",
    ]
    tuned, crosses, level = right.lines[:3]
    assert tuned.get_ydata()[-1] == 10 and list(crosses.get_xdata()) == [10]
    assert level.get_ydata()[0] == np.median(study.runs[ODD].grad_norm)
    assert [line.get_color() for line in left.lines[:2]] == [tuned.get_color(), level.get_color()]
    assert left.lines[0].get_ydata()[-1] == pytest.approx(
        np.median(study.runs["svrg"].grad_norm[1])
    )


def test_growth():
    growth = vr.record_growth(logistic, np.zeros(5), DATA, batch_size=2, epochs=6)
    first = np.argmax(growth.ended) + 1
    assert growth.ratio[first - 1] == pytest.approx(
        growth.trace[first - 1] / growth.trace[first // 2 - 1] - 1
    )
    assert growth.ratio[growth.ended].min() >= 0.5
    ax = vr.plots.accumulator_growth(growth)
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), np.flatnonzero(growth.ended) + 1)
    plt.close(ax.figure)


def test_progress_changes_nothing_but_the_screen(capsys):
    calls = [
        lambda **k: vr.solve(logistic, np.zeros(5), DATA, vr.svrg(0.1), max_outer=7, **k).params,
        lambda **k: vr.sweep(logistic, np.zeros(5), DATA, vr.svrg, max_outer=7, **k).params,
        lambda **k: vr.linear.fit(*DATA, max_outer=7, tol=0, **k).params.coef,
    ]
    for call in calls:
        quiet = call()
        assert capsys.readouterr().err == ""
        np.testing.assert_array_equal(call(progress=True), quiet)
        assert "7/7" in capsys.readouterr().err


def test_the_command(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    (tmp_path / "$a_b$").write_text("1 1:1 2:1\n2 1:-1\n1 2:3\n2 2:-1\n")
    flags = ["--methods", "adasvrg,svrg", "--seeds", "2", "--loss", "huber", "--batch-size", "2"]
    command = [sys.executable, "-m", "optax_vr", "compare", "$a_b$", *flags]
    printed = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    output = tmp_path / "optax-vr-results"
    assert printed.startswith("$a_b$, huber loss, batch 2\n")
    assert printed.startswith((output / "table.txt").read_text())
    assert [p.read_bytes()[1:4] for p in output.glob("*.png")] == [b"PNG"] * 2
    assert vr.Comparison.load(output / "comparison.npz").runs["svrg"].status.shape == (6, 2)
    assert sys.platform != "linux" or any((tmp_path / "cache" / "optax_vr" / "compiled").iterdir())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("missing", "No such file"),
        ("bad", "bad, line 1"),
        ("three", "two classes"),
        ("--methods nope", "choose from"),
        ("--seeds 0", "seeds must be"),
        ("--seeds x", "invalid int"),
        ("--output bad", "File exists"),
    ],
)
def test_an_error_is_one_line(flags, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_cli.jax.config, "update", lambda *_: None)
    (tmp_path / "bad").write_text("a,b\n")
    (tmp_path / "three").write_text("1 1:1\n2 1:1\n3 1:1\n")
    with pytest.raises(SystemExit) as stop:
        sys.exit(_cli.main(["compare", *flags.split()]))
    (line,) = capsys.readouterr().err.splitlines()
    assert stop.value.code and line.startswith("optax-vr: error:") and cause in line
