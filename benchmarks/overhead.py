"""The cost of a step of `solve`, against a bare JAX loop for the same method."""

import functools
from pathlib import Path

import bare
import numpy as np
from common import arguments, dense_problem, header, load, race, row

import optax_vr as vr

ETA = 0.1
# The library's method, and the bare loop that it is held against.
METHODS = {
    "adasvrg": (vr.adasvrg(), "adasvrg"),
    "svrg": (vr.svrg(ETA), "svrg"),
    "adasvrg, adaptive": (vr.adasvrg(ETA, termination="adaptive"), "adaptive"),
    "adasvrg, diagonal": (vr.adasvrg(ETA, variant="diagonal"), "diagonal"),
    "adasvrg, full": (vr.adasvrg(ETA, variant="full"), "full"),
    "multistage_adasvrg": (vr.multistage_adasvrg(ETA), "multistage"),
    "loopless_svrg": (vr.loopless_svrg(ETA), "loopless_svrg"),
    "sarah": (vr.sarah(ETA), "sarah"),
    "svrg_bb": (vr.svrg_bb(ETA), "svrg_bb"),
    "armijo_adagrad": (vr.armijo_adagrad(), "adagrad"),
    "hybrid, before the switch": (vr.hybrid_adasvrg(threshold=1e9), "hybrid"),
    "hybrid, after it": (vr.hybrid_adasvrg(ETA, switch_at=0), "adaptive"),
}


def default_tolerance(shared: Path) -> None:
    """Twenty loops on mushrooms, which do not converge, so the stopping rule only watches."""
    problem = dense_problem(shared, "mushrooms")
    ours = functools.partial(vr.solve, *problem, vr.adasvrg(), batch_size=64, max_outer=20)
    theirs = functools.partial(bare.svrg_family, "adasvrg", *problem, 64, 20, ETA)
    times = race({"default": ours, "zero": functools.partial(ours, tol=0), "bare": theirs}, 31)
    ratios = (times[name].warm / times["bare"].warm for name in ("default", "zero"))
    print("Twenty loops of AdaSVRG, in bare runs: {:.2f}, and with tol=0 {:.2f}".format(*ratios))


def sweeps(shared: Path) -> None:
    """Six step sizes by five seeds on mushrooms, in bare runs of the same ten loops."""
    header("method", "sweep, ms", "bare run, ms", "ratio", "first call, s")
    problem = dense_problem(shared, "mushrooms")
    for method in (vr.svrg, vr.adasvrg):
        ours = functools.partial(vr.sweep, *problem, method, batch_size=64, max_outer=10, tol=0)
        theirs = functools.partial(bare.svrg_family, method.__name__, *problem, 64, 10, ETA)
        a, b = race({"ours": ours, "bare": theirs}, 21).values()
        cells = (1e3 * a.warm, 1e3 * b.warm, a.warm / b.warm, a.first)
        row(method.__name__, *(f"{x:.1f}" for x in cells))


def uneven_sweep(shared: Path) -> None:
    """The same sweep on w8a, whose rows hold from 0 to 114 entries, as CSR and as an array."""
    loss, start, (dense, y) = dense_problem(shared, "w8a")
    sweep = functools.partial(vr.sweep, loss, start, batch_size=64, max_outer=10, tol=0)
    forms = {"sparse": load(shared, "w8a")[0], "dense": dense}
    times = race({k: functools.partial(sweep, (X, y), vr.svrg) for k, X in forms.items()}, 3)
    print("The sweep on w8a, s:", *(f"{name} {t.warm:.2f}" for name, t in times.items()))


def main() -> None:
    shared = arguments(__doc__).shared
    cases = [(d, m, b) for d in ("mushrooms", "w8a") for m in ("adasvrg", "svrg") for b in (1, 64)]
    cases += [("mushrooms", method, 64) for method in list(METHODS)[2:]]
    header("data", "method", "batch", "step, µs", "bare step, µs", "ratio", "first call, s")
    for name, label, b in cases:
        loss, start, data = dense_problem(shared, name)
        method, twin = METHODS[label]
        loops = {"full": 2, "multistage": 27}.get(
            twin, 50 if (name, b) == ("mushrooms", 64) else 10
        )
        ours = functools.partial(
            vr.solve, loss, start, data, method, batch_size=b, max_outer=loops, tol=0
        )
        theirs = functools.partial(bare.svrg_family, twin, loss, start, data, b, loops, ETA)
        if twin in ("adagrad", "hybrid"):
            theirs = functools.partial(bare.adagrad, twin == "hybrid", loss, start, data, b, loops)
        times = race({"ours": ours, "bare": theirs}, 11 if name == "mushrooms" else 3)
        step = 1e6 * times["ours"].warm / np.nansum(times["ours"].result.history.inner_steps)
        bare_step = 1e6 * times["bare"].warm / int(times["bare"].result[-1])
        cells = (f"{x:.2f}" for x in (step, bare_step, step / bare_step, times["ours"].first))
        row(name, label, b, *cells)
    default_tolerance(shared)
    sweeps(shared)
    uneven_sweep(shared)


if __name__ == "__main__":
    main()
