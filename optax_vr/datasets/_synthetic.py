"""The paper's synthetic data, and its mappings of features and labels."""

import numpy as np
import scipy.sparse
import scipy.special

from optax_vr._solver.utils.tables import TableLike
from optax_vr._src.utils import checks


def make_separable(
    n: int = 10_000, d: int = 200, *, margin: float = 0.1, flip: float = 0.0, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Linearly separable rows, with a fraction of the labels then flipped.

    Rows are uniform on the part of the unit sphere that lies at least `margin` from a random
    hyperplane through the origin, and are labelled by their side of it.

    Args:
      n: rows.
      d: columns, at least 2.
      margin: the least distance of a row from the hyperplane, below 1.
      flip: the fraction of labels to flip. The rows do not depend on it.
      seed: of NumPy's generator.

    Returns:
      `X` of shape (n, d), and labels `y` of -1 and +1.

    Examples:
      >>> X, y = vr.datasets.make_separable(100, 5, flip=0.1)
      >>> int((y != vr.datasets.make_separable(100, 5)[1]).sum())
      10
    """
    n, d = checks.count("n", n), checks.count("d", d, 2)
    if not (0 <= margin < 1 and 0 <= flip <= 1):
        raise ValueError(f"margin must be in [0, 1) and flip in [0, 1], got {margin} and {flip}")
    rng = np.random.default_rng(seed)
    unit = lambda x: x / np.linalg.norm(x, axis=-1, keepdims=True)
    normal, across = unit(rng.normal(size=d)), rng.normal(size=(n, d))
    across = unit(across - np.outer(across @ normal, normal))
    # On the sphere, one minus the squared distance from a hyperplane follows a beta law.
    law = ((d - 1) / 2, 0.5)
    allowed = scipy.special.betainc(*law, 1 - margin**2)
    rest = scipy.special.betaincinv(*law, allowed * rng.uniform(size=n))
    y = rng.choice([-1.0, 1.0], n)
    features = np.sqrt(rest)[:, None] * across + np.outer(y * np.sqrt(1 - rest), normal)
    y[rng.permutation(n)[: round(flip * n)]] *= -1
    return features, y


def rbf_features(X: TableLike, centers: TableLike = None, *, bandwidth: float = 1.0) -> np.ndarray:
    """The Gaussian kernel mapping: entry (i, j) is exp(-|x_i - c_j|^2 / (2 bandwidth^2)).

    Args:
      X: rows, dense or SciPy sparse.
      centers: the rows c_j; by default those of `X`. Pass the training rows to map test rows.
      bandwidth: the kernel's width.

    Examples:
      >>> print(vr.datasets.rbf_features(np.array([[0.0], [2.0]])).round(3))
      [[1.    0.135]
       [0.135 1.   ]]
    """
    if not bandwidth > 0:
        raise ValueError(f"bandwidth must be positive, got {bandwidth}")
    from scipy.spatial.distance import cdist  # slow to import

    dense = lambda a: a.toarray() if scipy.sparse.issparse(a) else np.asarray(a)
    distances = cdist(dense(X), dense(X if centers is None else centers), "sqeuclidean")
    return np.exp(distances / (-2 * bandwidth**2))


def signed_labels(y: TableLike) -> np.ndarray:
    """Maps two classes to -1 and +1, the larger to +1.

    Examples:
      >>> print(vr.datasets.signed_labels([1, 2, 1]))
      [-1.  1. -1.]
    """
    classes, numbers = np.unique(np.asarray(y), return_inverse=True)
    if len(classes) != 2:
        raise ValueError(f"the labels must be of two classes, but there are {len(classes)}")
    return 2.0 * numbers - 1
