"""A loss that names a data frame's columns, and a box with sides left out."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from problems import RIDGE_DATA, RIDGE_START, squares

import optax_vr as vr

X, Y = RIDGE_DATA
FRAME = pd.DataFrame({"x": X[:, 0], "y": Y})


def by_name(p, batch):
    return jnp.mean((p[0] * batch["x"] + p[1] - batch["y"]) ** 2)


def by_attribute(p, batch):
    return jnp.mean((p[0] * batch.x + p[1] - batch.y) ** 2)


@pytest.mark.parametrize("loss", [by_name, by_attribute])
@pytest.mark.parametrize("frame", [FRAME, FRAME.assign(town="Ayr")])
def test_the_error_shows_the_cure(loss, frame):
    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        vr.solve(loss, np.zeros(2), frame)
    with pytest.raises(TypeError, match=r"dict\(frame\)"):
        vr.sweep(loss, np.zeros(2), frame, vr.svrg)


def test_the_cure_works():
    found = vr.solve(by_name, np.zeros(2), dict(FRAME)).params
    np.testing.assert_allclose(found, np.polyfit(X[:, 0], Y, 1), atol=1e-6)


@pytest.mark.parametrize(
    ("box", "lower", "upper"),
    [
        (vr.box({"w": 0.0, "b": None}), [0, 0, 0, -np.inf], np.inf),
        (vr.box(None, {"w": None, "b": 1.0}), -np.inf, [np.inf] * 3 + [1]),
        (vr.box(-1.0, None), -1, np.inf),
    ],
)
def test_none_is_no_bound(box, lower, upper):
    found = vr.solve(squares, RIDGE_START, RIDGE_DATA, vr.auto_svrg(projection=box)).params
    expected = scipy.optimize.lsq_linear(np.c_[X, np.ones(len(Y))], Y, (lower, upper), tol=1e-14).x
    np.testing.assert_allclose(np.append(found["w"], found["b"]), expected, atol=1e-6)
