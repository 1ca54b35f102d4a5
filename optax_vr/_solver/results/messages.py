"""Says in words why a run ended, and what to try."""

from typing import NamedTuple

import numpy as np

from optax_vr._src.utils.types import Array


class Causes(NamedTuple):
    """What a status leaves unsaid. Each array has the shape of the status."""

    by_tol: Array  # whether the run was to stop at a given gradient norm
    plateau: Array  # whether it ended where the loss is flat, with no sign of a minimum
    rows_vary: Array  # whether the source gave other rows from one reading to the next
    bad_start: Array  # whether the start holds a NaN or an infinity
    bad_rows: dict[str, Array]  # for each leaf of the data, the first row that does, or else -1


def nothing_known(by_tol: Array) -> Causes:
    no = by_tol & False
    return Causes(by_tol, plateau=no, rows_vary=no, bad_start=no, bad_rows={})


class Ending(NamedTuple):
    """The numbers of one run."""

    status: str
    method: str
    loops: int
    grad_norm: float
    tol: float
    single: bool  # whether it computed in float32
    causes: Causes


ROWS_VARY = (
    "The source gave other rows from one reading to the next, so the loss has no one minimum. "
    "Make it give every row once: a loader that shuffles must keep its last batch, and must not "
    "augment the rows at random."
)
_DEFAULTS = ("quasi_newton", "preconditioned_svrg", "newton")


def _converged(run: Ending) -> str:
    if run.causes.by_tol:
        return f"The gradient norm, {run.grad_norm:.2g}, is within tol={run.tol:.2g}."
    promise = "1e-5" if run.single else "1e-8"
    return f"The loss left to gain nearby is under about {promise} of what the model explains."


def _max_outer(run: Ending) -> str:
    ended = f"The budget ended after {run.loops} outer loops"
    if run.causes.by_tol and run.tol == 0:
        return f"{ended}, as tol=0 asks."
    advice = "Raise max_outer (or max_passes, if you gave that)"
    if run.method == "multistage_adasvrg":
        advice += ", or lower epsilon for more stages"
    elif run.method not in _DEFAULTS:
        advice += ", try another step size, or use the default method"
    return f"{ended}, at a gradient norm of {run.grad_norm:.2g}. {advice}."


def _stalled(run: Ending) -> str:
    if run.causes.plateau:
        return (
            "The run ended where the loss is flat but not shown to be least, as when components "
            "merge or a function saturates. Try another start, or add a small penalty."
        )
    if run.causes.by_tol:
        return (
            f"The run stopped improving at a gradient norm of {run.grad_norm:.2g}, above "
            f"tol={run.tol:.2g}. Rounding may not allow that; tol=None judges by the loss instead."
        )
    stalled = "The run stopped improving before its answer could be shown to be converged."
    if run.single:
        return (
            f"{stalled} If the loss is smooth and has a minimum, float32 is the likely cause: "
            "centre the columns, or enable jax_enable_x64."
        )
    return f"{stalled} Check that the loss is smooth and has a minimum, and centre the columns."


def _diverged(run: Ending) -> str:
    if run.method in _DEFAULTS:
        return "The loss or the parameters blew up. Check that the loss is bounded below."
    return "The loss or the parameters blew up. Lower the step size, or use the default method."


def _nonfinite(run: Ending) -> str:
    bad = {name: int(row) for name, row in run.causes.bad_rows.items() if row >= 0}
    if bad:
        name = min(bad, key=bad.__getitem__)
        overflow = " A number beyond 3e38 is infinite in float32." * run.single
        return (
            f"{name} holds a NaN or an infinity, first in row {bad[name]}. "
            f"Drop or fill such rows.{overflow}"
        )
    if run.causes.bad_start:
        return "The start holds a NaN or an infinity. Give finite params."
    where = "at the start" if run.loops == 0 else f"after {run.loops} outer loops"
    return (
        f"The loss or its gradient is not finite {where}. Look for a logarithm, a root or a "
        "quotient outside its domain, and keep the parameters inside it with vr.box."
    )


def _stopped(run: Ending) -> str:
    return f"The patience ran out, or the callback said to stop, after {run.loops} outer loops."


_BY_STATUS = {
    "CONVERGED": _converged,
    "MAX_OUTER": _max_outer,
    "STALLED": _stalled,
    "DIVERGED": _diverged,
    "NONFINITE": _nonfinite,
    "STOPPED": _stopped,
}


def of_one_run(run: Ending) -> str:
    if np.all(run.causes.rows_vary) and run.status in ("STALLED", "MAX_OUTER"):
        return ROWS_VARY
    return _BY_STATUS[run.status](run)
