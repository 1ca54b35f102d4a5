"""Bad arguments get an error that names the argument and the remedy, before any compiling."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from problems import ROOT, classification, logistic

import optax_vr as vr

(X, y), W = classification(12, 3), np.zeros(3)
HOLE = np.where(np.arange(36).reshape(12, 3) == 17, np.nan, X)
svrg = vr.svrg(0.1, inner_steps=2)
solve = lambda **changes: vr.solve(**{"loss": logistic, "params": W, "data": (X, y)} | changes)
sweep = lambda method=vr.svrg, **changes: vr.sweep(logistic, W, (X, y), method, **changes)
fit = lambda **changes: vr.linear.fit(**{"X": X, "y": y} | changes)

CASES = [
    (lambda: svrg.update(W, svrg.init(W), W), "value_fn is missing"),
    (lambda: svrg.update(W, svrg.init(W), value_fn=jnp.sum), "params is missing"),
    (
        lambda: svrg.update(W, svrg.init(W), W, value_fn=jnp.sum),
        "neither full_value_fn nor full_grad",
    ),
    (
        lambda: vr.adasvrg().update(W, vr.adasvrg().init(W), W, value_fn=jnp.sum, full_grad=W),
        "inner_steps=n // batch_size",
    ),
    (lambda: vr.svrg(0.1, inner_steps=0), "inner_steps must be a whole number of at least 1"),
    (lambda: vr.svrg(0.1, inner_steps=2.5), "inner_steps must be a fixed whole number"),
    (lambda: vr.svrg(-0.1), "learning_rate must be finite and not negative"),
    (lambda: vr.sarah(None), "learning_rate must be a number"),
    (
        lambda: vr.adasvrg(variant="diag"),
        "variant 'diag'; choose from 'scalar', 'diagonal', 'full'",
    ),
    (lambda: vr.adasvrg(termination="x"), "'fixed', 'adaptive'"),
    (lambda: vr.adasvrg(snapshot="x"), "'last', 'average'"),
    (lambda: vr.multistage_adasvrg(outer_loops=2), "outer_loops .* at least 3"),
    (lambda: vr.box(1.0, 0.0), "lower must not exceed upper"),
    (lambda: vr.needs_full_grad(optax.adam(1.0).init(W)), "no optax_vr transformation"),
    (lambda: solve(data=(X, y[:5])), r"data\[1\] has 5 rows but data\[0\] has 12"),
    (lambda: solve(data=(X[:0], y[:0])), "no rows"),
    (lambda: solve(data=(X, list(y))), "convert lists with np.asarray"),
    (lambda: solve(data=(X, y[:, None])), "reshape y"),
    (lambda: solve(loss=lambda p, b: b[0] @ p), "must return a scalar"),
    (lambda: solve(loss=lambda p, b: (p @ p, p)), "must return a scalar"),
    (lambda: solve(params={"w": np.zeros(3, int)}), r"params\['w'\] has dtype int64"),
    (lambda: solve(params={}), "nothing to fit"),
    (lambda: solve(method=vr.svrg), r"such as vr.svrg\(0.1\)"),
    (lambda: solve(method=optax.chain(vr.scale_by_svrg(), svrg)), "more than one"),
    (lambda: solve(batch_size=0), "batch_size"),
    (lambda: solve(tol=-1), "tol must be"),
    (lambda: solve(key="a"), "key must be"),
    (lambda: solve(sampling="x"), "'shuffle', 'replacement'"),
    (lambda: solve(l1=-1.0), "l1 must be"),
    (lambda: solve(l1=0.1, method=optax.sgd(0.1)), "proximal step"),
    (lambda: solve(l1=0.1, method=vr.svrg(0.1, projection=vr.ball())), "cannot be combined"),
    (lambda: solve(l1=0.1, penalty=vr.group_lasso(1, [0, 0, 1])), "cannot be combined"),
    (lambda: solve(penalty=vr.box(0)), "a constraint in the method's projection"),
    (lambda: solve(penalty=vr.group_lasso(1, [0, 1])), "groups must be shaped like params"),
    (lambda: solve(penalty=vr.penalty(abs, lambda p, t: p)), "value_fn must return a scalar"),
    (lambda: solve(penalty=vr.penalty(sum, lambda p, t: t)), "prox_fn must return arrays like"),
    (lambda: vr.group_lasso(-1, [0]), "weight must be finite and not negative"),
    (lambda: vr.group_lasso([1, 2], [0, 2]), "groups go up to 2"),
    (lambda: vr.group_lasso(1, [0.5]), "arrays of integers"),
    (lambda: vr.auto_svrg(projection=vr.group_lasso(1, [0])), "as penalty="),
    (lambda: solve(args=0.1), r"args=\(l2,\)"),
    (lambda: solve(has_aux=True), r"a pair \(value, aux\)"),
    (lambda: solve(resume="folder"), "use checkpoint="),
    (lambda: sweep(svrg), "not the transformation itself"),
    (lambda: sweep(step_sizes=[0.1, -1]), "step_sizes must be finite and not negative"),
    (lambda: vr.sweep(logistic, W, lambda: iter([(X, y)]), vr.svrg), "needs data in memory"),
    (lambda: sweep(seeds=0), "seeds"),
    (lambda: fit(X=HOLE), "nan at row 5, column 2"),
    (lambda: fit(X=HOLE, sample_weight=np.arange(12)), "nan at row 5, column 2"),
    (
        lambda: fit(X=scipy.sparse.csc_array(np.nan_to_num(HOLE, nan=np.inf))),
        "inf at row 5, column 2",
    ),
    (lambda: fit(X=pd.DataFrame(HOLE).astype("Float64")), "nan at row 5, column 2"),
    (lambda: fit(X=pd.DataFrame({"town": ["a"] * 12})), "column 'town'"),
    (lambda: fit(X=X * 1e200), "scale its columns"),
    (lambda: fit(X=X[:, 0]), "reshape"),
    (lambda: fit(X=X[:0], y=y[:0]), "no rows"),
    (lambda: fit(y=HOLE[:, 2], loss="squared"), "y has nan at row 5"),
    (lambda: fit(y=np.array(["a", "b"] * 5 + ["a", None])), "at row 11; every row needs a label"),
    (lambda: fit(y=y[:5]), "each of the 12 rows"),
    (lambda: fit(y=np.ones(12)), "only one class"),
    (lambda: fit(y=np.arange(12) % 3), 'use loss="multinomial"'),
    (lambda: fit(loss="poisson"), "not negative"),
    (lambda: fit(loss="hinge"), "choose from 'logistic'"),
    (lambda: fit(sample_weight=-np.arange(12)), "sample_weight has -1.0 at row 1"),
    (lambda: fit(sample_weight=np.zeros(12)), "zero for every row"),
    (lambda: fit(l2=-1), "l2 must be"),
    (lambda: vr.linear.path(X, y, l1=[1, 2], l2=[1, 2, 3]), "equal length"),
    (lambda: vr.compare(logistic, W, (X, y), ["nope"]), "choose from 'auto_svrg'"),
]


@pytest.mark.parametrize(("call", "message"), CASES, ids=[message for _, message in CASES])
def test_error(call, message, caplog):
    with jax.log_compiles(), pytest.raises((TypeError, ValueError), match=message):
        call()
    assert "compilation of jit(optax_vr)" not in caplog.text


def test_a_missing_full_gradient_is_an_error_under_jit_too():
    step = jax.jit(lambda state: svrg.update(W, state, W, value_fn=jnp.sum))
    with pytest.raises(Exception, match="neither full_value_fn nor full_grad"):
        jax.block_until_ready(step(svrg.init(W)))


def test_importing_needs_no_extra_and_changes_no_setting():
    program = """
import os, sys, jax
sys.modules.update(dict.fromkeys(["sklearn", "matplotlib", "pandas", "tqdm", "orbax", "pooch"]))
before = dict(os.environ), dict(jax.config.values)
import optax_vr as vr
assert before == (dict(os.environ), dict(jax.config.values))
vr.linear.Classifier
"""
    errors = subprocess.run(
        [sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True
    )
    assert "from the 'sklearn' extra" in errors.stderr
