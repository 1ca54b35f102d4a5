"""Default `solve` on raw tables against `linear.fit`, and on other models against L-BFGS."""

import functools
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import other_models
import scipy.optimize
from common import arguments, geometric_mean, header, race, raw_tables, row, shared_problems

import optax_vr as vr

SEEDS = range(5)
LBFGS_BUDGET = 5000  # passes


def tables(shared: Path) -> None:
    header("table", "worst gap", "in float32", "loops", "solve, ms", "fit, ms", "ratio", "first, s")
    ratios = []
    for name, (X, y, kind, loss, start) in raw_tables(shared).items():
        alone = vr.linear.fit(np.zeros((len(y), 1)), y, loss=kind).loss
        text = (shared / "reference" / "README.md").read_text()
        best = float(re.findall(rf"\| {name} \| (?:-?\d+\.\d+ \| )?(-?\d+\.\d+) \|", text)[0])
        solve = functools.partial(vr.solve, loss, start, (X, y))
        fit = functools.partial(vr.linear.fit, X, y, loss=kind)
        timings = [
            race({"solve": lambda k=k, f=solve: f(key=k), "fit": lambda k=k, f=fit: f(key=k)}, 3)
            for k in SEEDS
        ]
        double = [x["solve"].result for x in timings]
        with jax.enable_x64(False):
            single = [vr.solve(loss, np.float32(start), (np.float32(X), y), key=k) for k in SEEDS]
        cells = []
        for runs in (double, single):
            gap = (max(loss(np.float64(r.params), (X, y)) for r in runs) - best) / (alone - best)
            missed = sum(r.status != vr.Status.CONVERGED for r in runs)
            cells.append(f"{abs(gap):.0e}" + f", {missed} not CONVERGED" * bool(missed))
        ours, theirs = (1e3 * np.median([x[k].warm for x in timings]) for k in ("solve", "fit"))
        ratios.append(ours / theirs)
        loops, first = np.median([r.outer_loops for r in double]), timings[0]["solve"].first
        times = (f"{ours:.0f}", f"{theirs:.0f}", f"{ratios[-1]:.1f}", f"{first:.1f}")
        row(name, *cells, f"{loops:.0f}", *times)
    print(f"Geometric mean: {geometric_mean(ratios):.1f}")


def lbfgs_losses(loss: Any, start: Any, data: Any) -> np.ndarray:
    """Every loss that SciPy's L-BFGS-B evaluates, with memory 10, until it can go no further."""
    flat, unravel = jax.flatten_util.ravel_pytree(start)
    both = jax.jit(jax.value_and_grad(lambda w, data: loss(unravel(w), data)))
    data, losses = jax.device_put(data), []

    def noted(w: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = both(w, data)
        losses.append(float(np.nan_to_num(value, nan=np.inf)))
        return losses[-1], np.asarray(grad)

    options = {"ftol": 0, "gtol": 0, "maxfun": LBFGS_BUDGET}
    scipy.optimize.minimize(noted, flat, jac=True, method="L-BFGS-B", options=options)
    return np.array(losses)


def separable(margin: float, l2: float) -> tuple:
    data = vr.datasets.make_separable(10_000, 50, margin=margin)
    return vr.losses.objective("logistic", l2), np.zeros(50), jax.tree.map(np.float64, data)


def models(shared: Path) -> None:
    problems = dict(shared_problems(shared).MODELS)
    for name, (X, y, _, loss, start) in raw_tables(shared).items():
        if name.startswith("easy"):
            problems[name] = lambda args=(loss, start, (X, y)): args
    problems["separable, no margin"] = functools.partial(separable, 0.0, 1e-9)
    problems["separable, margin 0.1"] = functools.partial(separable, 0.1, 1e-9)
    header("problem", "parameters", "CONVERGED", "passes", "L-BFGS", "L-BFGS / ours", "solve, s")
    for name, make in (problems | other_models.MODELS).items():
        args = make()
        timings = [race({"": lambda k=k, a=args: vr.solve(*a, key=k)}, 1)[""] for k in SEEDS]
        runs, theirs = [x.result for x in timings], lbfgs_losses(*args)
        best = min(theirs.min(), *(r.loss for r in runs))
        target = best + 1e-8 * (theirs[0] - best)
        ours = [np.append(r.history.passes[r.history.loss <= target], np.inf)[0] for r in runs]
        needed = 1 + np.argmax(np.append(theirs, -np.inf) <= target)
        met = needed <= len(theirs)
        row(
            name,
            jax.flatten_util.ravel_pytree(args[1])[0].size,
            sum(r.status == vr.Status.CONVERGED for r in runs),
            f"{np.median(ours):.0f} ({min(ours):.0f} to {max(ours):.0f})",
            needed if met else f"not in {len(theirs)}",
            f"{needed / np.median(ours):.2f}" if met else "",
            f"{np.median([x.warm for x in timings]):.2f}",
        )


def main() -> None:
    parts = {"tables": tables, "models": models}
    args = arguments(__doc__, ("--parts", {"nargs": "+", "choices": parts, "default": parts}))
    for name in args.parts:
        parts[name](args.shared)


if __name__ == "__main__":
    main()
