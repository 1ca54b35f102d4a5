"""Sharding, streaming and chunking."""

import itertools
import socket

import grain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from processes import launch, succeed
from worker import START, N, X, Y, assert_optimal, loss

import optax_vr as vr
from optax_vr._solver.data import chunks, sources
from optax_vr._solver.sweeps import tiling


@pytest.mark.slow
def test_four_devices():
    succeed(launch("four_devices"))


@pytest.mark.slow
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
        np.testing.assert_allclose(result.history[:2], expected.history[:2], rtol=1e-6)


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


def test_a_source_that_never_ends_is_refused(monkeypatch):
    monkeypatch.setattr(sources, "MOST_BATCHES", 100)
    repeated = grain.MapDataset.source(list(zip(X, Y))).repeat().batch(97)
    for endless in (lambda: itertools.repeat((X, Y)), repeated):
        with pytest.raises(ValueError, match=r"never to end.*100 batches"):
            vr.solve(loss, START, endless)


def test_large_activations_are_chunked(monkeypatch):
    wide = lambda w, x: jnp.mean(jnp.tanh(x[:, None] * w[None]) ** 2)
    w, x = jnp.linspace(0, 1, 500), jnp.linspace(-1, 1, 10_007)
    monkeypatch.setattr(chunks, "ACTIVATION_BYTES", 2**22)
    chunked = jax.jit(lambda w, x: chunks.value_and_grad(wide, w, x, None)).lower(w, x).compile()
    assert chunked.memory_analysis().temp_size_in_bytes < 2**22 < w.size * x.size * 8
    for ours, theirs in zip(chunked(w, x), jax.value_and_grad(wide)(w, x)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)
