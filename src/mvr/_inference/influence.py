"""Each row's effect on the estimate."""

from __future__ import annotations

import numpy as np

from mvr import _core
from mvr._backends.problem import Problem
from mvr._common.errors import warn_at
from mvr._data.arrays import Argument, Floats, Mask, rows_with_nan
from mvr._data.sample import Sample
from mvr._inference.prediction import raw_std, residuals
from mvr._inference.refit import refit
from mvr._inference.rows import Rows
from mvr._model.estimates import AnyEstimates, undecided
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification

# Shares of the OLS loss below which a scale is a boundary row's, and below which it is nothing.
_NEAR_ZERO, _ZERO = 1e-6, 1e-8


def _working_columns(
    spec: Specification, estimates: AnyEstimates, rows: Rows, chosen: Mask
) -> tuple[Floats, Floats]:
    k, basis = spec.x.size, estimates.basis / estimates.ols_loss
    x, z = rows.x.take(chosen), rows.z.take(chosen)
    return spec.x.combine(x, basis[:k, :k]), spec.z.combine(z, basis[k:, k:])


def _added_variance(
    spec: Specification, estimates: AnyEstimates, rows: Rows, weights: Floats
) -> Floats | None:
    """What a shrunk fit adds to each squared residual."""
    if estimates.shrinkage is None:
        return None
    k, root = spec.x.size, estimates.shrinkage
    x, z = _working_columns(spec, estimates, rows, np.ones(len(weights), dtype=bool))
    forms = [np.sum(a**2, axis=1) for a in (x @ root[:k, :k].T, z @ root[k:, k:].T)]
    return np.asarray(np.maximum(*forms) * weights * estimates.ols_loss**2)


def _boundary_scores(estimates: AnyEstimates, x: Floats, z: Floats) -> Floats:
    """On the linear scale's boundary, e = r/s is rounding over rounding.

    But the bread there is zero along (x, e z), and that gives e.
    """
    k = x.shape[1]
    along_x, along_z = x @ estimates.bread[:k], z @ estimates.bread[k:]
    size = np.sum(along_z**2, axis=1, keepdims=True)
    e = -np.sum(along_x * along_z, axis=1, keepdims=True) / np.where(size > 0, size, 1)
    return np.hstack([-e * x, (1 - e**2) / 2 * z])


def _absorbed_influence(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    """A row moves its levels' effects too, so its influence depends on all the fit's rows."""
    problem, own = refit(spec, estimates, rows, clustered=False, keeps_added=True)
    scores = problem.scores(np.array(own.params), own.added) / problem.rows.copies[:, None]
    result = np.full((len(rows.x.values), len(own.params)), np.nan)
    result[problem.positions] = -scores @ (own.basis / own.ols_loss) @ own.bread @ own.basis.T
    result[rows.weights("weights") == 0] = 0
    result[:, undecided(estimates)] = np.nan
    return result


def influence(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    spec.require_covariance()
    if spec.absorbed.factors:
        return _absorbed_influence(spec, estimates, rows)
    if spec.weighted and rows.column("weights") is None:
        raise ValueError("this fit has weights, on which influence depends; pass weights")
    if spec.assumed_bread:
        raise ValueError(
            "this fit was saved by mvr 0.1.0, which under assume kept only the simplified Hessian, "
            "and influence needs the true one; fit it again"
        )
    k, weights = spec.x.size, rows.weights("weights")
    s = raw_std(spec, rows.z, estimates.params) / estimates.ols_loss
    outside = np.isnan(s) & ~rows_with_nan(rows.z.values)
    warn_at(outside, "z'gamma is negative at {rows}, so {it gives|they give} NaN", RuntimeWarning)
    added = _added_variance(spec, estimates, rows, weights)

    def working_scores(params: Floats, weights: Floats) -> Floats:
        sample = Sample(rows.x, rows.y, rows.z, Argument("weights", weights))
        scores = Problem(sample, spec.refit_options()).scores(params, added)
        return scores @ (estimates.basis / estimates.ols_loss)

    raw = residuals(spec, estimates, rows) / estimates.ols_loss
    undefined = np.isnan(s + raw + weights)
    is_linear = resolve_scale(spec.scale)[1]._kind == _core.LINEAR
    # A row whose scale has vanished pins its own mean, and a small change of weight moves nothing.
    vanished = s <= (0 if is_linear else _ZERO)
    at_edge = np.zeros(len(s), dtype=bool)
    if len(estimates.boundary):
        near = (s < _NEAR_ZERO) & ~undefined
        z = _working_columns(spec, estimates, rows, near)[1]
        along = np.abs(z @ estimates.unidentified[:, k:].T).sum(axis=1)
        owner = along > _core.NOT_IDENTIFIED * np.abs(z).max(axis=1, initial=0)
        at_edge[near] = is_linear & ~owner & (np.abs(raw[near]) < 1e3 * _NEAR_ZERO)
        vanished[near] |= owner
    ordinary = np.where(undefined | vanished | at_edge, 0, weights)
    if estimates.first_params is None or estimates.correction is None:
        scores = working_scores(estimates.params, ordinary)
        first = np.ones(len(s))
    else:
        first = raw_std(spec, rows.z, estimates.first_params) / estimates.ols_loss
        undefined |= ~(first > 0)
        ordinary, first = np.where(undefined, 0, ordinary), np.where(undefined, 1, first)
        scores = working_scores(estimates.params, ordinary / first)
        earlier = np.where(undefined, 0, np.where(at_edge, weights, ordinary))
        scores -= working_scores(estimates.first_params, earlier) @ estimates.correction.T
    if at_edge.any():
        edge = _boundary_scores(estimates, *_working_columns(spec, estimates, rows, at_edge))
        scores[at_edge] += edge * (weights / first)[at_edge, None]
    result = -(scores @ estimates.bread) @ estimates.basis.T
    unknown = undecided(estimates)
    unknown[list(spec.aliased)] = True
    result[undefined] = result[:, unknown] = np.nan
    result[weights == 0] = np.where(unknown, np.nan, 0)
    return result
