"""The README's and the manual's code, the API reference, and the notebooks."""

import importlib.util
import re
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pytest
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from problems import ROOT

import optax_vr as vr

MANUAL = [
    ROOT / "docs" / f"{name}.md"
    for name in ("optax", "extending", "sweeps", "linear", "constraints", "derivatives", "nemos")
]
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_as_a_user_would_run_them(page):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    run = subprocess.run(
        [sys.executable, "-c", "\n".join(blocks)], cwd=ROOT, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    assert "CONVERGED" in run.stdout


def test_the_recipe_for_standard_errors_agrees_with_statsmodels():
    text, names = (ROOT / "docs" / "standard-errors.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    X, y = np.c_[np.ones(500), names["X"]], names["y"]
    model = sm.GLM(y, X, sm.families.Poisson())
    for name, kind in (("by_hessian", "nonrobust"), ("by_sandwich", "HC0")):
        found = ravel_pytree(names[name])[0]
        np.testing.assert_allclose(found, model.fit(cov_type=kind, tol=1e-13).bse, rtol=1e-5)
    fit = sm.OLS(y, X).fit()
    errors = names["standard_errors"](vr.losses.objective("squared"), fit.params, (X, y))
    np.testing.assert_allclose(errors[0] * np.sqrt(2 * fit.scale), fit.bse)
    np.testing.assert_allclose(errors[1], fit.HC0_se)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_says_what_to_do_outside_colab_and_a_clone(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(RuntimeError, match="set SOURCE"):
        exec(nbformat.read(path, 4).cells[0].source, {})


def test_the_api_reference_is_current():
    sys.path.insert(0, str(ROOT / "docs"))
    import make_api

    assert make_api.render() == (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), (
        "run make docs"
    )


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_draws(path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND")
    notebook = nbclient.NotebookClient(nbformat.read(path, 4), timeout=300).execute(cwd=path.parent)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
