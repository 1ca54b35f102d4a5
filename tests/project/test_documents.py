"""The README's and the manual's code, the API reference, and the notebooks."""

import re
import subprocess
import sys

import nbclient
import nbformat
import pytest
from problems import ROOT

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
