"""`load_libsvm` against scikit-learn's loader."""

from functools import partial

from common import arguments, header, race, row
from sklearn.datasets import load_svmlight_file

import optax_vr as vr


def main() -> None:
    folder = arguments(__doc__).shared / "data"
    header("file", "ours, ms", "scikit-learn, ms", "ratio")
    for name in ("heart_scale", "mushrooms", "w8a", "news20.bz2"):
        loaders = {"ours": vr.datasets.load_libsvm, "theirs": load_svmlight_file}
        times = race({k: partial(load, str(folder / name)) for k, load in loaders.items()}, 3)
        a, b = (t.warm for t in times.values())
        row(name, f"{1e3 * a:.1f}", f"{1e3 * b:.1f}", f"{a / b:.2f}")


if __name__ == "__main__":
    main()
