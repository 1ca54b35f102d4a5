"""Where checkpoints go, whose they are, and what happens when one is damaged."""

import json
import os
import pathlib
import shutil
import subprocess
import sys

import jax
import numpy as np
import optax
import orbax.checkpoint as ocp
import pytest
from problems import classification, logistic

import optax_vr as vr
from optax_vr._solver.storage.checkpoints import Checkpoints

DATA = classification()


def run(loops, method=None, **options):
    method = method or vr.loopless_svrg(0.1)
    return vr.solve(logistic, np.zeros(5), DATA, method, max_outer=loops, tol=0, **options)


def test_paths_are_taken_as_orbax_takes_them(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ocp, "CheckpointManager", lambda folder, options: str(folder))
    assert Checkpoints("gs://bucket/run").manager == "gs://bucket/run"
    assert Checkpoints(pathlib.Path("gs://bucket/run")).manager == "gs://bucket/run"
    assert Checkpoints("~/run").manager == str(tmp_path / "home" / "run")
    assert Checkpoints("run").manager == str(tmp_path / "run")
    with pytest.raises(ValueError, match="cannot store a checkpoint at ftp://"):
        Checkpoints("ftp://bucket/run")
    assert not list(tmp_path.iterdir())


estimated = lambda optimizer: optax.chain(vr.scale_by_svrg(), optimizer)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (optax.adam(0.1), optax.adamax(0.1)),
        (optax.adam(0.1), optax.nadam(0.1)),
        (optax.sgd(0.1), optax.sign_sgd(0.1)),
        (estimated(optax.adam(0.1)), estimated(optax.adamw(0.1))),
    ],
)
def test_another_optimizer_is_refused(first, second, tmp_path):
    result = run(2, first, checkpoint=tmp_path)
    for source in ({"resume": result}, {"checkpoint": tmp_path}):
        with pytest.raises(ValueError, match="another optimizer"):
            run(4, second, **source)


def test_another_step_size_or_schedule_is_not_another_optimizer(tmp_path):
    assert run(3, optax.adam(0.2), resume=run(2, optax.adam(0.1))).outer_loops == 3
    run(2, optax.sgd(optax.linear_schedule(0.1, 0, 99)), checkpoint=tmp_path)
    later = optax.sgd(optax.cosine_decay_schedule(0.1, 99))
    assert run(3, later, checkpoint=tmp_path).outer_loops == 3


def test_operations_from_another_jax_or_optax_only_warn(tmp_path):
    run(2, optax.adam(0.1), checkpoint=tmp_path)
    about = tmp_path / "2" / "about" / "metadata"
    about.write_text(
        json.dumps(json.loads(about.read_text()) | {"operations": [], "versions": "0"})
    )
    with pytest.warns(UserWarning, match="it was under 0"):
        assert run(3, optax.adam(0.1), checkpoint=tmp_path).outer_loops == 3


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg", "unsafe_rbg"])
def test_the_saved_key_is_used(impl, tmp_path):
    key = jax.random.key(7, impl=impl)
    whole, half = run(4, key=key), run(2, key=key, checkpoint=tmp_path)
    assert not np.array_equal(whole.params, run(4).params)
    np.testing.assert_array_equal(run(4, resume=half).params, whole.params)
    np.testing.assert_array_equal(run(4, checkpoint=tmp_path).params, whole.params)


def cut_short(pattern):
    def damage(step):
        for file in filter(lambda path: path.is_file(), step.glob(pattern)):
            file.write_bytes(file.read_bytes()[:9])

    return damage


def other_numbers(step):
    shutil.rmtree(step / "arrays")
    shutil.copytree(step.with_name("2") / "arrays", step / "arrays")


DAMAGE = {
    "everything cut short": cut_short("**/*"),
    "listing cut short": cut_short("about/metadata"),
    "arrays cut short": cut_short("arrays/**/d/*"),
    "arrays gone": lambda step: shutil.rmtree(step / "arrays"),
    "other numbers": other_numbers,
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_step_falls_back_and_is_kept(name, tmp_path):
    run(3, checkpoint=tmp_path)
    DAMAGE[name](tmp_path / "3")
    with pytest.warns(UserWarning, match="(?s)3 is damaged.*resuming from step 2"):
        resumed = run(4, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.history, run(4).history)
    assert sorted(path.name[:9] for path in tmp_path.iterdir()) == ["3", "3.damaged", "4"]


def test_when_every_step_is_damaged_nothing_is_touched(tmp_path):
    run(3, checkpoint=tmp_path)
    cut_short("*/arrays/**/*")(tmp_path)
    files = sorted(tmp_path.rglob("*"))
    with pytest.raises(ValueError, match="no earlier checkpoint is sound"):
        run(4, checkpoint=tmp_path)
    assert sorted(tmp_path.rglob("*")) == files


def test_the_users_files_among_the_checkpoints_are_kept(tmp_path):
    run(3, checkpoint=tmp_path)
    own = [tmp_path / step / "results.csv" for step in ("1", "3", "5", "007", "2025")]
    for file in own:
        file.parent.mkdir(exist_ok=True)
        file.write_text("kept")
    run(5, checkpoint=tmp_path)
    np.testing.assert_array_equal(run(8, checkpoint=tmp_path).history, run(8).history)
    assert [file.read_text() for file in own] == ["kept"] * 5
    assert len(list(tmp_path.glob("*/about"))) == 2


@pytest.mark.parametrize("method", [vr.auto_svrg(), vr.auto_svrg(inner_steps=9), vr.adasvrg()])
def test_a_run_on_other_rows_is_only_a_start(method, tmp_path):
    solve = lambda data, **options: vr.solve(logistic, np.zeros(5), data, method, **options)
    other = solve((DATA[0], -DATA[1]), checkpoint=tmp_path, checkpoint_every=99)
    for source in ({"resume": other}, {"checkpoint": tmp_path, "checkpoint_every": 99}):
        result = solve(DATA, **source)
        assert result.status == vr.Status.CONVERGED
        np.testing.assert_allclose(result.params, -other.params, atol=1e-6)


def test_a_truncated_checkpoint_gives_one_line(tmp_path):
    run(3, checkpoint=tmp_path)
    DAMAGE["arrays cut short"](tmp_path / "3")
    code = "import jax, test_checkpoints as t; jax.config.update('jax_enable_x64', True)\n"
    code += f"t.run(4, checkpoint={str(tmp_path)!r})"
    paths = os.pathsep.join([str(pathlib.Path(__file__).parent), *sys.path])
    errors = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": paths}, capture_output=True
    ).stderr.decode()
    assert "is damaged" in errors and len(errors.splitlines()) <= 2, errors  # with the source line
