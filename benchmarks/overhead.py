"""The cost of a step of `solve`, against a bare JAX loop for the same method."""

import functools

import bare
import numpy as np
from common import arguments, dense_problem, header, race, row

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


if __name__ == "__main__":
    main()
