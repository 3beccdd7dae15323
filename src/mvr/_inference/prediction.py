"""Means, standard deviations and intervals for rows."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from mvr import _core
from mvr._data.arrays import (
    Argument,
    Floats,
    Mask,
    pieces,
    read,
    read_parameters,
    rows_with_nan,
)
from mvr._data.errors import BoundaryWarning, ModelWarning, brief, warn, warn_at
from mvr._inference.distributions import critical_value, joint_degrees, own_degrees, quantile
from mvr._inference.rows import Rows
from mvr._model.estimates import AnyEstimates
from mvr._model.scales import resolve_scale
from mvr._model.specification import Specification

_NO_WIDTH = "{its interval has|their intervals have} no width, as for a category of one row"
_NO_RATIO = "{its|their} standardised {residual|residuals} and the likelihood are NaN"
_NO_INTERVAL = "{its interval is|their intervals are} NaN"
_NOTABLE_FACTOR = 1.05
_LEAST_DF, _NORMAL_DF = 3, 1e12  # the first is the least with a finite variance


def mean(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    linear = spec.x.combine(rows.x, estimates.params[: spec.x.size])
    linear += rows.levels.effects
    return linear


def scale_of(spec: Specification, t: Floats, sizes: Callable[[], Floats]) -> Floats:
    """s(t), or NaN outside the scale's domain. `sizes` gives the sum of each t's terms' sizes."""
    function = resolve_scale(spec.scale)[1]
    if function._bounded and np.any(t <= 0):
        # A boundary row's t is zero, give or take rounding.
        t = np.where(t < -_core.ZERO_T * sizes(), np.nan, np.maximum(t, 0))
    with np.errstate(over="ignore"):
        return function._value(t.ravel()).reshape(t.shape)


def raw_std(spec: Specification, z: Argument, gamma: Floats) -> Floats:
    def sizes() -> Floats:
        return spec.z.combine(replace(z, values=abs(z.values)), abs(gamma))

    return scale_of(spec, spec.z.combine(z, gamma), sizes)


def usual_range(estimates: AnyEstimates) -> tuple[float, float]:
    """Of the fit's scales. Format 1 has none, so there only the gross cases can be told."""
    seen = estimates.scale_range
    return (0, _core.FAR_OUTSIDE**2 * estimates.ols_loss) if seen is None else (seen[0], seen[1])


def checked_std(
    spec: Specification, s: Floats, outside: Mask, limits: Any, name: str, vanishing: str = ""
) -> Floats:
    """Held to the fit's range if it is shrunk, and otherwise with a word where it is unsafe.

    `outside` marks the rows outside the scale's domain. `limits` is the fit's least and greatest
    scale, and the one below which a scale has vanished. `vanishing` says what follows from that, if
    not a standard deviation of zero. In a batch, each has a leading axis.
    """
    least, greatest, zero = limits
    ceiling = greatest if resolve_scale(spec.scale)[1]._explodes else np.inf
    if spec.shrink:
        return np.asarray(np.clip(np.where(outside, least, s), least, ceiling))
    advice = "; with shrink=True, no prediction falls below the least of the fit's scales"
    warn_at(
        outside,
        f"z'gamma is negative at {{rows}} of {name}, outside the scale's domain, so the "
        f"standard deviation is NaN{advice}",
        RuntimeWarning,
    )
    consequence = vanishing or _NO_WIDTH
    warn_at(s < zero, f"the scale is zero at {{rows}}, so {consequence}{advice}", BoundaryWarning)
    seen = f", {least:.3g} to {greatest:.3g}" if s.ndim == 1 else ""
    low, high = (s >= zero) & (s < least / _core.FAR_OUTSIDE), s > greatest * _core.FAR_OUTSIDE
    if high.any():
        advice = "; with shrink=True, it is held within that range" * bool(np.any(s > ceiling))
    warn_at(
        low | high,
        f"the scale at {{rows}} of {name} is far outside that of the fit's rows{seen}{advice}",
        RuntimeWarning,
    )
    return np.where(s < zero, np.nan, s) if vanishing else s


def std(spec: Specification, estimates: AnyEstimates, z: Argument, vanishing: str = "") -> Floats:
    gamma, zero = estimates.params[spec.x.size :], _core.VANISHED * estimates.ols_loss
    s, (least, greatest) = raw_std(spec, z, gamma), usual_range(estimates)
    if len(s) and max(least, zero) <= s.min() and s.max() <= greatest:
        return s
    outside = np.isnan(s) & ~np.isnan(spec.z.combine(z, gamma))
    limits = least, greatest, zero * (len(estimates.boundary) > 0)
    return checked_std(spec, s, outside, limits, z.name, vanishing)


def nonzero_std(spec: Specification, estimates: AnyEstimates, z: Argument) -> Floats:
    """For dividing by. On a boundary row s is only where the solver stopped, so it is NaN."""
    return std(spec, estimates, z, _NO_RATIO)


def residuals(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    fitted = mean(spec, estimates, rows)
    return np.asarray(rows.y.values - fitted)


def loglik(spec: Specification, estimates: AnyEstimates, rows: Rows) -> float:
    copies = rows.weights("counts")
    raw, s = residuals(spec, estimates, rows), nonzero_std(spec, estimates, rows.z)
    used = (copies > 0) & (rows.outside | ~(np.isnan(raw) | rows_with_nan(rows.z.values)))
    density = -np.log(s[used] * np.sqrt(2 * np.pi)) - (raw[used] / s[used]) ** 2 / 2
    return float(copies[used] @ density)


def _effects_variance(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Any:
    """In units of the squared OLS loss."""
    return spec.within_factor(estimates.nobs) ** 2 * rows.levels.total("variances")


def _index_variance(
    spec: Specification, estimates: AnyEstimates, rows: Rows, of_scale: bool
) -> Floats:
    """Of each row's z'gamma, or of its x'beta over the OLS loss. NaN, with a word, if unknown."""
    side, given = (spec.z, rows.z) if of_scale else (spec.x, rows.x)
    own = slice(spec.x.size, None) if of_scale else slice(spec.x.size)
    basis, centre = estimates.basis[own, own], spec.absorbed.centre
    unit = np.abs(basis).max() if of_scale else estimates.ols_loss
    variance, unknown = np.empty(len(given.values)), np.empty(len(given.values), dtype=bool)
    for piece in pieces(given.values):
        working = side.combine(given.take(piece), basis)
        if spec.absorbed.factors and not of_scale:  # they fix the mean at the levels' means of x
            means = rows.levels.total("means", piece) if centre is None else centre
            working -= means[..., side.kept] @ basis
        working /= unit
        variance[piece] = np.einsum("ij,ij->i", working @ estimates.working_cov[own, own], working)
        along = working @ estimates.unidentified[:, own].T
        unknown[piece] = np.any(np.abs(along) > _core.NOT_IDENTIFIED, axis=1)
    warn_at(
        unknown,
        f"the {'scale' if of_scale else 'mean'} at {{rows}} rests on a coefficient that has no "
        "standard error, so {its|their} interval is NaN",
        RuntimeWarning,
    )
    return np.where(unknown, np.nan, np.maximum(variance, 0))


def mean_std(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    """The standard error of each row's fitted mean."""
    if spec.absorbed.centre is not None:
        warn(
            "this fit was saved by mvr 0.2.0, without its levels' means of X, so its intervals are "
            "too wide or too narrow where those differ from the overall mean; fit it again",
            ModelWarning,
        )
    variance = _index_variance(spec, estimates, rows, False)
    return np.asarray(
        estimates.ols_loss * np.sqrt(variance + _effects_variance(spec, estimates, rows))
    )


def _critical_values(
    spec: Specification, estimates: AnyEstimates, rows: Rows, of_scale: bool, alpha: float
) -> Any:
    """For each row's mean or scale, which involves the coefficients of its nonzero columns."""
    if own_degrees(spec, estimates) is None:
        return critical_value(alpha, spec.cov.df)
    side, given = (spec.z, rows.z) if of_scale else (spec.x, rows.x)
    columns = np.eye(side.size, len(estimates.params), of_scale * spec.x.size)
    degrees = np.empty(len(given.values))
    for piece in pieces(given.values):
        involved = side.combine(given.take(piece), columns) != 0
        if spec.absorbed.factors and not of_scale:  # through the levels' means
            involved |= columns.any(axis=0)
        degrees[piece] = joint_degrees(spec, estimates, involved)
    distinct, positions = np.unique(degrees, return_inverse=True)
    return critical_value(alpha, distinct)[positions]


def mean_interval(spec: Specification, estimates: AnyEstimates, rows: Rows, alpha: float) -> Floats:
    margin = _critical_values(spec, estimates, rows, False, alpha) * mean_std(spec, estimates, rows)
    return mean(spec, estimates, rows)[:, None] + np.outer(margin, (-1, 1))


def std_interval(spec: Specification, estimates: AnyEstimates, rows: Rows, alpha: float) -> Floats:
    """Symmetric in log s, which covers better than in s, and is always positive."""
    if (factor := spec.within_factor(estimates.nobs)) > _NOTABLE_FACTOR:
        warn(
            "this interval is for the scale of the residuals within the absorbed levels, which is "
            f"about {1 - 1 / factor:.0%} below that of the errors; shrink=True fits the latter",
            ModelWarning,
        )
    k, function = spec.x.size, resolve_scale(spec.scale)[1]
    s, t = std(spec, estimates, rows.z, _NO_INTERVAL), spec.z.combine(rows.z, estimates.params[k:])
    margin = np.abs(estimates.basis[k:]).max() * np.sqrt(
        _index_variance(spec, estimates, rows, True)
    )
    margin *= _critical_values(spec, estimates, rows, True, alpha)
    outside = function._bounded & (t <= 0)
    warn_at(
        outside & spec.shrink,
        f"z'gamma is negative at {{rows}}, outside the scale's domain, so {_NO_INTERVAL}",
        RuntimeWarning,
    )
    with np.errstate(all="ignore"):
        margin *= function._log_slope(np.where(outside, np.nan, t))
        return np.asarray(s[:, None] * np.exp(np.outer(margin, (-1, 1))))


def observation_std(spec: Specification, estimates: AnyEstimates, rows: Rows) -> Floats:
    """Of a new observation about the fitted mean. Without a covariance, beta is taken as known."""
    errors = spec.within_factor(estimates.nobs) * std(spec, estimates, rows.z)
    if spec.cov.name is not None:
        return np.hypot(errors, mean_std(spec, estimates, rows))
    effects: Floats = estimates.ols_loss * np.sqrt(_effects_variance(spec, estimates, rows))
    return np.hypot(errors, effects)


def scale_degrees(spec: Specification, estimates: AnyEstimates, leverage: Floats) -> Floats:
    """Of Student's t, which allows for the error in a scale that few rows determine."""
    df = np.maximum(estimates.residual_share / (leverage + 1e-300), _LEAST_DF)
    return np.asarray(np.minimum(df, spec.cov.df or _NORMAL_DF))


def observation_quantiles(
    spec: Specification, estimates: AnyEstimates, rows: Rows, shares: Floats | float
) -> Floats:
    """Of a new observation less the fitted mean, with a last axis for the rows."""
    df: Any = spec.cov.df
    if estimates.scale_root is not None:
        z, root = rows.z, estimates.scale_root
        leverage = np.empty(len(z.values))
        for piece in pieces(z.values):
            leverage[piece] = np.sum(spec.z.combine(z.take(piece), root) ** 2, axis=1)
        df = scale_degrees(spec, estimates, leverage)
    return quantile(np.asarray(shares)[..., None], df) * observation_std(spec, estimates, rows)


def _check_standardised(spec: Specification, estimates: AnyEstimates, residuals: Floats) -> None:
    """Standardised residuals have a root mean square near 1, and raw ones near the OLS loss."""
    factor = spec.within_factor(estimates.nobs)
    sizes = np.abs(residuals) / factor
    typical, size = float(np.median(sizes)), float(np.linalg.norm(sizes) / np.sqrt(len(sizes)))
    # A few scales that have collapsed inflate the mean square, and leave the median alone.
    too_large = typical > 4 or (typical > 1.25 and estimates.ols_loss > 2)
    if too_large or size < 0.1 or (size < 0.5 and estimates.ols_loss < 0.55):
        warn(
            f"residuals has a root mean square of {size * factor:.3g}, where standardised ones "
            f"have about 1, so the limits are too {'wide' if too_large else 'narrow'}; pass "
            "Fit.residuals(..., standardized=True)",
            ModelWarning,
        )
    # The effects shrink a fit's own residuals below 1, and swell held-out ones above it.
    elif len(sizes) == estimates.nobs < 10 * spec.absorbed.rank and size < 1:
        warn(
            "residuals seem to be the fit's own, which the absorbed effects have made too small, "
            "so the limits are too narrow; pass those of held-out rows, or leave residuals out",
            ModelWarning,
        )


def _held_out(
    spec: Specification, estimates: AnyEstimates, residuals: object, tail: float, asked: str
) -> Floats:
    """In order. A new one falls below the i-th of n with probability i / (n + 1)."""
    ordered = np.sort(read_parameters(residuals, "residuals"))
    if (len(ordered) + 1) * tail < 1 - 1e-9:
        raise ValueError(
            f"residuals has {len(ordered)} value{'s' * (len(ordered) != 1)} and {asked} needs "
            f"at least {int(np.ceil(1 / tail - 1 - 1e-9))}; hold out more rows"
        )
    _check_standardised(spec, estimates, ordered)
    return ordered


def quantiles(
    spec: Specification, estimates: AnyEstimates, rows: Rows, q: object, residuals: object
) -> Floats:
    shares = read(q, "q").values.astype(np.float64)
    if shares.ndim > 1 or not shares.size or not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"q must be a number between 0 and 1, or a list of them, not {brief(q)}")
    if residuals is None:
        offsets = observation_quantiles(spec, estimates, rows, shares)
    else:
        tail = np.minimum(shares, 1 - shares).min()
        sample = _held_out(spec, estimates, residuals, tail, f"a tail of {tail:g}")
        points = np.quantile(sample, shares, method="weibull")
        offsets = np.multiply.outer(points, std(spec, estimates, rows.z))
    return np.asarray((mean(spec, estimates, rows) + offsets).T)


def conformal_limits(
    spec: Specification, estimates: AnyEstimates, residuals: object, alpha: float
) -> tuple[float, float]:
    """Order statistics beyond each of which a new residual falls at most alpha/2 of the time."""
    ordered = _held_out(spec, estimates, residuals, alpha / 2, f"alpha={alpha:g}")
    rank = max(int((len(ordered) + 1) * alpha / 2 + 1e-9), 1)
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
