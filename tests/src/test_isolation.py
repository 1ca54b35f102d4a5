"""The Optax library stands alone."""

import ast
import shutil
import subprocess
import sys

from problems import ROOT

SOURCE = ROOT / "optax_vr" / "_src"
ALLOWED = {"jax", "optax", "chex", "numpy", *sys.stdlib_module_names}

PROGRAM = """
import importlib, pkgutil
import jax, jax.numpy as jnp
import optax_vr._src
from optax_vr._src.adasvrg import adasvrg
from optax_vr._src.train_step import train_step

assert not hasattr(optax_vr, "solve")
for module in pkgutil.walk_packages(optax_vr._src.__path__, "optax_vr._src."):
    importlib.import_module(module.name)
optimizer, x, rows = adasvrg(), jnp.zeros(()), jnp.array([1.0, 2.0, 3.0, 6.0])
step = jax.jit(train_step(lambda x, batch: jnp.mean((x - batch) ** 2), optimizer))
state = optimizer.init(x)
for batch in 20 * [rows[:2], rows[2:]]:
    x, state, _ = step(x, state, batch, rows)
print(round(float(x), 3))
"""


def foreign_imports(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    own = lambda name: name.startswith("optax_vr._src.")
    return [name for name in names if not own(name) and name.split(".")[0] not in ALLOWED]


def test_it_imports_only_itself_and_the_libraries_that_optax_needs():
    assert foreign_imports("from optax_vr import losses\nimport scipy.linalg, os") == [
        "optax_vr.losses",
        "scipy.linalg",
    ]
    for path in SOURCE.rglob("*.py"):
        assert not foreign_imports(path.read_text(encoding="utf-8")), path


def test_it_runs_with_the_rest_of_the_package_deleted(tmp_path):
    shutil.copytree(SOURCE, tmp_path / "optax_vr" / "_src")
    (tmp_path / "optax_vr" / "__init__.py").touch()
    run = subprocess.run([sys.executable, "-c", PROGRAM], cwd=tmp_path, capture_output=True)
    assert run.stdout.strip() == b"3.0", run.stderr.decode()
