"""The default method: passes against L-BFGS and by hand, and time against Optax."""

import functools
from typing import Any

import jax
import numpy as np
import optax
import shared_loss
from common import arguments, dense_problem, geometric_mean, header, optima, race, row

import optax_vr as vr

LOSSES = ("logistic", "squared", "huber")
BUDGET = 400  # passes


def passes_to_gap(history: vr.History, best: float) -> float:
    met = history.loss - best <= 1e-8 * (history.loss[0] - best)
    return min(history.passes[met][0], BUDGET) if met.any() else BUDGET


def passes(args: Any, seeds: int) -> list[float]:
    medians = []
    for case in optima(args.shared):
        _, start, data = dense_problem(args.shared, case["data"])
        loss = shared_loss.objective(case["loss"], 1 / len(data[1]))
        runs = [vr.solve(loss, start, data, key=key, tol=1e-7) for key in range(seeds)]
        medians.append(np.median([passes_to_gap(r.history, float(case["f_star"])) for r in runs]))
    return medians


def stepped(args: Any) -> None:
    """Passes to the gap by `train_step`, beside all of those that default `solve` takes."""
    header("data", "loss", "train_step", "solve, to the gap", "solve, to its stop")
    method, ratios = vr.auto_svrg(), []
    for case in optima(args.shared):
        _, start, data = dense_problem(args.shared, case["data"])
        n, best = len(data[1]), float(case["f_star"])
        loss, size = shared_loss.objective(case["loss"], 1 / n), int(n**0.5 / 2)
        step, result = jax.jit(vr.train_step(loss, method)), vr.solve(loss, start, data)
        params, state, count, rows = start, method.init(start), 1.0, jax.device_get(data)
        target, rng = best + 1e-8 * (loss(start, data) - best), np.random.default_rng(0)
        while count < BUDGET:
            some = rng.integers(n, size=size)
            params, state, _ = step(params, state, (rows[0][some], rows[1][some]), data)
            if vr.needs_full_grad(state):
                count += 1 + state.loop.evaluations * size / n + state.passes
                if loss(params, data) <= target:
                    break
        counts = count, passes_to_gap(result.history, best), result.passes
        ratios.append(count / counts[1])
        row(case["data"], case["loss"], *(f"{x:.0f}" for x in counts))
    print(f"Ratio: mean {geometric_mean(ratios):.2f}, {min(ratios):.2f} to {max(ratios):.2f}")


@functools.partial(jax.jit, static_argnums=0)
def lbfgs(loss: Any, w: jax.Array, data: Any, target: float) -> Any:
    """`optax.lbfgs` in a compiled loop. It is told the loss at which to stop."""
    method, f = optax.lbfgs(), lambda w: loss(w, data)

    def step(carry: Any) -> Any:
        w, state = carry
        value, grad = optax.value_and_grad_from_state(f)(w, state=state)
        updates, state = method.update(grad, state, w, value=value, grad=grad, value_fn=f)
        return w + updates, state

    value = lambda carry: optax.tree.get(carry[1], "value")
    more = lambda carry: (value(carry) > target) & (optax.tree.get(carry[1], "count") < 5000)
    return value(jax.lax.while_loop(more, step, (w, method.init(w))))


def main() -> None:
    parts = ("passes", "stepped", "time")
    args = arguments(__doc__, ("--parts", {"nargs": "+", "choices": parts, "default": parts}))
    cases = optima(args.shared)
    theirs = np.array([int(case["lbfgs_passes"]) for case in cases])
    if "passes" in args.parts:
        ours = passes(args, 5)
        header("data", *LOSSES)
        for i in range(0, len(cases), 3):
            row(cases[i]["data"], *(f"{ours[j]:.0f} ({theirs[j]})" for j in range(i, i + 3)))
        ratios = theirs / ours
        print(f"Ratio: mean {geometric_mean(ratios):.1f}, {min(ratios):.1f} to {max(ratios):.1f}")
    if "stepped" in args.parts:
        stepped(args)
    if "time" in args.parts:
        header("data", "loss", "ours, s", "optax.lbfgs, s", "ratio", "first calls, s")
        ratios = []
        for name, kind in [(d, k) for d in ("w8a", "a9a") for k in LOSSES] + [
            ("dense", "logistic")
        ]:
            loss, start, data = dense_problem(args.shared, name, kind)
            best = float(vr.linear.fit(*data, loss=kind, fit_intercept=False).loss)
            target = best + 1e-8 * (float(loss(start, data)) - best)
            solve = functools.partial(vr.solve, loss, start, data)
            first = race({"": solve}, 1)[""].first
            # Ours stops by its own rule, at the loosest power of ten that meets the gap.
            history = solve(tol=1e-8).history
            stop = lambda tol, h=history: h.loss[h.grad_norm <= tol][0]
            tol = next(tol for tol in 10.0 ** -np.arange(3, 9) if stop(tol) <= target)
            calls = {
                "ours": functools.partial(solve, tol=tol),
                "lbfgs": functools.partial(lbfgs, loss, start, data, target),
            }
            a, b = race(calls, 1).values()
            assert a.result.loss <= target and b.result <= target
            ratios.append(b.warm / a.warm)
            compiling = f"{first:.1f} and {b.first:.1f}"
            row(name, kind, f"{a.warm:.2f}", f"{b.warm:.2f}", f"{ratios[-1]:.1f}", compiling)
        print(f"Geometric mean: {geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()
