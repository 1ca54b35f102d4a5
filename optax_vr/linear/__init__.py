"""Linear models, dense and sparse.

The scikit-learn estimators `Classifier`, `Regressor`, `ClassifierCV` and `RegressorCV` need the
`sklearn` extra.
"""

import importlib
from typing import Any

from optax_vr._src.utils import checks
from optax_vr.linear._fit import fit, path
from optax_vr.linear._fitting.paths import FitResult
from optax_vr.linear._problem import Params

__all__ = ["FitResult", "Params", "fit", "path"]
_ESTIMATORS = {
    "Classifier": "_estimators",
    "Regressor": "_estimators",
    "ClassifierCV": "_cross_validation",
    "RegressorCV": "_cross_validation",
}


def __getattr__(name: str) -> Any:
    if name not in _ESTIMATORS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    checks.extra("sklearn", "sklearn")
    return getattr(importlib.import_module(f"{__name__}.{_ESTIMATORS[name]}"), name)
