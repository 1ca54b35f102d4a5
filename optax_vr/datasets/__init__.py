"""Data files and the paper's synthetic data."""

from optax_vr.datasets._libsvm import load_libsvm
from optax_vr.datasets._synthetic import make_separable, rbf_features, signed_labels

__all__ = ["load_libsvm", "make_separable", "rbf_features", "signed_labels"]
