"""Runs the notebooks in a fresh environment with Colab's versions, and stores their outputs.

Run it with Python 3.13. It exits with 1 if a notebook fails, or is too slow or too large.
"""

import os
import subprocess
import sys
import tempfile
import time
import venv
from pathlib import Path

COLAB = (
    "jax==0.11.1 jaxlib==0.11.1 numpy==2.1.3 optax==0.2.8 flax==0.11.2 scipy==1.16.3 "
    "scikit-learn==1.6.1 matplotlib pandas tqdm ipykernel nbclient"
)
MOST_SECONDS, MOST_BYTES = 120, 500_000
FOLDER = Path(__file__).resolve().parent


def remake(path: Path) -> bool:
    import nbclient
    import nbformat

    notebook, began = nbformat.read(path, 4), time.perf_counter()
    nbclient.NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=FOLDER)
    seconds = time.perf_counter() - began
    for cell in notebook.cells:
        if "outputs" in cell:  # warnings and progress bars name the machine's folders
            cell.outputs = [x for x in cell.outputs if x.get("name") != "stderr"]
    nbformat.write(notebook, path)
    print(f"{path.name}: {seconds:.0f} s, {path.stat().st_size / 1000:.0f} KB", flush=True)
    return seconds <= MOST_SECONDS and path.stat().st_size <= MOST_BYTES


def main() -> int:
    if sys.argv[1:2] == ["--here"]:
        paths = map(Path, sys.argv[2:]) if sys.argv[2:] else sorted(FOLDER.glob("*.ipynb"))
        return not all(list(map(remake, paths)))
    if sys.version_info[:2] != (3, 13):
        sys.exit("Colab has Python 3.13; run this with that")
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder, with_pip=True)
        python = Path(folder, "bin", "python")
        own = {
            name: x for name, x in os.environ.items() if name not in ("PYTHONPATH", "MPLBACKEND")
        }
        own["PATH"] = f"{python.parent}{os.pathsep}{own['PATH']}"
        install = [python, "-m", "pip", "install", "--quiet", *COLAB.split()]
        subprocess.run(install, check=True, env=own)
        return subprocess.run([python, __file__, "--here", *sys.argv[1:]], env=own).returncode


if __name__ == "__main__":
    sys.exit(main())
