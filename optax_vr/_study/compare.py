"""Tune-free methods against tuned baselines."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

from optax_vr._solver.arguments import entries_in_advance
from optax_vr._solver.default.auto import auto_svrg
from optax_vr._solver.results.result import padded
from optax_vr._solver.sweeps.sweep import GRID, sweep
from optax_vr._src.adasvrg import adasvrg
from optax_vr._src.armijo_adagrad import armijo_adagrad
from optax_vr._src.hybrid import hybrid_adasvrg
from optax_vr._src.multistage import multistage_adasvrg
from optax_vr._src.saga import saga
from optax_vr._src.svrg import loopless_svrg, sarah, svrg, svrg_bb
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Key, Loss, Scalar, Tree
from optax_vr._study.comparison import Comparison, Runs, printable

# A transformation runs as it is; a function of the step size is tuned.
METHODS: dict[str, Any] = {
    "auto_svrg": auto_svrg(),
    "adasvrg": adasvrg(),
    "adasvrg_distance": adasvrg("distance"),
    "adasvrg_adaptive": adasvrg(termination="adaptive"),
    "svrg": svrg,
    "loopless_svrg": loopless_svrg,
    "sarah": sarah,
    "svrg_bb": svrg_bb,
    "adasvrg_diagonal": adasvrg(variant="diagonal"),
    "multistage_adasvrg": multistage_adasvrg(),
    "hybrid_adasvrg": hybrid_adasvrg(),
    "armijo_adagrad": armijo_adagrad(),
    "saga": saga,
    "sgd": optax.sgd,
    "adagrad": optax.adagrad,
    "adam": optax.adam,
}
DEFAULT_METHODS = tuple(METHODS)[:8]


@dataclasses.dataclass(frozen=True)
class _Untuned:
    method: optax.GradientTransformation

    def __call__(self, step_size: Scalar) -> optax.GradientTransformation:
        return self.method


def compare(
    loss: Loss,
    params: Tree,
    data: Tree,
    methods: Iterable[str] | Mapping[str, Any] = DEFAULT_METHODS,
    *,
    step_sizes: ArrayLike = GRID,
    seeds: int | Sequence[Key] = 5,
    batch_size: int | None = 64,
    max_outer: int = 50,
    tol: Scalar | None = 1e-12,
    title: str = "",
    progress: bool = False,
) -> Comparison:
    """The paper's experiment: tune-free methods against baselines tuned over a grid.

    Each method is one `sweep`, whose arguments these are. The defaults are the paper's.

    Args:
      methods: names, or a mapping from your own names to transformations, which run as they are,
        and to functions of the step size, which are tuned. Tune-free names: auto_svrg, adasvrg,
        adasvrg_distance, adasvrg_adaptive, adasvrg_diagonal, multistage_adasvrg, hybrid_adasvrg,
        armijo_adagrad. Tuned names: svrg, loopless_svrg, sarah, svrg_bb, saga, sgd, adagrad, adam.
      title: names the problem in the table and the plots.

    Examples:
      >>> loss = lambda p, batch: jnp.mean((p - batch) ** 2)
      >>> study = vr.compare(loss, 0.0, jnp.arange(8.0), ["svrg"], batch_size=1, tol=1e-3)
      >>> study.to_frame()[["method", "step_size", "status"]].values.tolist()
      [['svrg', 0.1, '5 CONVERGED']]
    """
    if not isinstance(methods, Mapping):
        names = [methods] if isinstance(methods, str) else list(methods)
        for name in names:
            checks.option("method", name, METHODS)
        methods = {name: METHODS[name] for name in names}
    if not methods:
        raise ValueError("methods is empty; name at least one")
    options: dict[str, Any] = {
        "seeds": seeds,
        "batch_size": batch_size,
        "max_outer": max_outer,
        "tol": tol,
    }
    runs, entries = {}, entries_in_advance(max_outer, "in a comparison")
    for name, method in methods.items():
        tuned = callable(method)
        make, steps = (method, step_sizes) if tuned else (_Untuned(method), [1.0])
        r = sweep(
            loss, params, data, make, steps, progress=progress and printable(str(name)), **options
        )
        ends = (r.status, r.loss, r.grad_norm, r.passes, r.tol)
        history = padded(r, entries).history
        histories = (history.loss, history.grad_norm, history.passes)
        runs[str(name)] = Runs(
            np.array(steps if tuned else [np.nan], float), *map(np.asarray, ends + histories)
        )
    return Comparison(str(title), runs)
