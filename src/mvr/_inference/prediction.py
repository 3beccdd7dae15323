"""Means, standard deviations and intervals for rows."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from mvr import _core
from mvr._data.arrays import Argument, Floats, read_parameters
from mvr._data.errors import BoundaryWarning, listing, warn
from mvr._inference.rows import Rows
from mvr._inference.within import is_connected
from mvr._model.estimates import AnyEstimates
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification


def _sum_over_factors(spec: Specification, rows: Rows, part: str) -> Floats:
    positions, present = rows.levels
    pairs = zip(spec.factors, positions, strict=True)
    return np.where(present, sum(getattr(factor, part)[at] for factor, at in pairs), np.nan)


def _absorbed_effects(spec: Specification, rows: Rows) -> Floats:
    effects, present = _sum_over_factors(spec, rows, "estimates"), rows.levels[1]
    causes = {"has a level whose rows were all dropped as alone in it": np.isnan(effects) & present}
    if spec.factors[0].null is not None:
        apart = ~is_connected(_sum_over_factors(spec, rows, "null")) & ~np.isnan(effects)
        causes["joins levels that no rows of the fit connect"] = apart
    for cause, unknown in causes.items():
        if unknown.any():
            effects[unknown] = np.nan
            which = listing(np.flatnonzero(unknown).tolist())
            warn(f"each of rows {which} {cause}, so it gives NaN", RuntimeWarning)
    return effects


def mean(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    linear = spec.x.combine(rows.x, estimates.params[: spec.x.size])
    return linear + _absorbed_effects(spec, rows) if rows.absorb else linear


def std(
    spec: Specification, estimates: AnyEstimates, z: Argument, gamma: Floats | None = None
) -> Floats:
    gamma = estimates.params[spec.x.size :] if gamma is None else gamma
    function = resolve_scale(spec.scale)[1]
    t = spec.z.combine(z, gamma)
    if function._bounded and np.any(t <= 0):
        # A boundary row's t is zero, give or take rounding.
        outside = t < -1e-14 * spec.z.combine(replace(z, values=abs(z.values)), abs(gamma))
        t = np.where(outside, np.nan, np.maximum(t, 0))
        if outside.any():
            warn(
                f"z'gamma is negative at rows {listing(np.flatnonzero(outside).tolist())} of "
                f"{z.name}, outside the scale's domain, so their standard deviation is NaN; "
                "scale='exp' extrapolates without this limit",
                RuntimeWarning,
            )
    return function._value(t)


def nonzero_std(spec: Specification, estimates: AnyEstimates, z: Argument) -> Floats:
    """For dividing by. On a boundary row s is only where the solver stopped, so it is NaN."""
    s = std(spec, estimates, z)
    vanished = s < 1e-6 * estimates.ols_loss * (len(estimates.boundary) > 0)
    if vanished.any():
        warn(
            f"the scale is zero at rows {listing(np.flatnonzero(vanished).tolist())}, so their "
            "standardised residuals and the likelihood are NaN; leave them out to get the rest's",
            BoundaryWarning,
        )
    return np.where(vanished, np.nan, s)


def residuals(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    fitted = mean(spec, estimates, rows)
    return np.asarray(rows.y.values - fitted)


def loglik(spec: Specification, estimates: AnyEstimates, rows: Rows) -> float:
    copies = rows.weights("counts")
    raw, s = residuals(spec, estimates, rows), nonzero_std(spec, estimates, rows.z)
    used = (copies > 0) & (rows.outside | ~np.isnan(raw + rows.z.values.sum(axis=1)))
    density = -np.log(s[used] * np.sqrt(2 * np.pi)) - (raw[used] / s[used]) ** 2 / 2
    return float(copies[used] @ density)


def mean_std(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    """The standard error of each row's fitted mean."""
    spec.require_covariance()
    k, x = spec.x.size, rows.x
    if spec.absorbed:
        x = replace(x, values=x.values - spec.absorbed.centre[spec.x.kept])
    unit = estimates.ols_loss
    working = spec.x.combine(x, estimates.basis[:k, :k]) / unit
    variance = np.einsum("ij,ij->i", working @ estimates.working_cov[:k, :k], working)
    if spec.absorbed:
        inflation = spec.absorbed.scale_factor(estimates.nobs) ** 2
        variance += inflation * _sum_over_factors(spec, rows, "variances")
    unknown = np.any(
        np.abs(working @ estimates.unidentified[:, :k].T) > _core.NOT_IDENTIFIED, axis=1
    )
    if unknown.any():
        warn(
            f"the mean at rows {listing(np.flatnonzero(unknown).tolist())} rests on a coefficient "
            "that has no standard error, so their interval is NaN",
            RuntimeWarning,
        )
    return np.where(unknown, np.nan, unit * np.sqrt(np.maximum(variance, 0)))


def observation_std(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    """Of a new observation about the fitted mean."""
    factor = spec.absorbed.scale_factor(estimates.nobs) if spec.absorbed else 1
    return np.hypot(factor * std(spec, estimates, rows.z), mean_std(spec, estimates, rows))


def conformal_limits(residuals: object, alpha: float) -> tuple[float, float]:
    """Order statistics beyond each of which a new residual falls at most alpha/2 of the time."""
    ordered = np.sort(read_parameters(residuals, "residuals"))
    rank = int((len(ordered) + 1) * alpha / 2 + 1e-9)
    if rank < 1:
        raise ValueError(
            f"residuals has {len(ordered)} values and alpha={alpha:g} needs at least "
            f"{int(np.ceil(2 / alpha - 1 - 1e-9))}; hold out more rows"
        )
    return ordered[rank - 1], ordered[-rank]


def _as_series(method: Callable[[Any], Floats], name: str, part: Any) -> Any:
    return sys.modules["pandas"].Series(method(part), index=part.index, name=name)


def predict_lazily(method: Callable[[Any], Floats], rows: Any, name: str) -> Floats:
    """A Dask array for a Dask array, and a Dask series for a frame."""
    if hasattr(rows, "divisions"):
        apply = partial(_as_series, method, name)
        return cast(Floats, rows.map_partitions(apply, meta=apply(rows._meta)))
    columns = rows.rechunk({1: -1}) if rows.ndim == 2 else rows[:, None]
    method(np.empty((0, columns.shape[1])))  # a wrong width is refused now, not on computing
    return cast(Floats, columns.map_blocks(method, drop_axis=1, meta=np.empty(0)))
