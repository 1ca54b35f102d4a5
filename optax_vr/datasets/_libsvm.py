"""Reads LIBSVM files."""

import os
from typing import Any

from optax_vr import _checks


def load_libsvm(path: str | os.PathLike[str]) -> tuple[Any, Any]:
    """Reads a LIBSVM file into a SciPy CSR matrix and its labels."""
    X, y = _checks.extra("sklearn.datasets", "datasets").load_svmlight_file(os.fspath(path))
    return type(X)((X.data, X.indices.astype("i4"), X.indptr.astype("i4")), X.shape), y
