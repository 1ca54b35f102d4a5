"""Reads and checks the features, targets and weights of `fit`, on the host."""

import numpy as np
import scipy.sparse
from jax.sharding import Mesh
from numpy.lib.recfunctions import structured_to_unstructured
from numpy.typing import DTypeLike

from optax_vr._solver.data import packing, sharding
from optax_vr._solver.utils.tables import Matrix, TableLike

BINARY = ("logistic", "squared_hinge")
LOG_LINK = ("poisson", "gamma", "tweedie")


def features(X: TableLike) -> Matrix:
    """A NumPy array or SciPy CSR matrix: float32 if given in at most 32 bits, else float64."""
    if hasattr(X, "columns") and hasattr(X, "dtypes") and hasattr(X.dtypes, "items"):
        X = _from_pandas(X)
    elif hasattr(X, "columns") and hasattr(X, "schema"):
        X = _from_columns(X)
    X = packing.as_csr(X) if packing.is_sparse(X) else sharding.own_rows(X)
    if X.dtype.names:
        X = structured_to_unstructured(X)
    if X.ndim != 2:
        raise ValueError(f"X must have rows and columns, got shape {X.shape}; use X.reshape(-1, 1)")
    if 0 in X.shape:
        raise ValueError(f"X has no {'columns' if X.shape[0] else 'rows'}: its shape is {X.shape}")
    narrow = X.dtype.kind in "fV" and X.dtype.itemsize <= 4
    return numbers("X", X, np.float32 if narrow else np.float64)


def _from_pandas(frame: TableLike) -> Matrix:
    if hasattr(frame, "sparse") and all(getattr(t, "fill_value", 1) == 0 for t in frame.dtypes):
        return frame.sparse.to_coo()
    for name, dtype in frame.dtypes.items():
        if getattr(dtype, "kind", "O") not in "biuf":
            raise TypeError(f"column {name!r} of X has dtype {dtype}; encode it as numbers")
    single = all(dtype == np.float32 for dtype in frame.dtypes)
    return frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan)


def _from_columns(frame: TableLike) -> np.ndarray:
    """A Polars frame or an Arrow table. Read whole, it would be cast to a type of its choosing."""
    if not hasattr(frame, "shape"):
        raise TypeError(f"X is a {type(frame).__name__}, which holds no rows yet; collect it first")
    columns = []
    for name in getattr(frame, "column_names", frame.columns):
        column = np.asarray(frame[name])
        if column.dtype.kind == "O" and any(isinstance(x, str | bytes) for x in column):
            raise TypeError(f"column {name!r} of X holds text; encode it as numbers")
        dtype = np.float32 if column.dtype == np.float32 else np.float64
        columns.append(numbers(f"column {name!r} of X", column, dtype))
    return np.column_stack(columns) if columns else np.empty(frame.shape)


def numbers(name: str, array: Matrix, dtype: DTypeLike) -> Matrix:
    try:
        if array.dtype.kind not in "cSUMm":
            return array.astype(dtype, copy=False)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} has dtype {array.dtype}; it must hold real numbers")


def check_finite(X: TableLike) -> None:
    bad = scipy.sparse.coo_matrix(X if scipy.sparse.issparse(X) else np.where(np.isfinite(X), 0, X))
    for k in np.flatnonzero(~np.isfinite(bad.data))[:1]:
        raise ValueError(
            f"X has {bad.data[k]} at row {bad.row[k]}, column {bad.col[k]}; "
            "drop the row or fill in a value"
        )


def _column(name: str, values: TableLike, n: int) -> np.ndarray:
    array = sharding.own_rows(values)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.shape != (n,):
        raise ValueError(
            f"{name} must have one entry for each of the {n} rows of X, got {array.shape}"
        )
    return array


def require(name: str, values: np.ndarray, good: np.ndarray, rule: str) -> None:
    if not good.all():
        row = int(np.argmin(good))
        raise ValueError(f"{name} has {values[row]} at row {row}; {rule}")


def weights(sample_weight: TableLike, n: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(n)
    if isinstance(sample_weight, int | float | np.number):
        sample_weight = np.full(n, sample_weight)
    weight = numbers("sample_weight", _column("sample_weight", sample_weight, n), np.float64)
    good = np.isfinite(weight) & (weight >= 0)
    require("sample_weight", weight, good, "weights must be finite and not negative")
    if not weight.any():
        raise ValueError("sample_weight is zero for every row; at least one must be positive")
    return weight


def targets(
    y: TableLike, loss: str, kept: np.ndarray, dtype: DTypeLike, mesh: Mesh | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The targets of the kept rows as the loss takes them, and the classes, if it has any."""
    y = _column("y", y, len(kept))
    if loss not in (*BINARY, "multinomial"):
        y = numbers("y", y, np.float64)  # to be centred before it is rounded
        require("y", y, abs(y) <= np.finfo(dtype).max, "targets must be finite")
        if loss == "poisson":
            require("y", y, y >= 0, "the poisson loss needs counts, which are not negative")
        elif loss == "tweedie":
            require("y", y, y >= 0, "the tweedie loss needs targets that are not negative")
        elif loss == "gamma":
            require("y", y, y > 0, "the gamma loss needs positive targets")
        return y[kept], None
    if y.dtype.kind == "f":
        require("y", y, np.isfinite(y), "labels must be finite")
    elif y.dtype.kind == "O":
        missing = [v is None or (str(v) in ("nan", "<NA>") and not isinstance(v, str)) for v in y]
        require("y", y, ~np.array(missing), "every row needs a label")
    y = y[kept]
    classes = np.unique(y)
    if mesh is not None and mesh.is_multi_process:  # a process may not hold every class
        classes = np.array(classes.tolist()) if classes.dtype.kind == "O" else classes
        everyone = sharding.from_all_processes(classes, mesh)
        text = {x.dtype.kind in "SU" for x in everyone}
        if len(text) > 1 or len({x.dtype for x in everyone if x.dtype.kind == "f"}) > 1:
            kinds = " and ".join(sorted({str(x.dtype) for x in everyone}))
            raise TypeError(f"y has the dtypes {kinds} in different processes; give all the same")
        classes = np.unique(np.concatenate(everyone))
    if len(classes) < 2:
        raise ValueError(f"y holds only one class, {classes[0]}; classification needs at least two")
    if loss == "multinomial":
        return np.asarray(np.searchsorted(classes, y), np.int32), classes
    if len(classes) > 2:
        raise ValueError(
            f'y holds {len(classes)} classes but loss="{loss}" takes two; use loss="multinomial", '
            'or a regression loss such as "squared"'
        )
    return np.where(y == classes[1], 1, -1).astype(dtype), classes
