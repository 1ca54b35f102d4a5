"""NeMoS's models through our solvers, against its own."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import nemos
import numpy as np
import pytest
from problems import ROOT
from sklearn.model_selection import GridSearchCV

import optax_vr as vr

rng = np.random.default_rng(0)
X = rng.normal(size=(400, 4)) + 0.5
Y = np.float64(rng.poisson(np.exp(X[:, :2] @ rng.normal(0, 0.4, (2, 2)))))
MASK = np.array([[1.0, 1, 0, 0], [0, 0, 1, 1]])


class Subclass(nemos.regularizer.Lasso):
    """Only its public methods say what it is."""


STRENGTHS = {"UnRegularized": None, "Ridge": 0.1, "Lasso": 0.1, "ElasticNet": (0.2, 0.6)}
CASES = [("AutoSVRG", name, i % 2) for i, name in enumerate([*STRENGTHS, "GroupLasso"])]
CASES += [("AdaSVRG", "GroupLasso", 1), ("AdaSVRG", "other", 0)]


def model(solver, name, population, **options):
    vr.register_with_nemos()
    regularizer = Subclass() if name == "other" else name
    if name == "GroupLasso":
        regularizer = nemos.regularizer.GroupLasso(np.dstack([MASK, MASK]) if population else MASK)
    return (nemos.glm.PopulationGLM if population else nemos.glm.GLM)(
        regularizer=regularizer,
        regularizer_strength=STRENGTHS.get(name, 0.1),
        solver_name=solver,
        solver_kwargs=options,
    )


@pytest.mark.filterwarnings("ignore:The fit did not converge")  # its own, with so small a tol
@pytest.mark.parametrize("solver, name, population", CASES)
def test_the_same_optimum_as_its_own_solver(solver, name, population):
    y = Y if population else Y[:, 0]
    ours = model(solver, name, population).fit(X, y)
    theirs = model("ProximalGradient", name, population, tol=1e-10, maxiter=5000).fit(X, y)
    assert ours.solver_state_.stats.converged
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-6)
    np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)
    assert (ours.coef_ == 0).any() == (name not in ("UnRegularized", "Ridge"))


def test_a_short_fit_warns_and_updates_go_on_to_the_optimum():
    y = Y[:, 0]
    with pytest.warns(RuntimeWarning, match="did not converge"):
        short = model("AutoSVRG", "Lasso", False, maxiter=1).fit(X, y)
    params, state = (short.coef_, short.intercept_), short.solver_state_
    for _ in range(20):
        params, state = short.update(params, state, X, y)
    assert state.stats.converged and state.result.outer_loops > 2
    np.testing.assert_allclose(params[0], model("AutoSVRG", "Lasso", False).fit(X, y).coef_, 1e-5)
    assert short.update(params, state, X, Y[:, 1])[1].result.outer_loops == 1


@pytest.mark.slow
def test_a_grid_search_in_worker_processes():
    grid, y = {"regularizer_strength": [10.0, 0.001]}, Y[:, 0]
    search = GridSearchCV(
        model("AutoSVRG", "Ridge", False), grid, cv=2, n_jobs=2, error_score="raise"
    )
    assert search.fit(X, y).best_params_ == {"regularizer_strength": 0.001}


def test_a_loss_that_is_a_sum_as_in_an_m_step():
    vr.register_with_nemos()
    total = lambda w, X, y: jnp.sum((X @ w - y) ** 2)
    solver = nemos.solvers.get_solver("AdaSVRG").implementation
    solver = solver(total, nemos.regularizer.UnRegularized(), None, False, jnp.zeros(4))
    found = jax.jit(lambda y: solver.run(jnp.zeros(4), X, y)[0])(Y[:, 0])
    np.testing.assert_allclose(found, np.linalg.lstsq(X, Y[:, 0], rcond=None)[0], atol=1e-6)


def test_without_nemos_the_extra_is_named():
    code = "import sys; sys.modules['nemos'] = None; import optax_vr as v; v.register_with_nemos()"
    run = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "the 'nemos' extra" in run.stderr
