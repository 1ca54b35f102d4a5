"""Optax's common transforms before and after our methods: the chain's answer, or why not."""

import warnings

import jax
import numpy as np
import optax
import pytest
from problems import RIDGE_DATA, RIDGE_START, ridge, squares

import optax_vr as vr

FREEZE = optax.transforms.freeze({"w": False, "b": True})
# Each with the fixed point that it gives a gradient step.
TRANSFORMS = {
    "identity": (optax.identity(), ridge()),
    "freeze": (FREEZE, ridge(frozen=True)),
    "decay": (optax.add_decayed_weights(0.5), ridge(0.5)),
    "clip": (optax.clip(0.5), ridge()),
    "global norm": (optax.clip_by_global_norm(0.5), ridge()),
    "scale": (optax.scale(0.5), ridge()),
    "schedule": (optax.scale_by_schedule(lambda k: 0.5 + 1 / (2 + k)), ridge()),
    "momentum": (optax.ema(0.5), ridge()),
    "zero_nans": (optax.zero_nans(), ridge()),
}
# Each method, and what must follow it.
METHODS = {
    "scale_by_svrg": (vr.scale_by_svrg(), optax.sgd(0.05)),
    "svrg": (vr.svrg(0.05),),
    "sarah": (vr.sarah(0.05),),
    "adasvrg": (vr.adasvrg(),),
    "auto_svrg": (vr.auto_svrg(),),
    "exact mars": (vr.scale_by_mars(exact=True), optax.sgd(0.1)),
}
QUICK = [("freeze", "auto_svrg"), ("decay", "scale_by_svrg"), ("global norm", "scale_by_svrg")]
CELLS = [
    pytest.param(t, m, marks=() if (t, m) in QUICK else pytest.mark.slow)
    for t in TRANSFORMS
    for m in METHODS
]


def solve(*parts, **options):
    return vr.solve(squares, RIDGE_START, RIDGE_DATA, optax.chain(*parts), **options)


def error(result, wanted):
    return np.abs(np.r_[result.params["w"], result.params["b"]] - wanted).max()


def options_for(method):
    """MARS has no snapshot, and is exact only on all rows."""
    return {"batch_size": len(RIDGE_DATA[1]), "max_outer": 900} if "mars" in method else {}


@pytest.mark.parametrize(("transform", "method"), CELLS)
def test_a_transform_before_a_method(transform, method):
    (first, wanted), parts = TRANSFORMS[transform], METHODS[method]
    if transform == "decay":
        with pytest.raises(ValueError, match=r"chain.*weight decay, before.*after vr.scale_by"):
            solve(first, *parts)
    elif transform in ("identity", "freeze"):
        with warnings.catch_warnings(action="error"):
            result = solve(first, *parts, **options_for(method))
        assert result.status == vr.Status.CONVERGED and error(result, wanted) < 1e-5
        assert transform != "freeze" or result.params["b"] is RIDGE_START["b"]
    else:
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises(UserWarning, match=r"chain.*before.*after vr.scale_by_svrg"),
        ):
            solve(first, *parts)


@pytest.mark.parametrize(("transform", "method"), CELLS)
def test_a_transform_after_a_method(transform, method):
    (then, wanted), (first, *rest) = TRANSFORMS[transform], METHODS[method]
    with warnings.catch_warnings(action="error"):
        result = solve(first, then, *rest, **options_for(method))
    if (transform, method) == ("freeze", "exact mars"):  # the leaf counts in the norm, and stays in
        assert result.status == vr.Status.STALLED and error(result, wanted) < 1e-5
    elif transform != "decay":
        assert result.status == vr.Status.CONVERGED and error(result, wanted) < 1e-5
    elif method == "scale_by_svrg":
        assert result.status == vr.Status.STALLED and result.outer_loops < 30
        assert error(result, wanted) < 1e-10
    else:  # decay is then added to a step, or to a clipped gradient
        assert result.status != vr.Status.CONVERGED


def test_a_sweep_checks_the_order_too():
    sweep = lambda *first: vr.sweep(
        squares, RIDGE_START, RIDGE_DATA, lambda x: optax.chain(*first, vr.svrg(x)), [0.05], seeds=1
    )
    with pytest.raises(ValueError, match="weight decay, before"):
        sweep(optax.add_decayed_weights(0.1))
    runs = sweep(FREEZE)
    assert runs.params["b"].tolist() == [[0.5]] and runs.status[0, 0] == vr.Status.CONVERGED
    np.testing.assert_allclose(runs.params["w"][0, 0], ridge(frozen=True)[:-1], atol=1e-5)


def test_the_order_is_seen_through_wrappers():
    decay = lambda rate: optax.chain(optax.add_decayed_weights(rate), vr.svrg(0.05))
    for wrapped in (optax.apply_if_finite(decay(0.1), 3), optax.inject_hyperparams(decay)(0.1)):
        with pytest.raises(ValueError, match="weight decay, before"):
            solve(wrapped)
    with pytest.warns(UserWarning, match="changes the gradient"):  # it reads params, and adds none
        solve(optax.adaptive_grad_clip(1.0), vr.svrg(0.05), max_outer=0, tol=0)


def test_a_leaf_whose_gradient_enters_a_norm_is_not_taken_out():
    chain = (vr.scale_by_svrg(), optax.clip_by_global_norm(0.5), FREEZE, optax.sgd(0.05))
    result = solve(*chain)
    assert result.state[0].full_grad["b"].shape == () and result.outer_loops < 60
    assert result.status == vr.Status.STALLED and error(result, ridge(frozen=True)) < 1e-6


def test_an_idle_chain_keeps_its_state_and_resumes():
    first = solve(FREEZE, vr.auto_svrg(), max_outer=2)
    assert isinstance(first.state[0], optax.MaskedState) and first.method == "quasi_newton"
    again, whole = solve(FREEZE, vr.auto_svrg(), resume=first), solve(FREEZE, vr.auto_svrg())
    np.testing.assert_array_equal(again.params["w"], whole.params["w"])


@pytest.mark.parametrize("bits", [32, 64])
def test_a_dead_schedule_is_not_converged(bits):
    dying = optax.sgd(optax.linear_schedule(0.002, 0, 60))
    with jax.enable_x64(bits == 64):
        result = solve(vr.scale_by_svrg(), dying)
        assert result.status == vr.Status.STALLED and result.outer_loops < 12
        assert error(result, ridge()) > 0.1
        assert solve(vr.scale_by_svrg(), dying, tol=0, max_outer=15).outer_loops == 15


def test_a_schedule_that_starts_late_is_waited_for():
    late = optax.sgd(lambda k: 0.05 * (k > 300))
    assert solve(vr.scale_by_svrg(), late).status == vr.Status.CONVERGED


def test_decay_comes_to_rest_in_float32():
    with jax.enable_x64(False):
        result = solve(vr.scale_by_svrg(), optax.add_decayed_weights(0.01), optax.sgd(0.05))
    assert result.status == vr.Status.STALLED and result.outer_loops < 30
    assert error(result, ridge(0.01)) < 1e-4
