"""The forms in which people bring data."""

import collections
import types

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
from problems import classification, logistic

import optax_vr as vr
from optax_vr._solver.data import packing
from optax_vr.linear import _inputs

X, Y = classification()
COLUMNS = {"count": [1, 2**40 + 1], "flag": [True, False], "size": np.float32([0.5, 3])}


class ArrayLike:
    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array

    def __iter__(self):
        return iter(self.array)


@pytest.mark.parametrize(
    "form",
    [
        pl.DataFrame,
        pa.table,
        lambda columns: np.rec.fromarrays(list(columns.values())),
        lambda columns: ArrayLike(np.column_stack(list(columns.values()))),
    ],
)
def test_frames_keep_every_digit(form):
    read = _inputs.features(form(COLUMNS))
    np.testing.assert_array_equal(read, [[1, 1, 0.5], [2**40 + 1, 0, 3]], strict=True)


@pytest.mark.parametrize("frame", [pl.DataFrame, pa.table])
def test_frames_name_a_bad_column_or_cell(frame):
    assert _inputs.features(frame({"a": np.float32([1, 2])})).dtype == np.float32
    with pytest.raises(TypeError, match="column 'zip' of X"):
        vr.linear.fit(frame({"a": [1.0, 2.0], "zip": ["1", "2"]}), [0, 1])
    with pytest.raises(TypeError, match="column 'day'"):
        vr.linear.fit(frame({"day": np.array([1, 2], "datetime64[ms]")}), [0, 1])
    with pytest.raises(ValueError, match="nan at row 1, column 1"):
        vr.linear.fit(frame({"a": [1.0, 2.0], "b": [True, None]}), [0, 1])


def test_fit_takes_polars_features_labels_and_weights():
    labels, weight = np.where(Y > 0, "yes", "no"), np.arange(len(Y)) % 3
    result = vr.linear.fit(pl.DataFrame(X), pl.Series(labels), sample_weight=pl.Series(weight))
    expected = vr.linear.fit(X, Y, sample_weight=weight)
    np.testing.assert_allclose(result.params.coef, expected.params.coef, atol=1e-12)
    assert list(result.classes) == ["no", "yes"]


def test_mappings_and_array_likes_as_data(tmp_path):
    np.savez(tmp_path / "rows.npz", X=X, y=Y)
    loss = lambda w, batch: logistic(w, (batch["X"], batch["y"]))
    run = lambda data: vr.solve(loss, np.zeros(5), data, vr.svrg(0.1), max_outer=2, tol=0).params
    plain = {"X": X, "y": Y}
    with np.load(tmp_path / "rows.npz") as archive:
        forms = [archive, types.MappingProxyType(plain), collections.UserDict(plain)]
        for data in [*forms, {"X": ArrayLike(X), "y": pl.Series(Y)}]:
            np.testing.assert_array_equal(run(data), run(plain))
    mean = vr.solve(lambda p, rows: jnp.mean((p - rows) ** 2), 0.0, ArrayLike(Y), tol=1e-9)
    assert mean.params == pytest.approx(Y.mean())


@pytest.mark.parametrize("text", ["3,7 1:1", "1 1:1\n2,3,5 1:4", "2, 3 1:4", "1 1:1\n2,3"])
def test_a_multilabel_file_is_named(tmp_path, text):
    (tmp_path / "tags").write_text(text)
    with pytest.raises(ValueError, match="multilabel"):
        vr.datasets.load_libsvm(tmp_path / "tags")


def test_a_bad_number_of_a_million_digits_is_refused(tmp_path):
    """In quadratic time this would take a day."""
    (tmp_path / "rows").write_text("1 1:" + "7" * 10**6 + "x\n")
    with pytest.raises(ValueError, match=r"line 1.*not a number"):
        vr.datasets.load_libsvm(tmp_path / "rows")


@pytest.mark.parametrize("stored", [np.float32, np.float64, np.int32, bool])
@pytest.mark.parametrize("other", [np.float32, np.float64, np.int32, bool])
def test_sparse_products_promote_as_dense_ones(stored, other):
    rng = np.random.default_rng(0)
    dense = (3 * rng.random((9, 40)) * (rng.random((9, 40)) < np.c_[[1] + [0.1] * 8])).astype(
        stored
    )
    rows = packing.from_csr(scipy.sparse.csr_array(dense), 9)
    left, right = (3 * rng.random((2, 9))).astype(other), (3 * rng.random((40, 2))).astype(other)
    products = jax.jit(lambda m: (left @ m, left[0] @ m, m @ right, m @ right[:, 0]))
    for ours, theirs in zip(products(rows), products(dense)):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, strict=True)


def test_sparse_products_check_shapes():
    rows = packing.from_csr(scipy.sparse.csr_array(np.eye(3, 4)), 3)
    for wrong in (jnp.ones(5), jnp.ones((5, 2)), jnp.ones(())):
        for product in (rows.__matmul__, rows.__rmatmul__):
            with pytest.raises(ValueError, match="cannot multiply"):
                product(wrong)
