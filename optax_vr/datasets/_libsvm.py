"""Reads LIBSVM files."""

import io
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse

from optax_vr._src.utils import checks
from optax_vr._src.utils.types import PathLike
from optax_vr.datasets import _lines, _text

_MAX_FEATURES = 10**8
_SHORT_LINE = 2**16  # bytes that the careful reading takes milliseconds for


def load_libsvm(
    path: PathLike,
    *,
    n_features: int | None = None,
    zero_based: bool | None = None,
    max_bytes: int | None = None,
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """Reads a file of lines `label index:value ...`. It needs the `datasets` extra.

    The file may be compressed (gzip, bzip2, xz), in UTF-16 or any encoding that extends ASCII, with
    any line ends and spacing, also after a colon. It may have comments after `#`, `qid:` fields,
    and indices in any order. Anything else raises a `ValueError` that names the file, the line and
    the cause.

    Args:
      path: the file.
      n_features: the number of columns. None takes it from the largest index, and refuses one
        above 100 million.
      zero_based: whether the first column has index 0. None says yes if an index 0 occurs.
      max_bytes: the most that a compressed file may expand to. None is 100 times its size, or 256
        MiB if that is more.

    Returns:
      The features as a SciPy CSR matrix of float64, and the labels as they are in the file.
    """
    options: dict[str, Any] = {"n_features": n_features, "zero_based": zero_based}
    return load_libsvm_files([path], max_bytes=max_bytes, **options)[0]


def load_libsvm_files(
    paths: Iterable[PathLike],
    *,
    n_features: int | None = None,
    zero_based: bool | None = None,
    max_bytes: int | None = None,
) -> list[tuple[scipy.sparse.csr_matrix, np.ndarray]]:
    """`load_libsvm` for files that must share their columns, such as a training and a test file.

    Returns:
      One pair `(X, y)` per file.
    """
    if isinstance(paths, str | os.PathLike):
        raise TypeError("paths must be a list of files; for one file, use load_libsvm")
    if zero_based not in (None, True, False):
        raise ValueError(f"unknown zero_based {zero_based!r}; choose from True, False, None")
    max_bytes = None if max_bytes is None else checks.count("max_bytes", max_bytes)
    if n_features is not None and checks.count("n_features", n_features) >= 2**31 - 1:
        raise ValueError(f"n_features must be below 2^31 - 1, got {n_features}")
    names = [os.fspath(path) for path in paths]
    why = "the last that n_features allows" if n_features else "the limit; n_features raises it"
    highest = (n_features or _MAX_FEATURES) - bool(zero_based)
    indices = _lines.Indices(int(zero_based is not None and not zero_based), highest, why)
    files = [_read(name, indices, max_bytes) for name in names]

    used = [columns for _, columns, _, _ in files if len(columns)]
    base = int(not any(c.min() == 0 for c in used)) if zero_based is None else indices.lowest
    needed = max((int(c.max()) + 1 - base for c in used), default=0)
    if n_features is None and not needed:
        raise ValueError(f"{', '.join(names)}: no line has any index:value; is this LIBSVM data?")
    if n_features is not None and needed > n_features:  # an index 0 moved the last one down
        return load_libsvm_files(names, n_features=n_features, zero_based=True, max_bytes=max_bytes)
    return [
        (
            scipy.sparse.csr_matrix(
                (values, columns - base, starts), (len(y), n_features or needed)
            ),
            y,
        )
        for values, columns, starts, y in files
    ]


def _read(path: str, indices: _lines.Indices, max_bytes: int | None) -> tuple[np.ndarray, ...]:
    """The values, their columns as written, each row's start among them, and the labels."""
    parts = []
    for line, block in _text.blocks(path, max_bytes):
        # Importing the parser takes seconds. A file whose first line is wrong need not wait.
        if line == 1 and 0 < (end := block.find(b"\n")) < _SHORT_LINE:
            _lines.tidy(path, line, block[:end], indices)
        parse = checks.extra("sklearn.datasets", "datasets").load_svmlight_file
        try:
            X, y = parse(io.BytesIO(block), zero_based=True)
            sound = np.isfinite(X.data).all() and np.isfinite(y).all()
            sound &= (
                X.indices.min(initial=1) >= indices.lowest and X.shape[1] <= indices.highest + 1
            )
        except (ValueError, OverflowError):
            sound = False
        # Python, and so the fast parser, reads 1_0 as 10.
        if not sound or any(b"_" in part.partition(b"#")[0] for part in _lines_with(block, b"_")):
            X, y = parse(io.BytesIO(_lines.tidy(path, line, block, indices)), zero_based=True)
        parts.append((X.data, X.indices.astype(np.int32), np.diff(X.indptr), y))
    if not any(len(part[-1]) for part in parts):
        raise ValueError(f"{path}, line 1: the file is empty, or holds only comments")
    values, columns, lengths, y = map(np.concatenate, zip(*parts))
    return values, columns, np.concatenate([[0], np.cumsum(lengths)]), y


def _lines_with(block: bytes, mark: bytes) -> list[bytes]:
    return [line for line in block.split(b"\n") if mark in line] if mark in block else []
