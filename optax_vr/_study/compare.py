"""Tune-free methods against tuned baselines."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import optax
from numpy.typing import ArrayLike

from optax_vr._solver.arguments import check_passes, entries_in_advance
from optax_vr._solver.data import rows, sources
from optax_vr._solver.data.objective import choose_batch_size
from optax_vr._solver.default.auto import auto_svrg
from optax_vr._solver.results.result import Result, padded
from optax_vr._solver.sweeps.sweep import GRID, sweep
from optax_vr._src.adasvrg import adasvrg
from optax_vr._src.armijo_adagrad import armijo_adagrad
from optax_vr._src.hybrid import hybrid_adasvrg
from optax_vr._src.multistage import multistage_adasvrg
from optax_vr._src.saga import saga
from optax_vr._src.svrg import loopless_svrg, sarah, svrg, svrg_bb
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Key, Loss, Scalar, Tree, ValueFn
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
_PAPERS_LOOPS = 50
_ROUNDING = (
    1e-4  # Passes are summed in the parameters' precision, and may fall short by this share.
)


@dataclasses.dataclass(frozen=True)
class _Untuned:
    method: optax.GradientTransformation

    def __call__(self, step_size: Scalar) -> optax.GradientTransformation:
        return self.method


def _passes_of_svrg(loops: int, data: Tree, batch_size: int | None) -> float:
    """The start is evaluated, and a loop takes a snapshot and two gradients at each later step."""
    if sources.is_source(data):
        raise TypeError("compare needs data in memory; for a source of batches, call solve")
    n = rows.count(rows.checked(data))
    size = choose_batch_size(batch_size, n)
    each = 1 + 2 * (n // size - 1) * size / n
    return 1 + loops * each - min(_ROUNDING * loops, 0.5) * each


def _runs(result: Result, step_sizes: ArrayLike, least_entries: int) -> Runs:
    entries = max(least_entries, int(np.max(result.outer_loops)) + 1)
    result = padded(result, max(entries, result.history.loss.shape[-1]))
    history, metrics = jax.tree.map(lambda x: x[..., :entries], (result.history, result.metrics))
    ends = (result.status, result.loss, result.grad_norm, result.passes, result.tol)
    arrays = (*ends, history.loss, history.grad_norm, history.passes, result._metric, metrics)
    return Runs(np.array(step_sizes, float), *jax.tree.map(np.asarray, arrays))


def compare(
    loss: Loss,
    params: Tree,
    data: Tree,
    methods: Iterable[str] | Mapping[str, Any] = DEFAULT_METHODS,
    *,
    step_sizes: ArrayLike = GRID,
    seeds: int | Sequence[Key] = 5,
    batch_size: int | None = 64,
    max_outer: int | None = None,
    max_passes: float | None = None,
    metric: ValueFn | None = None,
    tol: Scalar | None = 1e-12,
    title: str = "",
    progress: bool = False,
) -> Comparison:
    """The paper's experiment: tune-free methods against baselines tuned over a grid.

    Each method is one `sweep`, whose arguments these are. By default all get the same passes: those
    that SVRG takes for the paper's 50 outer loops.

    Args:
      methods: names, or a mapping from your own names to transformations, which run as they are,
        and to functions of the step size, which are tuned. Tune-free names: auto_svrg, adasvrg,
        adasvrg_distance, adasvrg_adaptive, adasvrg_diagonal, multistage_adasvrg, hybrid_adasvrg,
        armijo_adagrad. Tuned names: svrg, loopless_svrg, sarah, svrg_bb, saga, sgd, adagrad, adam.
      max_outer: given alone, every method gets the passes that SVRG takes for so many loops. With
        `max_passes`, it limits each method's own loops; the paper's budget is `max_outer=50,
        max_passes=math.inf`.
      max_passes: each run ends with the loop that brings it to so many passes.
      metric: `metric(params)`, which is better when lower. It then picks the best step size.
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
    entries = 1 if max_outer is None else entries_in_advance(max_outer, "in a comparison")
    if max_passes is None:
        loops = _PAPERS_LOOPS if max_outer is None else max_outer
        max_outer, max_passes, entries = None, _passes_of_svrg(loops, data, batch_size), loops + 1
    limits = [f"{max_outer} outer loops"] * (max_outer is not None)
    limits += [f"{max_passes:.0f} passes"] * (check_passes(max_passes) is not None)
    if not limits:
        raise ValueError("a comparison needs a budget; give max_outer, or a finite max_passes")
    options: dict[str, Any] = {"seeds": seeds, "batch_size": batch_size, "metric": metric}
    options |= {"max_outer": max_outer, "max_passes": max_passes, "tol": tol}
    runs = {}
    for name, method in methods.items():
        tuned, label = callable(method), progress and printable(str(name))
        make, steps = (method, step_sizes) if tuned else (_Untuned(method), [1.0])
        result = sweep(loss, params, data, make, steps, progress=label, **options)
        runs[str(name)] = _runs(result, steps if tuned else [np.nan], entries)
    return Comparison(str(title), runs, " or ".join(limits))
