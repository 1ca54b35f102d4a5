"""Every method works with every kind of data, or is refused at once with a reason."""

import os
import subprocess
import sys

import jax
import pytest
from problems import ROOT

METHODS = (
    *("auto_svrg", "adasvrg", "diagonal", "full", "hybrid", "svrg", "loopless_svrg", "sarah"),
    *("svrg_bb", "chain", "backtracking", "zoom", "multistage", "armijo_adagrad", "adam", "lbfgs"),
)
KINDS = ("dense", "sparse", "mapped", "batches")
MESHES = ("set_mesh", "mesh", "make_mesh", "set_mesh only")  # the methods take these in turn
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


def test_a_cell_of_each_kind():
    succeed(
        [
            "solve_and_resume/adasvrg/batches",
            "solve_and_resume/backtracking/set_mesh",
            "sweep/svrg/set_mesh only",
            "by_hand/auto_svrg/explicit",
            "arrays_of_a_mesh/svrg/make_mesh",
        ]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_the_whole_grid(name):
    kinds = (*KINDS, MESHES[METHODS.index(name) % len(MESHES)])
    cells = [f"{call}/{name}/{kind}" for call in ("solve_and_resume", "sweep") for kind in kinds]
    succeed([*cells, f"by_hand/{name}/explicit", f"by_hand/{name}/auto"])


@pytest.mark.slow
def test_arrays_that_live_on_a_mesh():
    succeed(
        [f"arrays_of_a_mesh/{cell}" for cell in ("auto_svrg/set_mesh", "svrg in a chain/make_mesh")]
        + [f"linear/{cell}" for cell in ("squared/set_mesh only", "multinomial/set_mesh")]
        + [f"derivative/svrg/{kind}" for kind in ("sparse", "mesh", "set_mesh")]
        + [f"split_start/auto_svrg/{kind}" for kind in ("set_mesh", "set_mesh only")]
    )
