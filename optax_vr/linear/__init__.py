"""Linear models, dense and sparse.

The scikit-learn estimators `Classifier` and `Regressor` need the `sklearn` extra.
"""

from typing import Any

from optax_vr._core import checks
from optax_vr.linear._fit import fit, path
from optax_vr.linear._problem import Params
from optax_vr.linear._fitting.paths import FitResult

__all__ = ["FitResult", "Params", "fit", "path"]


def __getattr__(name: str) -> Any:
    if name not in ("Classifier", "Regressor"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    checks.extra("sklearn", "sklearn")
    from optax_vr.linear import _estimators

    return getattr(_estimators, name)
