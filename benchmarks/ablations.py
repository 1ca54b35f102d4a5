"""The default method without each of its mechanisms in turn: its passes, and what then fails."""

import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import other_models
import random_problems
import scipy.sparse
import truthful_stopping as study
from common import arguments, geometric_mean, header, raw_tables, row, shared_problems

import optax_vr as vr
from optax_vr._solver.compiling import programs
from optax_vr._solver.default import pairs

RANDOM = 200  # problems of the stopping rule's study
ONE_PAIR = functools.partial(lambda new, like, _: new(like, 1), pairs.new_pairs)
NEVER = lambda *_: np.False_
AS_SVRG = {"auto.DefaultOffer.is_quasi_newton": lambda *_: False}
# Names within optax_vr._solver.curvature or optax_vr._solver.default, and what takes their place.
FEW = {
    "as it is": {},
    "one pair": {"pairs.new_pairs": ONE_PAIR},
    "no Hessian unless a loop is undone": {"spending.hessian_is_due": NEVER},
    "Hessians on all rows": {"hessians.ROWS_PER_PARAMETER": np.inf},
    "no covariance as damping": {"hessians.GRADIENT_SHARE": 0.0},
    "none for rows not sampled": {"hessians.UNSAMPLED_SHARE": 0.0},
    "a constant floor": {"hessians.FLOOR_CUT": 1.0},
    "units that fall at once": {"hessians.UNIT_FALL": np.inf},
    "no bound on the dispersion": {"hessians.DISPERSION": 1e30},
    "no shrinking of a far start": {"acceptance.FAR": np.inf},
    "one curvature condition": {"line_search.TIGHT": 0.9, "line_search.FAR_OUT": 0.9},
}
MANY = {
    "as it is": {},
    "one pair": {"pairs.new_pairs": ONE_PAIR},
    "no preconditioner unless a loop is undone": {"spending.sketch_is_due": NEVER},
    "one preconditioner for the whole run": {"spending.WINDOW": 10**4},
    "no regression of columns with an offset": {"structured.CHANCE": 0.0},
    "no Kronecker factors": {"sizes.WIDEST_FACTOR": 0},
    "no memory of the last factors": {"structured.MEMORY": 0.0},
    "preconditioned SVRG throughout": AS_SVRG,
}
Call = Callable[[], vr.Result]


def in_precision(dtype: type, loss: Callable, start: np.ndarray, data: tuple) -> vr.Result:
    with jax.enable_x64(dtype == np.float64):
        return vr.solve(loss, dtype(start), (dtype(data[0]), data[1]))


def few(shared: Path) -> list[Call]:
    calls = [
        functools.partial(in_precision, dtype, loss, start, (X, y))
        for X, y, _, loss, start in raw_tables(shared).values()
        for dtype in (np.float64, np.float32)
    ]
    for case in sorted(study.draw(seed)._replace(caller="auto_svrg") for seed in range(RANDOM)):
        problem = random_problems.make(case.seed, case.shape, case.loss, case.dtype)
        calls.append(functools.partial(study.solve, case, problem))
    return calls


def many(shared: Path) -> list[Call]:
    rng, n, d = np.random.default_rng(0), 3000, 800
    X = rng.normal(size=(n, d))
    y = np.sign(X @ rng.normal(size=d) / d**0.5 + rng.logistic(size=n))
    X[:, :300] = (X[:, :300] + 10 ** rng.uniform(1, 3, 300)) * 10 ** rng.uniform(-2, 3, 300)
    words = scipy.sparse.random_array((n, 6000), density=0.004, rng=rng, format="csr")
    problems = [
        shared_problems(shared).as_model(X, y, "logistic"),
        (vr.losses.objective("squared_hinge", 0.01 / n), np.zeros(6000), (words, y)),
        shared_problems(shared).MODELS["effects"](),
        shared_problems(shared).MODELS["probe"](),
        other_models.density(),
    ]
    return [functools.partial(vr.solve, *problem) for problem in problems]


def ablate(variants: dict[str, dict[str, object]], calls: list[Call], compiled_in: bool) -> None:
    header("variant", "passes over those as it is", "at most", f"not CONVERGED, of {len(calls)}")
    usual = None
    for name, changes in variants.items():
        with contextlib.ExitStack() as stack:
            for target, value in changes.items():
                curvature = target.startswith(("hessians", "structured", "sizes"))
                room = "_solver.curvature" if curvature else "_solver.default"
                stack.enter_context(mock.patch(f"optax_vr.{room}.{target}", value))
            if compiled_in:
                programs._entry.cache_clear()
            results = [call() for call in calls]
        passes = np.array([result.passes for result in results])
        ratios = passes / (usual := passes if usual is None else usual)
        missed = sum(result.status != vr.Status.CONVERGED for result in results)
        row(name, f"{geometric_mean(ratios):.2f}", f"{ratios.max():.1f}", missed)


def main() -> None:
    parts = {"few": (FEW, few), "many": (MANY, many)}
    args = arguments(__doc__, ("--parts", {"nargs": "+", "choices": parts, "default": parts}))
    # Every problem keeps its kernels from one variant to the next.
    programs._entry = functools.cache(programs._entry.__wrapped__)
    for name in args.parts:
        ablate(parts[name][0], parts[name][1](args.shared), compiled_in=name == "many")


if __name__ == "__main__":
    main()
