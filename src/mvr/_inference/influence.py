"""Each row's effect on the estimate."""

from __future__ import annotations

import numpy as np

from mvr import _core
from mvr._data.arrays import Argument, Floats
from mvr._inference.prediction import mean, std
from mvr._model.estimates import AnyEstimates
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification


def _working_scores(
    spec: Specification,
    estimates: AnyEstimates,
    x: Argument,
    y: Argument,
    z: Argument,
    params: Floats,
    weights: Floats,
) -> Floats:
    scores = _core.scores(
        _core.Plan(resolve_scale(spec.scale)[1]),
        (x.values, y.values, z.values, weights, None),
        (spec.x.added_constant, spec.z.added_constant),
        params,
    )
    return scores @ (estimates.basis / estimates.ols_loss)


def influence(
    spec: Specification,
    estimates: AnyEstimates,
    x: Argument,
    y: Argument,
    z: Argument,
    weights: Floats,
) -> Floats:
    spec.require_covariance()
    k = spec.x.size
    s = std(spec, estimates, z)
    undefined = np.isnan(s + y.values - mean(spec, estimates, x) + weights)
    # A row whose scale has vanished pins its own mean, and a small change of weight moves nothing.
    pinned = s <= (0 if spec.scale == "linear" else 1e-8 * estimates.ols_loss)
    if len(estimates.boundary):
        basis = estimates.basis[k:, k:]
        working = spec.z.combine(z, basis)
        along = np.abs(working @ estimates.unidentified[:, k:].T).sum(axis=1)
        pinned |= (along > _core.NOT_IDENTIFIED * np.abs(working).max(axis=1)) & (
            s < 1e-6 * estimates.ols_loss
        )
    weights = np.where(undefined | pinned, 0, weights)
    if estimates.first_params is None or estimates.correction is None:
        scores = _working_scores(spec, estimates, x, y, z, estimates.params, weights)
    else:
        first = std(spec, estimates, z, estimates.first_params[k:]) / estimates.ols_loss
        undefined |= ~(first > 0)
        weights, first = np.where(undefined, 0, weights), np.where(undefined, 1, first)
        scores = _working_scores(spec, estimates, x, y, z, estimates.params, weights / first)
        scores -= (
            _working_scores(spec, estimates, x, y, z, estimates.first_params, weights)
            @ estimates.correction.T
        )
    result = -(scores @ estimates.bread) @ estimates.basis.T
    result[undefined] = result[:, np.isnan(estimates.se)] = np.nan
    return result
