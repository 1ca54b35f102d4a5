"""`solve` and `sweep` against NeMoS's SVRG, for the same number of steps."""

import functools
from typing import Any

import jax
from common import arguments, dense_problem, header, race, row
from nemos.solvers import SVRG

import optax_vr as vr

STEPS, SEEDS = (1e-3, 1e-2, 0.1, 1.0, 10.0, 100.0), 5


def nemos_run(loss: Any, start: Any, data: Any, step: float, seed: int, b: int, loops: int) -> Any:
    fun = lambda w, X, y: loss(w, (X, y))
    solver = SVRG(fun, loops, jax.random.key(seed), step, tol=0.0, batch_size=b)
    return functools.partial(solver.run, start, *data)


def main() -> None:
    shared = arguments(__doc__).shared
    header("data", "task", "ours, s", "NeMoS, s", "NeMoS / ours", "first calls, s")
    for name in ("mushrooms", "w8a"):
        problem = dense_problem(shared, name)
        tasks = {}
        for b in (1, 64):
            ours = functools.partial(
                vr.solve, *problem, vr.svrg(0.1), batch_size=b, max_outer=10, tol=0
            )
            tasks[f"10 loops, batch {b}"] = ours, [nemos_run(*problem, 0.1, 0, b, 10)]
        ours = functools.partial(
            vr.sweep, *problem, vr.svrg, STEPS, seeds=SEEDS, batch_size=64, max_outer=10, tol=0
        )
        runs = [nemos_run(*problem, step, seed, 64, 10) for step in STEPS for seed in range(SEEDS)]
        tasks["6 by 5 sweep, 10 loops, batch 64"] = ours, runs
        for task, (ours, runs) in tasks.items():
            times = race(
                {"ours": ours, "nemos": lambda runs=runs: [run() for run in runs]},
                5 if name == "mushrooms" else 1,
            )
            a, b = times["ours"], times["nemos"]
            assert all(int(run.state.iter_num) == 10 for run in b.result)
            first = f"{a.first:.1f} and {b.first:.1f}"
            row(name, task, f"{a.warm:.3f}", f"{b.warm:.3f}", f"{b.warm / a.warm:.1f}", first)


if __name__ == "__main__":
    main()
