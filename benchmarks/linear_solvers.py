"""The solvers of `linear_peers.py`. Each takes a problem and a tolerance to coef and intercept."""

import functools

import numpy as np
from linear_problems import Problem

import optax_vr as vr

Answer = tuple[np.ndarray, np.ndarray]
WIDEST_CHOLESKY = 5000  # parameters


def _answer(model: object) -> Answer:
    return np.squeeze(np.transpose(model.coef_)), np.squeeze(getattr(model, "intercept_", 0))


def _fit(p: Problem, tol: float) -> Answer:
    loss = "logistic" if p.binary else "multinomial"
    options = {"l1": p.l1, "l2": p.l2, "fit_intercept": p.intercept, "tol": tol}
    return vr.linear.fit(p.X, p.y, loss=loss, **options).params


def _scikit_learn(p: Problem, tol: float, **options: object) -> Answer:
    from sklearn.linear_model import LogisticRegression

    penalty = {"C": 1 / (len(p.y) * (p.l1 + p.l2)), "l1_ratio": float(p.l1 > 0)}
    options |= {"fit_intercept": p.intercept, "tol": tol, "random_state": 0}
    options["max_iter"] = 100 if options["solver"] == "saga" else 10_000  # else it runs for minutes
    return _answer(LogisticRegression(**penalty, **options).fit(p.X, p.y))


def _cyanure(p: Problem, tol: float) -> Answer:
    from cyanure.estimators import Classifier

    model = Classifier(
        loss="logistic" if p.binary else "multiclass-logistic",
        penalty="l1" if p.l1 else "l2",
        lambda_1=p.l1 + p.l2,
        fit_intercept=p.intercept,
        tol=tol,
        max_iter=500,
        verbose=False,
    ).fit(p.X, p.y)
    coef = np.reshape(model.coef_, (p.X.shape[1], -1))
    return np.squeeze(coef), np.squeeze(model.intercept_) if p.intercept else 0


def _skglm(p: Problem, tol: float) -> Answer:
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    penalty = penalties.L1_plus_L2(p.l1 + p.l2, float(p.l1 > 0))
    solver = solvers.ProxNewton(tol=tol, fit_intercept=p.intercept)
    return _answer(GeneralizedLinearEstimator(datafits.Logistic(), penalty, solver).fit(p.X, p.y))


def _glum(p: Problem, tol: float) -> Answer:
    from glum import GeneralizedLinearRegressor

    penalty = {"alpha": p.l1 + p.l2, "l1_ratio": float(p.l1 > 0)}
    options = {"family": "binomial", "fit_intercept": p.intercept, "gradient_tol": tol}
    return _answer(GeneralizedLinearRegressor(**penalty, **options).fit(p.X, (p.y + 1) / 2))


SOLVERS = {
    "fit": _fit,
    **{
        name: functools.partial(_scikit_learn, solver=name)
        for name in ("newton-cholesky", "newton-cg", "lbfgs", "saga")
    },
    "LIBLINEAR": functools.partial(_scikit_learn, solver="liblinear"),
    "LIBLINEAR's dual": functools.partial(_scikit_learn, solver="liblinear", dual=True),
    "Cyanure": _cyanure,
    "skglm": _skglm,
    "glum": _glum,
}


def solvers_for(p: Problem) -> list[str]:
    """The peers that take the problem. The first is one that solves it exactly."""
    narrow = p.X.shape[1] * (1 if p.binary else p.y.max() + 1) <= WIDEST_CHOLESKY
    liblinear = p.binary and not p.intercept  # it would penalise one
    able = {
        "newton-cholesky": narrow and not p.l1 and p.X.shape[1] <= 1000,
        "newton-cg": not p.l1,
        "LIBLINEAR": liblinear,
        "LIBLINEAR's dual": liblinear and not p.l1,
        "lbfgs": not p.l1,
        "Cyanure": True,
        "saga": True,
        "skglm": p.binary and (p.l1 > 0 or p.X.shape[1] <= 1000),  # on more it takes minutes
        "glum": p.binary and p.X.shape[1] <= 1000,  # it forms the whole Hessian
    }
    return [name for name, takes in able.items() if takes]
