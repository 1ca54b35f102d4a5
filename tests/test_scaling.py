"""Sharding, streaming, chunking and resuming."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time

import grain
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import worker
from problems import ROOT
from worker import START, N, X, Y, assert_optimal, loss

import optax_vr as vr
from optax_vr._data import chunks
from optax_vr._solver import tiling


def launch(*arguments):
    return subprocess.Popen(
        [sys.executable, worker.__file__, *map(str, arguments)],
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stderr=subprocess.PIPE,
        text=True,
    )


def succeed(*processes):
    try:
        for process in processes:
            errors = process.communicate(timeout=300)[1]
            assert process.returncode == 0, errors[-3000:]
    finally:
        for process in processes:
            process.kill()


def test_four_devices():
    succeed(launch("four_devices"))


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    succeed(*(launch("two_processes", port, process, tmp_path) for process in (0, 1)))


def test_tiles_hold_every_run_once_within_the_limit():
    rng = np.random.default_rng(0)
    for steps, seeds, devices, limit in rng.integers(1, 9, (200, 4)):
        tiles = tiling.tile(steps, seeds, devices, limit)
        _, groups, width = tiles.step_index.shape
        assert groups % devices == 0 and groups // devices * width <= limit
        labels = tiles.gather(*(100 * tiles.step_index + tiles.seed_index[..., None]))
        np.testing.assert_array_equal(labels, 100 * np.arange(steps)[:, None] + np.arange(seeds))


def test_a_mapped_file_gives_the_run_in_memory(tmp_path):
    np.save(tmp_path / "X.npy", X)
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    for method in (None, vr.hybrid_adasvrg(switch_at=70)):
        expected = vr.solve(loss, START, (X, Y), method, max_outer=5)
        result = vr.solve(loss, START, (mapped, Y), method, max_outer=5, chunk_size=300)
        np.testing.assert_allclose(result.history, expected.history, rtol=1e-6)


def test_sources_of_batches():
    dataset = grain.MapDataset.source(list(zip(X, Y))).batch(97)
    assert_optimal(vr.solve(loss, START, dataset, chunk_size=300).params)
    cuts = [0, 0, 5, 700, N]
    ragged = lambda: ((X[a:b], Y[a:b]) for a, b in zip(cuts, cuts[1:]))  # noqa: RUF007
    result = vr.solve(loss, START, ragged, chunk_size=300)
    assert_optimal(result.params)
    assert result.loss == pytest.approx(float(loss(result.params, (X, Y))), rel=1e-13)


def test_a_one_shot_iterator_is_refused():
    batches = iter([(X, Y)])
    with pytest.raises(TypeError, match="one-shot iterator"):
        vr.solve(loss, START, batches)
    with pytest.raises(ValueError, match=f"{N} rows on its first reading and 0"):
        vr.solve(loss, START, lambda: batches)


def test_large_activations_are_chunked(monkeypatch):
    wide = lambda w, x: jnp.mean(jnp.tanh(x[:, None] * w[None]) ** 2)
    w, x = jnp.linspace(0, 1, 500), jnp.linspace(-1, 1, 10_007)
    monkeypatch.setattr(chunks, "ACTIVATION_BYTES", 2**22)
    chunked = jax.jit(lambda w, x: chunks.mean_in_chunks(wide, w, x, None)).lower(w, x).compile()
    assert chunked.memory_analysis().temp_size_in_bytes < 2**22 < w.size * x.size * 8
    for ours, theirs in zip(chunked(w, x), jax.value_and_grad(wide)(w, x)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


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


def test_ctrl_c_stops_a_long_call():
    process, shown = launch("endless"), ""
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
