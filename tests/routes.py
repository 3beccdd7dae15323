"""Fits with chosen accelerators, and slow ways to the same numbers."""

import numpy as np
import reference
from scipy.linalg import block_diag, null_space

import mvr
from mvr import _core
from mvr._model.options import read_options

ALL = tuple(_core.ACCELERATORS)


def solve(X, y, scale, *, without=(), forced=(), weights=None, cov=_core.HC0):
    """The engine's solution. An accelerator that is forced turns on at any size."""
    options = read_options(None, scale, "auto", None, False, "raise", "raise", 1e-7, 200, 1)
    disabled, forced = (sum(map(_core.ACCELERATORS.get, names)) for names in (without, forced))
    plan = options.plan_with(covariance=cov, disabled=disabled, forced=forced)
    return _core.fit(plan, (X, y, None, weights, None), None, None, None, None)


def distance(fit, other):
    """In standard errors, over the coefficients that have one."""
    free = other.se > 1e-7 * np.abs(other.params)
    return (np.abs(fit.params - other.params)[free] / other.se[free]).max(initial=0)


def single_steps(X, y, fit, scale):
    """Newton's step without each row, which holds the boundary rows' means and scales."""
    X, inside = reference.with_constant(X), np.ones(len(y), bool)
    inside[np.asarray(fit.boundary, int)] = False
    free = block_diag(*[null_space(X[~inside].T @ X[~inside])] * 2)
    X, y = X[inside], y[inside]
    hessian = free.T @ reference.hessian(X, y, X, fit.params, scale) @ free * len(y)
    scores = reference.scores(X, y, X, fit.params, scale) @ free
    steps = np.zeros((len(inside), len(fit.params)))
    steps[inside] = np.linalg.solve(hessian, scores.T).T @ free.T
    return steps


def refitted_errors(X, y, scale, most=400):
    """HC3 from new fits without each of the rows that matter, and single steps for the others."""
    fit = solve(X, y, scale)
    changes = single_steps(X, y, fit, scale)
    shares = (changes**2 / np.maximum((changes**2).sum(axis=0), 1e-300)).max(axis=1)
    leverages = (np.linalg.qr(reference.with_constant(X))[0] ** 2).sum(axis=1)
    shares = np.maximum(shares, 0.1 * leverages)
    if len(fit.boundary) < most:
        shares[np.asarray(fit.boundary, int)] = 1
    for row in np.argsort(-shares)[: min(most, np.sum(shares > 5e-4))]:
        weights = 1.0 * (np.arange(len(y)) != row)
        refit = solve(X, y, scale, weights=weights, cov=_core.NO_COVARIANCE)
        changes[row] = refit.params - fit.params if refit.has_estimate else np.nan
    return np.linalg.norm(changes, axis=0)


def refitted_jackknife(fit, X, y, groups):
    """The jackknife's errors from a new fit without every cluster. The floor is the reference's."""
    changes = []
    for label in np.unique(groups):
        counts = 1.0 * (groups != label)
        refit = mvr.fit(X, y, fit.scale, counts=counts, cov=None, collinear="drop")
        found = dict(zip(refit.names, refit.params, strict=True))
        changes.append([found.get(name, np.nan) for name in fit.names] - fit.params)
    changes = np.array(changes)
    design = X if fit.names[0] != "const" else reference.with_constant(X)
    scale = "square" if fit.scale == mvr.Power(2) else fit.scale
    pooled = reference.degrees_of_freedom(design, y, design, fit.params, scale, groups)[1]
    return np.sqrt(
        np.diag(reference.with_floor(changes.T @ changes, fit.df, pooled, len(fit.beta)))
    )
