"""Reads and checks what a fit is asked for, apart from the strength of its penalties."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jax.sharding import Mesh

from optax_vr import losses
from optax_vr._solver.data import packing, sharding
from optax_vr._solver.utils.tables import Matrix, TableLike
from optax_vr.linear import _inputs

ClassWeight = str | Mapping[object, float] | None
Bounds = tuple[TableLike, TableLike] | None


class Options(NamedTuple):
    """As the user gave them."""

    loss: str
    power: float | None = None
    fit_intercept: bool = True
    sample_weight: TableLike = None
    class_weight: ClassWeight = None
    offset: TableLike = None
    penalty_factor: TableLike = None
    bounds: Bounds = None


class Task(NamedTuple):
    """This process's rows that have weight, and the model to fit to them."""

    X: Matrix
    y: np.ndarray  # as the loss takes it
    weight: np.ndarray
    offset: np.ndarray | None
    classes: np.ndarray | None
    loss: str
    by_row: losses.ByRow
    intercept: bool
    factor: np.ndarray  # of each column's penalties
    bounds: np.ndarray | None  # the lower and the upper, each with a row for each column
    kept: np.ndarray | None = None  # which of the user's columns these are; None for all

    @property
    def outputs(self) -> tuple[int, ...]:
        """The shape of one row's prediction."""
        return _outputs(self.loss, self.classes)

    @property
    def power(self) -> float:
        """Of the variance in the mean, for a loss with a log link."""
        return getattr(self.by_row, "power", 1.0 if self.loss == "poisson" else 2.0)


def _outputs(loss: str, classes: np.ndarray | None) -> tuple[int, ...]:
    return (len(classes),) if classes is not None and loss == "multinomial" else ()


def class_weights(class_weight: ClassWeight, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """One for each class, given the sums of the classes' sample weights."""
    if isinstance(class_weight, str) and class_weight == "balanced":
        return totals.mean() / totals
    if not isinstance(class_weight, Mapping):
        raise (ValueError if isinstance(class_weight, str) else TypeError)(
            f'class_weight must be "balanced" or a dict of weights by label, got {class_weight!r}'
        )
    labels = classes.tolist()
    # A fold may lack a class, so an unknown label is a fault only beside a class with no entry.
    unknown = [label for label in class_weight if label not in labels]
    if unknown and not all(label in class_weight for label in labels):
        raise ValueError(f"class_weight has the label {unknown[0]!r}, but y has only {labels}")
    given = np.asarray([class_weight.get(label, 1.0) for label in labels])
    found = _inputs.numbers("class_weight", given, np.float64)
    if not (np.isfinite(found) & (found >= 0)).all() or np.count_nonzero(found) < 2:
        raise ValueError(
            "class_weight must be finite and not negative, and positive for at least two classes, "
            f"got {dict(class_weight)}"
        )
    return found


def weighted_by_class(
    y: TableLike, weight: np.ndarray, class_weight: ClassWeight, mesh: Mesh | None = None
) -> np.ndarray:
    """The rows' weights times those of their classes."""
    if class_weight is None:
        return weight
    kept, weight = weight > 0, weight.copy()
    codes, classes = _inputs.targets(y, "multinomial", kept, np.float64, mesh)
    assert classes is not None
    totals = sharding.sum_over_processes(np.bincount(codes, weight[kept], len(classes)), mesh)
    weight[kept] *= class_weights(class_weight, classes, totals)[codes]
    return weight


def offsets(offset: TableLike, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`shape` is that of the predictions."""
    array = _inputs.numbers("offset", sharding.own_rows(offset), np.float64)
    array = array[:, 0] if array.shape[1:] == (1,) else array
    if array.ndim and array.shape != shape:
        each = "row and class" if shape[1:] else "row"
        raise ValueError(f"offset needs an entry for each {each}: shape {shape}, not {array.shape}")
    array = np.broadcast_to(array, shape)
    finite = (abs(array) <= np.finfo(dtype).max).reshape(len(array), -1).all(axis=1)
    _inputs.require("offset", array, finite, "it must be finite, so drop rows with no exposure")
    return array


def _per_column(name: str, values: TableLike, shape: tuple[int, ...]) -> np.ndarray:
    array = _inputs.numbers(name, np.asarray(values), np.float64)
    if array.shape not in ((), shape[:1], shape):
        raise ValueError(
            f"{name} must be a number or have one for each of the {shape[0]} columns of X, "
            f"got shape {array.shape}"
        )
    return np.broadcast_to(array.T, shape[::-1]).T


def _factors(penalty_factor: TableLike, columns: int) -> np.ndarray:
    if penalty_factor is None:
        return np.broadcast_to(1.0, columns)
    factor = _per_column("penalty_factor", penalty_factor, (columns,))
    for j in np.flatnonzero(~(np.isfinite(factor) & (factor >= 0)))[:1]:
        raise ValueError(
            f"penalty_factor has {factor[j]} for column {j}; it must be finite and not negative"
        )
    return factor


def _limits(bounds: Bounds, shape: tuple[int, ...]) -> np.ndarray | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), got {bounds!r}")
    sides = (end if side is None else side for side, end in zip(bounds, (-np.inf, np.inf)))
    lower, upper = limits = np.stack([_per_column("bounds", side, shape) for side in sides])
    for at in map(tuple, np.argwhere(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))):
        raise ValueError(f"bounds leave no value for column {at[0]}: {lower[at]} to {upper[at]}")
    return limits if np.isfinite(limits).any() else None


def _used_columns(X: Matrix, limits: np.ndarray | None) -> np.ndarray | None:
    """Those with an entry, or with bounds that rule out zero. None if they are most."""
    if isinstance(X, np.ndarray):
        return None
    used = np.zeros(X.shape[1], bool)
    used[X.indices] = used[0] = True
    if limits is not None:
        used |= ((limits[0] > 0) | (limits[1] < 0)).reshape(len(used), -1).any(axis=1)
    return used if 2 * np.count_nonzero(used) < len(used) else None


def read(X: Matrix, y: TableLike, options: Options, mesh: Mesh | None) -> Task:
    """`X` has been through `_inputs.features`."""
    (loss, by_row), (n, d) = losses.chosen(options.loss, options.power), X.shape
    if options.class_weight is not None and loss not in (*_inputs.BINARY, "multinomial"):
        raise ValueError(
            f'class_weight needs classes, and loss="{loss}" has none; use sample_weight'
        )
    weight = _inputs.weights(options.sample_weight, n)
    weight = weighted_by_class(y, weight, options.class_weight, mesh)
    kept = weight > 0
    y, classes = _inputs.targets(y, loss, kept, X.dtype, mesh)
    outputs, offset = _outputs(loss, classes), options.offset
    offset = None if offset is None else offsets(offset, (n, *outputs), X.dtype)[kept]
    if not kept.all():
        if not np.isfinite(X.data if scipy.sparse.issparse(X) else X).all():
            _inputs.check_finite(X)  # while rows still have the caller's numbers
        X, weight = X[kept], weight[kept]
    factor, limits = _factors(options.penalty_factor, d), _limits(options.bounds, (d, *outputs))
    used = _used_columns(X, limits)
    if used is not None:
        places = np.flatnonzero(used)
        entries = (csr := packing.as_csr(X)).data, np.searchsorted(places, csr.indices), csr.indptr
        X = scipy.sparse.csr_array(entries, (len(y), len(places)))
        factor, limits = factor[places], None if limits is None else limits[:, places]
    intercept = bool(options.fit_intercept)
    return Task(X, y, weight, offset, classes, loss, by_row, intercept, factor, limits, used)
