"""The estimator in plain NumPy, written from its formulas. It shares no code with the engine.

X and Z are taken as given: add the constant yourself.
"""

from typing import NamedTuple

import numpy as np

SCALES = {
    "linear": lambda t: (t, np.ones_like(t), np.zeros_like(t)),
    "exp": lambda t: (np.exp(t), np.exp(t), np.exp(t)),
}
BOUNDED = {"linear"}


class Rows(NamedTuple):
    t: np.ndarray
    s: np.ndarray
    s1: np.ndarray
    s2: np.ndarray
    e: np.ndarray


def with_constant(X):
    return np.column_stack([np.ones(len(X)), X])


def rows(X, y, Z, theta, scale):
    k = X.shape[1]
    t = Z @ theta[k:]
    s, s1, s2 = SCALES[scale](t)
    return Rows(t, s, s1, s2, (y - X @ theta[:k]) / s)


def loss(X, y, Z, theta, scale):
    r = rows(X, y, Z, theta, scale)
    return np.mean((r.e**2 + 1) * r.s) / 2


def scores(X, y, Z, theta, scale):
    r = rows(X, y, Z, theta, scale)
    return np.hstack([-X * r.e[:, None], -Z * (r.s1 * (r.e**2 - 1) / 2)[:, None]])


def gradient(X, y, Z, theta, scale):
    return scores(X, y, Z, theta, scale).mean(axis=0)


def blocks(X, Z, xx, xz, zz):
    cross = (X.T * xz) @ Z
    return np.block([[(X.T * xx) @ X, cross], [cross.T, (Z.T * zz) @ Z]]) / len(X)


def hessian(X, y, Z, theta, scale):
    r = rows(X, y, Z, theta, scale)
    zz = (r.s1 * r.e) ** 2 / r.s - r.s2 * (r.e**2 - 1) / 2
    return blocks(X, Z, 1 / r.s, r.s1 * r.e / r.s, zz)


def meat(X, y, Z, theta, scale):
    m = scores(X, y, Z, theta, scale)
    return m.T @ m / len(y)


def covariance(X, y, Z, theta, scale):
    bread = np.linalg.inv(hessian(X, y, Z, theta, scale))
    return bread @ meat(X, y, Z, theta, scale) @ bread / len(y)


def boundary_covariance(X, y, Z, theta, boundary):
    """For the linear scale: invert the other rows' Hessian where the boundary rows allow."""
    e = rows(X, y, Z, theta, "linear").e
    rest = np.setdiff1d(np.arange(len(y)), boundary)
    # On a boundary row r/s is rounding over rounding. The first-order condition gives it exactly.
    e[boundary] = np.linalg.lstsq(X[boundary].T, -X[rest].T @ e[rest], rcond=None)[0]
    free = np.linalg.svd(np.hstack([X, Z * e[:, None]])[boundary])[2][len(boundary) :].T
    G = hessian(X[rest], y[rest], Z[rest], theta, "linear") * len(rest)
    bread = free @ np.linalg.solve(free.T @ G @ free, free.T)
    m = np.hstack([-X * e[:, None], -Z * (e[:, None] ** 2 - 1) / 2])
    return bread @ m.T @ m @ bread


def _newton(X, y, Z, theta, scale, mu, on_step):
    k = X.shape[1]

    def merit(theta):
        t = Z @ theta[k:]
        if scale in BOUNDED and t.min() <= 0:
            return np.inf
        with np.errstate(all="ignore"):
            return loss(X, y, Z, theta, scale) - (mu * np.log(t).mean() if mu else 0)

    for _ in range(500):
        on_step()
        g, H = gradient(X, y, Z, theta, scale), hessian(X, y, Z, theta, scale)
        if mu:
            t = Z @ theta[k:]
            g[k:] -= mu * (Z.T / t).mean(axis=1)
            H[k:, k:] += mu * (Z.T / t**2) @ Z / len(y)
        size = np.sqrt(np.abs(np.diag(H)))
        values, vectors = np.linalg.eigh(H / np.outer(size, size))
        step = -vectors @ (vectors.T @ (g / size) / np.maximum(np.abs(values), 1e-15)) / size
        current, length = merit(theta), 1.0
        slack = 1e-14 * abs(current)
        while not merit(theta + length * step) <= current + 1e-4 * length * (g @ step) + slack:
            length /= 2
        theta = theta + length * step
        if -(g @ step) < 1e-18 * abs(current):
            return theta
    raise RuntimeError("the reference did not converge")


def fit(X, y, Z, scale, on_step=lambda: None):
    """Newton from OLS, down a barrier path for a bounded scale. Z's first column is constant."""
    beta = np.linalg.lstsq(X, y, rcond=None)[0]
    sigma = np.sqrt(np.mean((y - X @ beta) ** 2))
    theta = np.r_[beta, np.log(sigma) if scale == "exp" else sigma, np.zeros(Z.shape[1] - 1)]
    for mu in sigma * np.logspace(-2, -10, 5) if scale in BOUNDED else [0]:
        theta = _newton(X, y, Z, theta, scale, mu, on_step)
    return theta
