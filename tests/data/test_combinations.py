"""Every method works with every kind of data, or is refused at once with a reason."""

import itertools
import os
import subprocess
import sys

import jax
import pytest
from problems import ROOT

# Methods that take the same way through `solve` form a family, and its members take turns. Each
# family meets each kind of data, and each method meets `solve`, `sweep` or a step by hand.
FAMILIES = {
    "default": ("auto_svrg",),
    "composed": ("adasvrg", "diagonal", "full", "loopless_svrg", "sarah", "svrg_bb", "multistage"),
    "two phases": ("hybrid", "armijo_adagrad"),
    "chained": ("chain", "backtracking", "zoom"),
    "optax": ("adam", "lbfgs"),
}
MESHES = ("set_mesh", "mesh", "make_mesh", "set_mesh only")
# It halves the time to compile, and later versions of JAX do not know it.
FLAGS = "--xla_cpu_use_fusion_emitters=false" * (jax.__version_info__[:2] == (0, 10))


def succeed(cells):
    run = subprocess.run(
        [sys.executable, ROOT / "tests" / "support" / "grid.py", *cells],
        env=os.environ | {"PYTHONPATH": str(ROOT), "XLA_FLAGS": FLAGS},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert run.returncode == 0, run.stderr[-6000:]


def test_two_devices_and_a_stream():
    succeed(["solve_and_resume/adasvrg/batches", "solve_and_resume/auto_svrg/set_mesh"])


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_with_each_kind_of_data(family):
    turn, members = list(FAMILIES).index(family), itertools.cycle(FAMILIES[family])
    calls = [("solve_and_resume", kind) for kind in ("dense", "sparse", "mapped", "batches")]
    calls += [("solve_and_resume", MESHES[turn % 4]), ("sweep", MESHES[(turn + 1) % 4])]
    calls += [("sweep", ("sparse", "mapped", "dense")[turn % 3])]
    if family != "optax":  # by hand, those are not ours to test
        calls += [("by_hand", ("explicit", "auto")[turn % 2])]
    succeed([f"{call}/{next(members)}/{kind}" for call, kind in calls])


@pytest.mark.slow
def test_arrays_that_live_on_a_mesh():
    succeed(
        [f"arrays_of_a_mesh/{cell}" for cell in ("auto_svrg/set_mesh", "svrg in a chain/make_mesh")]
        + [f"linear/{cell}" for cell in ("squared/set_mesh only", "multinomial/set_mesh")]
        + [f"derivative/svrg/{kind}" for kind in ("sparse", "mesh", "set_mesh")]
        + [f"split_start/auto_svrg/{kind}" for kind in ("set_mesh", "set_mesh only")]
    )
