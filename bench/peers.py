"""What mvr is timed against. X includes its constant, and each estimator also computes its errors.

A same-estimator peer returns its parameters, so that its objective can be compared.
"""

import sys
import time
from pathlib import Path

import cvxpy as cp
import numpy as np
import statsmodels.api as sm
from scipy import linalg, optimize

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import reference

LEAST_SQUARES = ("lstsq", "statsmodels")


class Deadline:
    def __init__(self, seconds):
        self.seconds, self.end = seconds, time.perf_counter() + seconds

    def check(self):
        if time.perf_counter() > self.end:
            raise TimeoutError


def lstsq(X, y, scale, deadline):
    np.linalg.lstsq(X, y, rcond=None)


def statsmodels(X, y, scale, deadline):
    sm.OLS(y, X).fit(cov_type="HC3").bse.sum()


def with_errors(X, y, theta, scale):
    reference.covariance(X, y, X, theta, scale)
    return theta


def paper_recipe(X, y, scale, deadline):
    """Concentrate beta out, and give SciPy the analytic gradient in gamma.

    Whitened columns and a unit residual variance spare the optimiser most of its iterations.
    """
    n, k = X.shape
    root = linalg.cholesky(X.T @ X / n)
    unwhiten = linalg.solve_triangular(root, np.eye(k))
    U = X @ unwhiten
    sigma = np.std(y - U @ (U.T @ y / n))
    v = y / sigma

    def concentrate(gamma):
        t = U @ gamma
        s = np.exp(t) if scale == "exp" else np.maximum(t, 1e-10)
        weighted = U.T / s
        return s, np.linalg.solve(weighted @ U, weighted @ v)

    def objective(gamma):
        deadline.check()
        s, beta = concentrate(gamma)
        e2 = ((v - U @ beta) / s) ** 2
        slope = (1 - e2) * s if scale == "exp" else 1 - e2
        return (e2 + 1) @ s / (2 * n), U.T @ slope / (2 * n)

    if scale == "exp":
        method = {"method": "L-BFGS-B", "options": {"ftol": 1e-13, "gtol": 1e-7}}
    else:
        positive = {"type": "ineq", "fun": lambda gamma: U @ gamma - 1e-8, "jac": lambda _: U}
        method = {
            "method": "SLSQP",
            "constraints": positive,
            "options": {"ftol": 1e-13, "maxiter": 500},
        }
    start = np.eye(k)[0] * (scale == "linear")
    found = optimize.minimize(objective, start, jac=True, **method)
    if not found.success:
        raise RuntimeError(found.message)
    beta, gamma = unwhiten @ concentrate(found.x)[1] * sigma, unwhiten @ found.x
    gamma = gamma * sigma if scale == "linear" else gamma + np.log(sigma) * np.eye(k)[0]
    return with_errors(X, y, np.r_[beta, gamma], scale)


def conic(X, y, scale, deadline):
    n, k = X.shape
    beta, gamma, bound = cp.Variable(k), cp.Variable(k), cp.Variable(n)
    t, r = cp.Variable(n), cp.Variable(n)
    constraints = [
        t == X @ gamma,
        r == y - X @ beta,
        cp.SOC(bound + t, cp.vstack([2 * r, bound - t])),
    ]
    problem = cp.Problem(cp.Minimize(cp.sum(bound + t) / 2), constraints)
    try:
        problem.solve(solver=cp.CLARABEL, time_limit=deadline.seconds)
    finally:
        deadline.check()
    return with_errors(X, y, np.r_[beta.value, gamma.value], scale)


def numpy_reference(X, y, scale, deadline):
    return with_errors(X, y, reference.fit(X, y, X, scale, on_step=deadline.check), scale)


def same_estimator(scale):
    if scale == "exp":
        return {"L-BFGS-B": paper_recipe, "reference": numpy_reference}
    return {"SLSQP": paper_recipe, "Clarabel": conic, "reference": numpy_reference}


def objective(X, y, theta, scale):
    return reference.loss(X, y, X, theta, scale)


def distance_to_optimum(X, y, fit):
    """The reference's Newton step from the fit, in standard errors."""
    at = (X, y, X, fit.params, fit.scale)
    return np.abs(np.linalg.solve(reference.hessian(*at), reference.gradient(*at)) / fit.se).max()
