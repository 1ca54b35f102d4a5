"""Projections against SciPy's constrained solvers, and constrained solves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from problems import classification, logistic

import optax_vr as vr

LOWER, UPPER = np.array([-0.1, -np.inf, 0.0, 0.2, -0.3]), np.array([0.1, 0.1, np.inf, 0.2, 0.3])
SETS = {
    "box": (vr.box(LOWER, UPPER), {"bounds": scipy.optimize.Bounds(LOWER, UPPER)}),
    "ball": (vr.ball(0.4), {"constraints": {"type": "ineq", "fun": lambda x: 0.16 - x @ x}}),
}


def constrained_minimiser(f, grad, constraint):
    options = {"ftol": 1e-15, "maxiter": 500}
    return scipy.optimize.minimize(
        f, np.zeros(5), jac=grad, method="SLSQP", options=options, **constraint
    ).x


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("diagonal", [True, False])
def test_projection_in_the_norm_of_a(name, diagonal):
    ours, theirs = SETS[name]
    project = jax.jit((lambda y, roots, _: ours.diagonal(y, 1.0, roots)) if diagonal else ours.full)
    for seed in range(40):
        rng = np.random.default_rng(seed)
        y, roots = rng.normal(size=5) * 10 ** rng.uniform(-1.5, 0.5), 10 ** rng.uniform(-2, 0, 5)
        basis = np.eye(5) if diagonal else np.linalg.qr(rng.normal(size=(5, 5)))[0]
        A = basis * roots @ basis.T
        expected = constrained_minimiser(
            lambda x, A=A, y=y: (x - y) @ A @ (x - y), lambda x, A=A, y=y: 2 * A @ (x - y), theirs
        )
        np.testing.assert_allclose(project(y, roots, basis), expected, atol=2e-6)


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("variant", ["scalar", "diagonal", "full"])
def test_a_solution_on_the_boundary_converges(name, variant):
    data, (ours, theirs) = classification(), SETS[name]
    method = vr.adasvrg(variant=variant, projection=ours)
    result = vr.solve(logistic, jnp.zeros(5), data, method, batch_size=4, tol=1e-9)
    f = lambda w: logistic(w, data)
    assert result.status == vr.Status.CONVERGED
    assert np.linalg.norm(jax.grad(f)(result.params)) > 0.01
    np.testing.assert_allclose(
        result.params, constrained_minimiser(f, jax.grad(f), theirs), atol=1e-6
    )


def test_any_optax_projection_for_a_baseline():
    method = vr.sarah(0.2, projection=optax.projections.projection_simplex)
    loss = lambda p, rows: jnp.mean(jnp.sum((p - rows) ** 2, -1))
    result = vr.solve(loss, jnp.ones(3) / 3, jnp.array([[2.0, 0.6, -1], [0.0, 0.6, 0]]), method)
    assert result.status == vr.Status.CONVERGED
    np.testing.assert_allclose(result.params, [0.7, 0.3, 0], atol=1e-7)


def test_a_sphere_from_its_centre():
    method = vr.svrg(0.2, projection=optax.projections.projection_l2_sphere)
    loss = lambda p, rows: jnp.mean(jnp.sum((p - rows) ** 2, -1))
    result = vr.solve(loss, jnp.zeros(2), jnp.array([[3.0, -4.0]]), method)
    np.testing.assert_allclose(result.params, [0.6, -0.8], atol=1e-6)


@pytest.mark.parametrize("variant", ["diagonal", "full"])
def test_a_euclidean_projection_is_never_used_in_the_wrong_norm(variant):
    with pytest.raises(ValueError, match=r"norm of A_t.*vr\.box"):
        vr.adasvrg(variant=variant, projection=optax.projections.projection_simplex)

    def first_update(projection):
        method = vr.adasvrg(1.0, inner_steps=2, variant=variant, projection=projection)
        p, g = jnp.array([0.3, 0.1]), jnp.array([1.0, -5.0])
        return method.update(g, method.init(p), p, value_fn=jnp.sum, full_grad=g)[0]

    theirs = functools.partial(optax.projections.projection_l2_ball, scale=0.5)
    np.testing.assert_array_equal(first_update(theirs), first_update(vr.ball(0.5)))


def test_full_matrix_refuses_a_large_dimension():
    with pytest.raises(ValueError, match=r'2048.*variant="diagonal"'):
        vr.adasvrg(inner_steps=1, variant="full").init(np.zeros(10**6))
