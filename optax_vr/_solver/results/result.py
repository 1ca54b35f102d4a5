"""What `solve` returns, and how runs are ranked."""

import dataclasses
from typing import Any

import jax
import numpy as np

from optax_vr._solver.results import messages
from optax_vr._solver.results.messages import Causes
from optax_vr._src.runner.status import History, Status
from optax_vr._src.utils import checks
from optax_vr._src.utils.types import Array, Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `solve`; a pytree.

    Attributes:
      params: the answer.
      status: a `Status`.
      loss: the loss at `params`, any penalty included.
      grad_norm: the gradient norm at `params`; with a constraint or a `vr.penalty`, that of the
        gradient mapping; with `l1` or a group lasso, that of the least subgradient.
      outer_loops: the outer loops run.
      passes: per-example evaluations of losses, gradients and curvature, divided by n.
      tol: the one given; or else a gradient norm that the run met if and only if it converged.
      state: the method's state.
      history: a `History`.
      method: the one that ran, such as "quasi_newton" or "preconditioned_svrg" for the default,
        "adasvrg", or "optax" for a plain Optax optimizer.
      aux: with `has_aux`, what else the loss returns for all rows at `params`.
      metrics: with a `metric`, its value for each entry of the history.
    """

    params: Tree
    status: Any
    loss: Array
    grad_norm: Array
    outer_loops: Array
    passes: Array
    tol: Array
    state: Tree
    history: History
    _carry: Any  # where `resume` picks up
    method: str = dataclasses.field(default="", kw_only=True, metadata={"static": True})
    aux: Tree = dataclasses.field(default=None, kw_only=True)
    metrics: Array | None = dataclasses.field(default=None, kw_only=True)
    _metric: Array | None = dataclasses.field(default=None, kw_only=True)  # at `params`
    _causes: Causes = dataclasses.field(kw_only=True)

    @property
    def failed(self) -> Any:
        """Whether the status is `DIVERGED` or `NONFINITE`."""
        return has_failed(self.status)

    @property
    def message(self) -> str:
        """Why the run ended, and what to try, in a sentence or two.

        For several runs, it has a line for each status, about the first run that has it. Under
        `jit`, return the result and read this outside.
        """
        if checks.is_traced(self.status):
            raise TypeError(
                "message needs the status; return the result from jit, and read it there"
            )
        statuses = np.asarray(self.status)
        if statuses.ndim == 0:
            return self._message_of(())
        lines = []
        for code in np.unique(statuses):
            first = tuple(np.argwhere(statuses == code)[0].tolist())
            lines.append(f"{tally(statuses[statuses == code])}, such as run {list(first)}: ")
            lines[-1] += self._message_of(first)
        return "\n".join(lines)

    def _message_of(self, run: tuple[int, ...]) -> str:
        def own(x: Array) -> Array:
            return np.asarray(x)[run]

        ending = messages.Ending(
            status=Status(int(own(self.status))).name,
            method=self.method,
            loops=int(own(self.outer_loops)),
            grad_norm=float(own(self.grad_norm)),
            tol=float(own(self.tol)),
            single=self.history.loss.dtype != np.float64,
            causes=jax.tree.map(own, self._causes),
        )
        return messages.of_one_run(ending)

    def __repr__(self) -> str:
        numbers = (self.status, self.loss, self.grad_norm, self.outer_loops, self.passes)
        concrete = all(isinstance(x, jax.Array | np.ndarray | np.number | int) for x in numbers)
        if not concrete or checks.is_traced(numbers):
            return f"{type(self).__name__}(status={self.status!r}, ...)"
        return self._summary()

    def _summary(self) -> str:
        if np.ndim(self.status):
            return f"Result of {np.size(self.status)} runs: {tally(self.status)}"
        return (
            f"{Status(int(self.status)).name} after {int(self.outer_loops)} outer loops and "
            f"{float(self.passes):.1f} passes: loss {float(self.loss):.8g}, "
            f"gradient norm {float(self.grad_norm):.2e}"
        )


def padded(result: Result, entries: int) -> Result:
    """With NaN after its history and its metrics, up to so many entries."""
    missing = entries - result.history.loss.shape[-1]
    if not missing:
        return result

    def pad(x: Array) -> Array:
        return np.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, missing)], constant_values=np.nan)

    history, metrics = jax.tree.map(pad, (result.history, result.metrics))
    return dataclasses.replace(result, history=history, metrics=metrics)


def tally(statuses: Array) -> str:
    codes, counts = np.unique(np.asarray(statuses), return_counts=True)
    return ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts))


def has_failed(status: Array) -> Array:
    return (status == int(Status.DIVERGED)) | (status == int(Status.NONFINITE))


def median(values: Array, failed: Array) -> Array:
    """Over the last axis, the seeds. A failed run counts as infinity, and so does a NaN."""
    xp = checks.array_module((values, failed))
    values = xp.asarray(values)
    return xp.median(xp.where(xp.asarray(failed) | xp.isnan(values), np.inf, values), axis=-1)


def best_index(
    values: Array, failed: Array, passes: Array, tol: Array | None = None
) -> tuple[Array, Array]:
    """The setting with the least median, and whether that is finite. Axes are (setting, seed).

    Medians within `tol` tie, and the fewest passes break a tie.
    """
    xp, scores = checks.array_module((values, failed)), median(values, failed)
    if tol is not None:
        scores = xp.where(scores <= xp.median(xp.asarray(tol), axis=-1), 0, scores)
    order = xp.lexsort((xp.median(xp.asarray(passes), axis=-1), scores))
    return order[..., 0], scores.min(axis=-1) < np.inf
