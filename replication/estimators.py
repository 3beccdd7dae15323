"""The five estimators of the Monte Carlo study, each on a stack of samples."""

import numpy as np
from scipy.optimize import nnls

import mvr

DELTA = 0.1


def draw(rng, samples, n, alpha):
    """X with its constant first, and Y. The last coefficient, the one studied, is 1."""
    X = np.ones((samples, n, 5))
    X[..., 1:] = rng.lognormal(size=(samples, n, 4))
    w = X.sum(axis=-1)
    u = w**alpha * rng.standard_normal((samples, n))
    # The paper's text has unit expected variance; its tables have unit sample variance.
    return X, w + u / u.std(axis=1, ddof=1, keepdims=True)


def orthonormal(X):
    """Columns that span the same, and the matrices that make them from X."""
    to_basis = np.linalg.inv(np.linalg.cholesky(X.transpose(0, 2, 1) @ X)).transpose(0, 2, 1)
    return X @ to_basis, to_basis


def project(U, V):
    return (U @ (V[:, None, :] @ U).transpose(0, 2, 1))[..., 0]


def project_above(U, V, floor):
    """Least squares, subject to every fitted value being at least `floor`.

    The shortest correction that lifts them is a least-distance program, whose dual is a
    nonnegative least squares (Lawson and Hanson, 1974).
    """
    fitted = project(U, V)
    target = np.eye(U.shape[-1] + 1)[-1]
    for i in np.flatnonzero(fitted.min(axis=1) < floor):
        system = np.vstack([U[i].T, floor - fitted[i]])
        residual = system @ nnls(system, target)[0] - target
        fitted[i] -= U[i] @ residual[:-1] / residual[-1]
    return fitted


def weighted_least_squares(X, Y, variances):
    # With a constant scale, MVR is least squares.
    fits = mvr.fit_many(X, Y, Z=np.ones(Y.shape[1]), cov="HC0", weights=1 / variances, threads=1)
    return {"estimate": fits.beta[:, -1], "HC0": fits.se[:, 4]}


def mean_variance(X, Y, scale, hc3):
    fits = mvr.fit_many(X, Y, scale, cov="HC0", threads=1)
    found = {"estimate": fits.beta[:, -1], "HC0": fits.se[:, 4]}
    found["failed"] = ~fits.converged | ~np.isfinite(found["HC0"])
    if hc3:
        found["HC3"] = mvr.fit_many(X, Y, scale, cov="HC3", threads=1).se[:, 4]
    return found


def estimate(X, Y, hc3):
    """For each estimator, the last coefficient and its standard errors in every sample."""
    U, to_basis = orthonormal(X)
    residuals = Y - project(U, Y)
    loadings = (U @ to_basis[:, -1, :, None])[..., 0]
    ols = {"estimate": np.sum(loadings * Y, axis=1)}
    ols["HC0"] = np.linalg.norm(loadings * residuals, axis=1)
    if hc3:
        leverage = np.einsum("ijk,ijk->ij", U, U)
        ols["HC3"] = np.linalg.norm(loadings * residuals / (1 - leverage), axis=1)

    v = np.maximum(DELTA**2, residuals**2)
    logs = np.log(X)
    logs[..., 0] = 1
    return {
        "ols": ols,
        # The paper's text regresses log v for the linear WLS too; its tables regress v.
        "linear wls": weighted_least_squares(X, Y, project_above(U, v, DELTA)),
        "exp wls": weighted_least_squares(X, Y, np.exp(project(orthonormal(logs)[0], np.log(v)))),
        "linear": mean_variance(X, Y, "linear", hc3),
        "exp": mean_variance(X, Y, "exp", hc3),
    }
