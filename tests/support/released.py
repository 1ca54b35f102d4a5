"""Runs and signatures that every release must keep. Run it in a release to write its fixtures:

python tests/support/released.py FOLDER
"""

import inspect
import json
import shutil
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import optax

import optax_vr as vr

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 4))
Y = np.sign(X @ rng.normal(size=4) + 2 * rng.logistic(size=60))
SAVED, LOOPS = 3, 7

RUNS = {
    "auto_svrg": (vr.auto_svrg(), {}),
    "auto_svrg, l1": (vr.auto_svrg(), {"l1": 0.02}),
    "adasvrg": (vr.adasvrg(), {"key": jax.random.key(5, impl="rbg")}),
    "diagonal": (vr.adasvrg(variant="diagonal", termination="adaptive"), {"output": "average"}),
    "full": (vr.adasvrg(variant="full", delta=1e-4, projection=vr.ball(0.5)), {}),
    "multistage": (vr.multistage_adasvrg(epsilon=0.1), {}),
    "hybrid": (vr.hybrid_adasvrg(switch_at=12), {}),
    "armijo_adagrad": (vr.armijo_adagrad(), {}),
    "svrg": (vr.svrg(0.2), {"sampling": "replacement"}),
    "loopless_svrg": (vr.loopless_svrg(0.2), {}),
    "sarah": (vr.sarah(0.2), {}),
    "svrg_bb": (vr.svrg_bb(0.2), {}),
    "chain": (optax.chain(vr.scale_by_svrg(), optax.clip(1.0), optax.adam(0.05)), {}),
    "adam": (optax.adam(0.05), {}),
    # These are stored from format 4 on.
    "saga": (vr.saga(0.2), {"l1": 0.02}),
    "scale_by_adasvrg": (optax.chain(vr.scale_by_adasvrg(), optax.sgd(0.5, 0.5)), {}),
    "mars": (optax.chain(vr.scale_by_mars(exact=True), optax.adamw(0.05)), {"sampling": "blocks"}),
}


def loss(p, batch):
    fit = vr.losses.logistic(batch[0] @ p["layer/w"] + p["b"], batch[1])
    return fit.mean() + 0.01 * p["layer/w"] @ p["layer/w"]


def run(name, loops, **more):
    method, options = RUNS[name]
    start = {"layer/w": np.zeros(4), "b": np.zeros(())}
    return vr.solve(
        loss, start, (X, Y), method, batch_size=8, max_outer=loops, tol=0, **options | more
    )


def numbers(result):
    return np.concatenate([*map(np.ravel, (*jax.tree.leaves(result.params), *result.history))])


def signatures():
    """Each public name with its arguments, fields and members."""
    found = {}
    for module in (vr, vr.linear, vr.losses, vr.datasets, vr.plots):
        for name in [*module.__all__, *["Classifier", "Regressor"] * (module is vr.linear)]:
            x, label = getattr(module, name), f"{module.__name__}.{name}"
            found[label] = (
                _arguments(x) if inspect.isfunction(x) or name.endswith(("fier", "sor")) else []
            )
            if inspect.isclass(x):
                ours = [c for c in x.__mro__ if c.__module__.startswith("optax_vr")]
                members = {k for c in ours for k in (*vars(c), *inspect.get_annotations(c))}
                for member in sorted(k for k in members if not k.startswith(("_", "set_"))):
                    value = getattr(x, member, None)
                    found[f"{label}.{member}"] = (
                        _arguments(value) if inspect.isroutine(value) else []
                    )
    return found


def _arguments(function):
    given = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in given]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as runs:
        for name in RUNS:
            run(name, SAVED, checkpoint=f"{runs}/{name}", checkpoint_every=99)
        np.savez(f"{runs}/unbroken.npz", **{name: numbers(run(name, LOOPS)) for name in RUNS})
        version = json.loads(next(Path(runs).glob("*/*/about/metadata")).read_text())["version"]
        for marker in Path(runs).rglob("commit_success.txt"):
            marker.write_text("")  # it names the folder that it was written in
        shutil.make_archive(str(folder / f"runs_v{version}"), "zip", runs)
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in signatures().items())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
