"""The `optax-vr` command."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np

from optax_vr import datasets, losses, plots
from optax_vr._solver.utils.tables import Matrix
from optax_vr._src.utils import checks
from optax_vr._study.compare import DEFAULT_METHODS, METHODS, compare
from optax_vr._study.comparison import printable, summary

_LOSSES = ("logistic", "squared", "huber", "squared_hinge")
_DENSE_ENTRIES, _DENSE_FROM = 2**26, 0.02  # a file this small and this full is faster as an array


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"optax-vr: error: {printable(message)}\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="optax-vr", description="Variance-reduced optimizers that need no tuning."
    )
    about = "compare tune-free methods with tuned baselines on a linear model with l2 = 1/n"
    commands = parser.add_subparsers(dest="command", required=True)
    add = commands.add_parser("compare", help=about, description=about).add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help=f"a LIBSVM file, or a data set to download ({', '.join(datasets.NAMES)}); "
        "default: scikit-learn's digits, 0-4 against 5-9",
    )
    add("--loss", choices=_LOSSES, default="logistic", help="default: %(default)s")
    add("--batch-size", type=int, default=64, help="default: %(default)s")
    add(
        "--methods",
        type=lambda text: text.split(","),
        default=DEFAULT_METHODS,
        help=f"separated by commas, from {', '.join(METHODS)}; default: the first eight",
    )
    add("--seeds", type=int, default=5, help="default: %(default)s")
    add("--max-outer", type=int, help="all get the passes of so many loops of SVRG; default: 50")
    add("--max-passes", type=float, help="the passes that every method gets")
    add(
        "--output",
        type=Path,
        default=Path("optax-vr-results"),
        help="a folder; default: %(default)s",
    )
    return parser


def _load(file: str | None, loss: str) -> tuple[str, Matrix, np.ndarray]:
    if file is None:
        X, y = checks.extra("sklearn.datasets", "cli").load_digits(return_X_y=True)
        return "digits", X / 16, datasets.signed_labels(y >= 5)
    named = file in datasets.NAMES and not os.path.exists(file)
    X, y = datasets.fetch(file) if named else datasets.load_libsvm(file)
    if loss in ("logistic", "squared_hinge") or len(np.unique(y)) == 2:
        y = datasets.signed_labels(y)
    entries = X.shape[0] * X.shape[1]
    dense = entries <= _DENSE_ENTRIES and X.nnz >= _DENSE_FROM * entries
    return Path(file).name, X.toarray() if dense else X, y


def _compare(args: argparse.Namespace) -> None:
    figure_type = checks.extra("matplotlib.figure", "cli").Figure
    jax.config.update("jax_enable_x64", True)
    if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        cache = checks.extra("pooch", "cli").os_cache("optax_vr") / "compiled"
        jax.config.update("jax_compilation_cache_dir", str(cache))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    name, X, y = _load(args.file, args.loss)
    args.output.mkdir(parents=True, exist_ok=True)  # so that a bad folder fails before the work
    study = compare(
        losses.objective(args.loss, 1 / len(y)),
        np.zeros(X.shape[1]),
        (X, y),
        args.methods,
        seeds=args.seeds,
        batch_size=args.batch_size,
        max_outer=args.max_outer,
        max_passes=args.max_passes,
        title=f"{name}, {args.loss} loss, batch {min(args.batch_size, len(y))}",
        progress=sys.stderr.isatty(),
    )
    report = f"{study}\n\n{summary(study)}"
    print(report)
    study.save(args.output / "comparison.npz")
    (args.output / "table.txt").write_text(f"{report}\n", encoding="utf-8")
    (args.output / "table.csv").write_text(study.to_csv(), encoding="utf-8")
    for plot in (plots.convergence, plots.sensitivity):
        figure = figure_type(figsize=plots.SIZE, layout="constrained")
        plot(study, figure.subplots())
        figure.savefig(args.output / f"{plot.__name__}.png", dpi=130)
    print(f"\nThe table, the runs and two figures are in {printable(str(args.output))}")


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    try:
        _compare(args)
    except KeyboardInterrupt:
        print("optax-vr: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        message = printable(" ".join(str(error).splitlines())) or type(error).__name__
        print(f"optax-vr: error: {message}", file=sys.stderr)
        return 1
    return 0
