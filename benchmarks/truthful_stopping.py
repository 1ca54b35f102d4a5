"""Whether CONVERGED means right, on random problems whose minima Newton's method finds.

It exits with 1 if a run says CONVERGED at a gap over 1e-8 in float64 or 1e-5 in float32.
"""

import argparse
import collections
import sys
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import numpy as np
import other_families
import random_problems
import shared_loss
from random_problems import LOSSES, SHAPES, Problem

import optax_vr as vr

PROMISED = {np.float64: 1e-8, np.float32: 1e-5}
METHODS = {
    "auto_svrg": vr.auto_svrg(),
    "adasvrg": vr.adasvrg(),
    "adasvrg, diagonal": vr.adasvrg(variant="diagonal"),
}
CALLERS = ("auto_svrg",) * 5 + ("fit",) * 3 + ("adasvrg", "adasvrg, diagonal")


class Case(NamedTuple):
    """In the order that makes neighbours share a compiled program."""

    caller: str
    bits: int
    shape: tuple[int, int]
    loss: str
    seed: int

    @property
    def dtype(self) -> type:
        return np.float64 if self.bits == 64 else np.float32


class Outcome(NamedTuple):
    case: Case
    traits: tuple[str, ...]
    status: vr.Status
    gap: float

    @property
    def right(self) -> bool:
        """A gap far below zero would say that Newton's method had failed, so it is wrong too."""
        return abs(self.gap) <= PROMISED[self.case.dtype]

    @property
    def false(self) -> bool:
        return self.status == vr.Status.CONVERGED and not self.right


def draw(seed: int) -> Case:
    pick = lambda options: options[rng.integers(len(options))]
    rng = np.random.default_rng([seed, 1])
    return Case(pick(CALLERS), pick((64, 32)), pick(SHAPES), pick(LOSSES), seed)


def solve(case: Case, problem: Problem) -> vr.Result:
    X, y, name, l2, start, _ = problem
    with jax.enable_x64(case.bits == 64):
        by_row = shared_loss.named(name)
        fit = lambda w, batch: by_row(batch[0] @ w[:-1] + w[-1], batch[1]).mean()
        loss = lambda w, batch: fit(w, batch) + l2 / 2 * (w[:-1] ** 2).sum()
        return vr.solve(loss, start, (X, y), METHODS[case.caller], key=case.seed)


def run(case: Case, problem: Problem) -> tuple[vr.Status, np.ndarray]:
    X, y, name, l2, start, _ = problem
    if case.caller == "fit":
        init = vr.linear.Params(start[:-1], start[-1]) if start.any() else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the data is separable")
            result = vr.linear.fit(X, y, loss=name, l2=l2, init=init, key=case.seed)
        return result.status, np.concatenate([result.params.coef, [result.params.intercept]])
    result = solve(case, problem)
    return result.status, np.asarray(result.params)


def study(cases: Iterable[Case]) -> Iterable[Outcome]:
    for case in sorted(cases):
        problem = random_problems.make(case.seed, case.shape, case.loss, case.dtype)
        status, params = run(case, problem)
        yield Outcome(case, problem.traits, status, random_problems.gap(problem, params))


def of_other_families(seeds: Iterable[int]) -> Iterable[Outcome]:
    """Default `solve` on losses that are not convex, or no mean over rows."""
    for seed in seeds:
        name = list(other_families.FAMILIES)[seed // 2 % len(other_families.FAMILIES)]
        case, family = Case(name, 32 << seed % 2, (0, 0), "", seed), other_families.FAMILIES[name]
        with jax.enable_x64(True):
            start, rows = jax.tree.map(case.dtype, family.draw(np.random.default_rng(seed)))
        with jax.enable_x64(case.bits == 64):
            result = vr.solve(family.loss, start, rows, key=seed)
        gap = other_families.gap(name, np.asarray(result.params), start, rows)
        yield Outcome(case, (), result.status, gap)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--call", choices=set(CALLERS), help="one for all problems, not a mix")
    parser.add_argument("--other-families", action="store_true", help=of_other_families.__doc__)
    args = parser.parse_args()
    seeds = range(args.first_seed, args.first_seed + args.problems)
    cases = (case._replace(caller=args.call or case.caller) for case in map(draw, seeds))
    groups = collections.defaultdict(list)
    for outcome in of_other_families(seeds) if args.other_families else study(cases):
        groups[outcome.case[:2]].append(outcome)
        if outcome.false or (args.call and outcome.status != vr.Status.CONVERGED):
            print(outcome, flush=True)
    print(
        "| call | bits | problems | CONVERGED | of them wrong | worst gap | right, not CONVERGED |"
    )
    print("| --- " * 7 + "|")
    for key, outcomes in groups.items():
        gaps = [x.gap for x in outcomes if x.status == vr.Status.CONVERGED]
        wrong, modest = sum(x.false for x in outcomes), sum(x.right for x in outcomes) - len(gaps)
        cells = (
            *key,
            len(outcomes),
            len(gaps),
            wrong,
            f"{max(gaps, default=0):.0e}",
            modest + wrong,
        )
        print("|", " | ".join(map(str, cells)), "|")
    sys.exit(any(x.false for outcomes in groups.values() for x in outcomes))


if __name__ == "__main__":
    main()
