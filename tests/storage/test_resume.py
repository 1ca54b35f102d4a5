"""Stopping a run, killing it, and going on."""

import json
import shutil
import signal
import time

import numpy as np
import optax
import pytest
import worker
from problems import ROOT
from processes import launch, succeed
from worker import START, X, Y, assert_optimal, loss

import optax_vr as vr


@pytest.mark.parametrize("method", [None, optax.noisy_sgd(0.1, key=0)])
def test_resuming_from_a_result_is_exact(method):
    run = lambda loops, **options: vr.solve(
        loss, START, (X, Y), method, max_outer=loops, tol=0, **options
    )
    half, whole = run(3), run(8)
    for _ in range(2):  # the result is not used up
        resumed = run(8, resume=half)
        np.testing.assert_array_equal(resumed.params, whole.params)
        np.testing.assert_array_equal(resumed.history, whole.history)


@pytest.mark.slow
def test_killed_runs_resume_to_the_same_bits(tmp_path):
    folder, rng, during_a_write = tmp_path / "run", np.random.default_rng(0), 0
    saved = lambda: max((int(p.name) for p in folder.glob("*") if p.name.isdigit()), default=0)
    writing = lambda: any(folder.glob("*tmp*"))
    for kill in range(4):
        process, before = launch("checkpointed", folder, tmp_path / "cache"), saved()
        while process.poll() is None and not (saved() > before and writing()):
            time.sleep(0.001)
        time.sleep(rng.uniform(0, 0.2) * (kill % 2))
        process.kill()
        assert process.wait() == -signal.SIGKILL, process.communicate()[1]
        during_a_write += writing()
    assert during_a_write
    succeed(launch("checkpointed", folder, tmp_path / "cache"))
    unbroken = worker.resumable()
    for ours, theirs in zip(
        np.load(f"{folder}.npz").values(), (unbroken.params, *unbroken.history)
    ):
        np.testing.assert_array_equal(ours, theirs)


def test_ctrl_c_stops_a_long_call(tmp_path):
    process, shown = launch("endless", tmp_path), ""
    try:
        while "gradient norm" not in shown and process.poll() is None:
            shown += process.stderr.read(1)
        process.send_signal(signal.SIGINT)
        assert (
            "KeyboardInterrupt" in process.communicate(timeout=30)[1]
        )  # the call would take hours
    finally:
        process.kill()


@pytest.fixture
def stored(tmp_path):
    """Checkpoints of format version 1, three loops into the worker's problem."""
    return shutil.copytree(ROOT / "tests" / "fixtures" / "checkpoints_v1", tmp_path / "stored")


@pytest.mark.parametrize("name", ["auto_svrg", "hybrid_adasvrg"])
def test_version_1_resumes(stored, name):
    result = vr.solve(
        loss, START, (X, Y), getattr(vr, name)(), checkpoint=stored / name, checkpoint_every=99
    )
    assert_optimal(result.params)
    expected = json.loads((stored / "losses.json").read_text())[name]
    np.testing.assert_allclose(result.history.loss[:4], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"method": vr.svrg(0.1)}, "another method"),
        ({"method": optax.chain(vr.auto_svrg())}, "another method or chain"),
        ({"params": np.zeros(3), "data": (X[:, :3], Y)}, r"shape float64\[7\], not float64\[3\]"),
        ({"batch_size": 5}, "1003 rows at batch size 15"),
        ({"max_outer": 2}, "has run 3 outer loops"),
        ({}, "version 99"),
    ],
)
def test_a_checkpoint_that_does_not_fit_is_refused_and_kept(stored, change, reason):
    folder = stored / "auto_svrg"
    if not change:
        (about,) = folder.glob("*/about/metadata")
        about.write_text(json.dumps(json.loads(about.read_text()) | {"version": 99}))
    files = sorted(folder.rglob("*"))
    with pytest.raises(ValueError, match=reason):
        vr.solve(**{"loss": loss, "params": START, "data": (X, Y), "checkpoint": folder} | change)
    assert sorted(folder.rglob("*")) == files


SQUARES = vr.losses.objective("squared")
SETS = {
    "box": lambda size: (vr.box(-size, size), lambda w: np.clip(w, -size, size)),
    "ball": lambda size: (vr.ball(size), lambda w: w * min(1, size / np.linalg.norm(w))),
}


@pytest.mark.parametrize("method", [vr.auto_svrg, vr.adasvrg])
@pytest.mark.parametrize("name", SETS)
def test_resuming_in_another_set_finds_the_answer_there(name, method):
    for seed in range(6):
        rng = np.random.default_rng(seed)
        target = X @ rng.normal(size=7)
        (before, _), (now, project) = map(SETS[name], 10 ** rng.uniform(-1.5, 1, 2))
        solve = lambda constraint, target=target, **options: vr.solve(
            SQUARES, START, (X, target), method(projection=constraint), **options
        )
        first = solve(before, max_outer=[2, 200][seed % 2])
        at_once = solve(now, resume=first, max_outer=int(first.outer_loops))
        np.testing.assert_allclose(project(at_once.params), at_once.params, rtol=1e-14)
        result, best = solve(now, resume=first), np.zeros(7)
        for _ in range(200):  # projected gradient descent
            best = project(best - X.T @ (X @ best - target) / len(X) / 2)
        assert result.status == vr.Status.CONVERGED
        np.testing.assert_allclose(result.params, best, atol=1e-5)


@pytest.mark.parametrize("changed", ["labels", "metric", "nothing"])
def test_patience_believes_no_stored_best(changed):
    rng = np.random.default_rng(0)
    old, new = rng.normal(size=(2, 7))

    def solve(truth, held_out, **options):
        metric = lambda w: np.linalg.norm(w - held_out)
        method = vr.svrg(0.002)
        return vr.solve(SQUARES, START, (X, X @ truth), method, metric=metric, **options)

    first = solve(old, old / 2, patience=2)
    assert first.status == vr.Status.STOPPED
    truth, held_out = {"labels": (new, new), "metric": (old, old), "nothing": (old, old / 2)}[
        changed
    ]
    result = solve(truth, held_out, patience=2, resume=first)
    np.testing.assert_allclose(result.loss, SQUARES(result.params, (X, X @ truth)), atol=1e-15)
    np.testing.assert_allclose(
        result.params, first.params if changed == "nothing" else truth, atol=1e-5
    )


def test_a_slight_change_in_the_loss_is_seen():
    first = vr.solve(SQUARES, np.float32(START), (X, Y))
    result = vr.solve(SQUARES, np.float32(START), (X, Y * (1 + 3e-5)), resume=first)
    np.testing.assert_allclose(result.loss, SQUARES(result.params, (X, Y * (1 + 3e-5))), rtol=1e-6)
    assert result.status == vr.Status.CONVERGED
