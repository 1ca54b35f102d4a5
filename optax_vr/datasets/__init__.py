"""Data files, the paper's data sets, and its synthetic data."""

from optax_vr.datasets._fetch import NAMES, fetch
from optax_vr.datasets._libsvm import load_libsvm, load_libsvm_files
from optax_vr.datasets._synthetic import make_separable, rbf_features, signed_labels

__all__ = [
    "NAMES",
    "fetch",
    "load_libsvm",
    "load_libsvm_files",
    "make_separable",
    "rbf_features",
    "signed_labels",
]
