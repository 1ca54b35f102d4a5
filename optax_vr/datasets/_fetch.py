"""Downloads the paper's data sets."""

import os
from pathlib import Path

import numpy as np
import scipy.sparse

from optax_vr._src.utils import checks
from optax_vr.datasets._libsvm import load_libsvm

_HOME = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary/"
_FILES = {name: name for name in ("a1a", "a2a", "mushrooms", "phishing", "w8a")} | {
    "ijcnn1": "ijcnn1.bz2",
    "rcv1": "rcv1_train.binary.bz2",
}
NAMES = tuple(_FILES)


def fetch(
    name: str, *, cache: str | os.PathLike[str] | None = None, base_url: str | None = None
) -> tuple[scipy.sparse.csr_matrix, np.ndarray]:
    """One of the paper's data sets, from the LIBSVM collection (Chang and Lin, 2011).

    The training file is downloaded once, and appears in the cache only when it is whole and parses.
    No checksum is compared. It needs the `datasets` extra.

    Args:
      name: one of `NAMES`: a1a, a2a, mushrooms, phishing, w8a, ijcnn1, rcv1.
      cache: the folder to keep files in. By default `$OPTAX_VR_DATA`, or the user's cache folder.
      base_url: a mirror. By default `$OPTAX_VR_DATA_URL`, or the collection's own address.

    Returns:
      `X` and `y`, as from `load_libsvm`.
    """
    checks.option("data set", name, _FILES)
    pooch = checks.extra("pooch", "datasets")
    folder = Path(cache or os.environ.get("OPTAX_VR_DATA") or pooch.os_cache("optax_vr"))
    file = folder.expanduser() / _FILES[name]
    url = f"{(base_url or os.environ.get('OPTAX_VR_DATA_URL') or _HOME).rstrip('/')}/{file.name}"
    loaded = []

    def download(url: str, temporary: str, registry: object) -> None:
        pooch.HTTPDownloader(timeout=30)(url, temporary, registry)
        loaded.append(load_libsvm(temporary))

    try:
        pooch.retrieve(url, None, file.name, file.parent, downloader=download)
    except (OSError, ValueError) as error:
        raise OSError(
            f"could not download {name} from {url} ({error}). If this machine is offline, get the "
            f"file elsewhere and save it as {file}"
        ) from error
    return loaded[0] if loaded else load_libsvm(file)
