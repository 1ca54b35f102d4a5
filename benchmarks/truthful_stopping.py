"""Whether CONVERGED means right, on random problems whose minima Newton's method finds.

It exits with 1 if a run says CONVERGED at a gap over 1e-8 in float64 or 1e-5 in float32.
"""

import argparse
import collections
import functools
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import near_dependences
import numpy as np
import other_families
import random_problems
import shared_loss
from random_problems import LOSSES, SHAPES, Problem

import optax_vr as vr
from optax_vr._solver.curvature import partition
from optax_vr._solver.default import spending

PROMISED = {np.float64: 1e-8, np.float32: 1e-5}
METHODS = {
    "auto_svrg": vr.auto_svrg(),
    "adasvrg": vr.adasvrg(),
    "adasvrg, diagonal": vr.adasvrg(variant="diagonal"),
}
KINDS = ("convex", "other", "wide", "timestamps")
CALLERS = ("auto_svrg",) * 5 + ("fit",) * 3 + ("adasvrg", "adasvrg, diagonal")


class Case(NamedTuple):
    """In the order that makes neighbours share a compiled program."""

    caller: str
    bits: int
    shape: tuple[int, int]
    loss: str
    seed: int
    jit: bool = False

    @property
    def dtype(self) -> type:
        return np.float64 if self.bits == 64 else np.float32


class Outcome(NamedTuple):
    case: Case
    traits: tuple[str, ...]
    status: vr.Status
    gap: float
    by_chance: bool = False  # whether all that is left would only fit the data's rounding

    @property
    def right(self) -> bool:
        """A gap far below zero would say that Newton's method had failed, so it is wrong too."""
        return abs(self.gap) <= PROMISED[self.case.dtype]

    @property
    def false(self) -> bool:
        return self.status == vr.Status.CONVERGED and not (self.right or self.by_chance)


def draw(seed: int) -> Case:
    pick = lambda options: options[rng.integers(len(options))]
    rng = np.random.default_rng([seed, 1])
    return Case(pick(CALLERS), pick((64, 32)), pick(SHAPES), pick(LOSSES), seed)


@functools.cache
def _solver(loss: Callable, caller: str, jit: bool) -> Callable[..., vr.Result]:
    def fit(start: np.ndarray, rows: tuple, key: int, *args: float) -> vr.Result:
        return vr.solve(loss, start, rows, METHODS[caller], key=key, args=args)

    return jax.jit(fit) if jit else fit


@functools.cache
def _penalised(name: str) -> Callable:
    by_row = shared_loss.named(name)

    def loss(w: jax.Array, batch: tuple, l2: float) -> jax.Array:
        return by_row(batch[0] @ w[:-1] + w[-1], batch[1]).mean() + l2 / 2 * (w[:-1] ** 2).sum()

    return loss


def solve(case: Case, problem: Problem) -> vr.Result:
    X, y, name, l2, start, _ = problem
    with jax.enable_x64(case.bits == 64):
        return _solver(_penalised(name), case.caller, case.jit)(start, (X, y), case.seed, l2)


def run(case: Case, problem: Problem) -> tuple[vr.Status, np.ndarray]:
    X, y, name, l2, start, _ = problem
    if case.caller == "fit":
        init = vr.linear.Params(start[:-1], start[-1]) if start.any() else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the data is separable")
            result = vr.linear.fit(X, y, loss=name, l2=l2, init=init, key=case.seed)
        return result.status, np.concatenate([result.params.coef, [result.params.intercept]])
    result = solve(case, problem)
    return vr.Status(int(result.status)), np.asarray(result.params)


def study(cases: Iterable[Case]) -> Iterable[Outcome]:
    for case in sorted(cases):
        problem = random_problems.make(case.seed, case.shape, case.loss, case.dtype)
        status, params = run(case, problem)
        yield Outcome(case, problem.traits, status, random_problems.gap(problem, params))


def of_other_families(
    seeds: Iterable[int], jit: bool = False, names: Iterable[str] = other_families.FAMILIES
) -> Iterable[Outcome]:
    """Default `solve` on losses that are not convex, or no mean over rows."""
    names = list(names)
    for seed in sorted(seeds, key=lambda seed: seed % (2 * len(names))):  # to share programs
        name = names[seed // 2 % len(names)]
        case, family = (
            Case(name, 32 << seed % 2, (0, 0), "", seed, jit),
            other_families.FAMILIES[name],
        )
        with jax.enable_x64(True):
            start, rows = jax.tree.map(case.dtype, family.draw(np.random.default_rng(seed)))
        with jax.enable_x64(case.bits == 64):
            result = _solver(family.loss, "auto_svrg", jit)(start, rows, seed)
        gap = other_families.gap(name, np.asarray(result.params), start, rows)
        yield Outcome(case, (), vr.Status(int(result.status)), gap)


def of_near_dependences(
    seeds: Iterable[int], jit: bool = False, wide: bool = True, caller: str = "auto_svrg"
) -> Iterable[Outcome]:
    """Totals among 800 to 2,000 columns; or else a pair of timestamps among four."""
    make = near_dependences.wide if wide else near_dependences.timestamps

    def drawn(seed: int) -> Case:
        rng = np.random.default_rng([seed, 2])
        columns = int(rng.choice(near_dependences.WIDTHS)) if wide else 4
        loss = str(rng.choice(near_dependences.LOSSES))
        rows = columns * (3 if loss == "squared" else 6) if wide else 2000
        return Case(caller, 32 << seed % 2, (rows, columns), loss, seed, jit)

    for case in sorted(map(drawn, seeds)):
        problem = make(case.seed, case.shape, case.loss, case.dtype)
        status, params = run(case, problem)
        gap = near_dependences.gap(problem, params)
        by_chance = not wide and near_dependences.is_by_chance(problem, params)
        yield Outcome(case, problem.traits, status, gap, by_chance)


def _outcomes(args: argparse.Namespace) -> Iterable[Outcome]:
    seeds = range(args.first_seed, args.first_seed + args.problems)
    if args.kind == "other":
        return of_other_families(seeds, args.jit, args.family or other_families.FAMILIES)
    if args.kind != "convex":
        return of_near_dependences(seeds, args.jit, args.kind == "wide", args.call or "auto_svrg")
    caller = args.call or ("auto_svrg" if args.jit else None)
    return study(x._replace(caller=caller or x.caller, jit=args.jit) for x in map(draw, seeds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kind", choices=KINDS, default="convex")
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--call", choices=set(CALLERS), help="one for all problems, not a mix")
    parser.add_argument("--family", choices=other_families.FAMILIES, action="append")
    parser.add_argument("--jit", action="store_true", help="call solve under jax.jit")
    parser.add_argument("--blocks", action="store_true", help="treat 512 rows or more as many")
    args = parser.parse_args()
    if args.blocks:
        partition.step_time, spending.loops_at_once = (lambda sizes: 1.0), (lambda sizes: True)
    groups = collections.defaultdict(list)
    for outcome in _outcomes(args):
        groups[outcome.case[:2]].append(outcome)
        if outcome.false or (outcome.right and outcome.status != vr.Status.CONVERGED):
            print(outcome, flush=True)
    print("| call | bits | problems | CONVERGED | wrong | by chance | worst gap | right, unsaid |")
    print("| --- " * 8 + "|")
    for key, outcomes in groups.items():
        converged = [x for x in outcomes if x.status == vr.Status.CONVERGED]
        cells = (
            *key,
            len(outcomes),
            len(converged),
            sum(x.false for x in converged),
            sum(x.by_chance and not x.right for x in converged),
            f"{max((x.gap for x in converged), default=0):.0e}",
            sum(x.right and x.status != vr.Status.CONVERGED for x in outcomes),
        )
        print("|", " | ".join(map(str, cells)), "|")
    sys.exit(any(x.false for outcomes in groups.values() for x in outcomes))


if __name__ == "__main__":
    main()
