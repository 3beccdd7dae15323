"""Apply a fit to rows: predictions, residuals, likelihood and influence."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mvr import _core
from mvr._frames import column_labels, to_pandas
from mvr._input import Argument, Floats, check_aligned, check_finite, read_parameters, read_vector
from mvr._problems import BoundaryWarning, listing, warn
from mvr._sample import check_weights
from mvr._scales import resolve_scale

if TYPE_CHECKING:
    from mvr._result import Fit
    from mvr._terms import Terms


def _checked(fit: Fit, argument: Argument) -> Argument:
    # Whoever dropped missing rows from the fit expects NaN for them here.
    check_finite(argument, allow_nan=fit._model.drop_missing)
    return argument


def _read(fit: Fit, terms: Terms, value: object, name: str) -> Argument:
    given = column_labels(value) if fit._model.formula and terms.encoder is None else None
    if given is not None and not set(terms.names) <= set(given):
        raise ValueError(
            f"this fit came from JSON, which keeps a formula's text but not its code, so {name} "
            f"needs the encoded columns {list(terms.names)}; a pickle keeps the encodings"
        )
    return _checked(fit, terms.read(value, name))


def read_x(fit: Fit, X: object) -> Argument:
    return _read(fit, fit._model.mean, X, "X")


def read_z(fit: Fit, Z: object) -> Argument:
    return _read(fit, fit._model.spread, Z, "Z")


def read_both(fit: Fit, X: object, Z: object) -> tuple[Argument, Argument]:
    spread = fit._model.spread
    x = read_x(fit, X)
    if Z is None and spread.argument == "Z" and spread.encoder is None:
        if spread.labels is None or not set(spread.labels) <= set(column_labels(X) or ()):
            raise ValueError("this fit's scale has its own regressors; pass them as Z")
    elif Z is None and spread.dropped == fit._model.mean.dropped and spread.argument == "X":
        return x, x
    z = read_z(fit, X if Z is None else Z)
    check_aligned(x, z)
    return x, z


def read_y(fit: Fit, x: Argument, X: object, y: object) -> Argument:
    encoder = fit._model.mean.encoder
    if y is None and encoder is not None:
        return _checked(fit, encoder.outcome(X))
    outcome = _checked(fit, read_vector([y] if np.isscalar(y) else y, "y"))
    check_aligned(x, outcome)
    return outcome


def read_weights(fit: Fit, x: Argument, X: object, value: object, name: str) -> Floats:
    if value is None:
        return np.ones(len(x.values))
    if isinstance(value, str) and fit._model.formula:
        value = to_pandas(X, (value,), "X")[value]
    argument = _checked(fit, read_vector(value, name))
    check_aligned(x, argument)
    check_weights(replace(argument, values=np.nan_to_num(argument.values)))
    return argument.values.astype(np.float64)


def mean(fit: Fit, x: Argument) -> Floats:
    return fit._model.mean.combine(x, fit.beta)


def std(fit: Fit, z: Argument, gamma: Floats | None = None) -> Floats:
    gamma = fit.gamma if gamma is None else gamma
    terms, function = fit._model.spread, resolve_scale(fit.scale)[1]
    t = terms.combine(z, gamma)
    if function._bounded and np.any(t <= 0):
        # A boundary row's t is zero, give or take rounding.
        outside = t < -1e-14 * terms.combine(replace(z, values=abs(z.values)), abs(gamma))
        t = np.where(outside, np.nan, np.maximum(t, 0))
        if outside.any():
            warn(
                f"z'gamma is negative at rows {listing(np.flatnonzero(outside).tolist())} of "
                f"{z.name}, outside the scale's domain, so their standard deviation is NaN; "
                "scale='exp' extrapolates without this limit",
                RuntimeWarning,
            )
    return function._value(t)


def nonzero_std(fit: Fit, z: Argument) -> Floats:
    """For dividing by. On a boundary row s is only where the solver stopped, so it is NaN."""
    s = std(fit, z)
    vanished = s < 1e-6 * fit.ols_loss * (len(fit.boundary) > 0)
    if vanished.any():
        warn(
            f"the scale is zero at rows {listing(np.flatnonzero(vanished).tolist())}, so their "
            "standardised residuals and the likelihood are NaN; leave them out to get the rest's",
            BoundaryWarning,
        )
    return np.where(vanished, np.nan, s)


def mean_std(fit: Fit, x: Argument) -> Floats:
    """The standard error of each row's fitted mean."""
    fit._require_covariance()
    k, numbers = len(fit.beta), fit._numbers
    unit = fit.ols_loss
    working = fit._model.mean.combine(x, numbers.basis[:k, :k]) / unit
    variance = np.einsum("ij,ij->i", working @ numbers.working_cov[:k, :k], working)
    unknown = np.any(np.abs(working @ numbers.unidentified[:, :k].T) > 1e-6, axis=1)
    if unknown.any():
        warn(
            f"the mean at rows {listing(np.flatnonzero(unknown).tolist())} rests on a coefficient "
            "that has no standard error, so their interval is NaN",
            RuntimeWarning,
        )
    return np.where(unknown, np.nan, unit * np.sqrt(np.maximum(variance, 0)))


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


def _working_scores(
    fit: Fit, x: Argument, y: Argument, z: Argument, params: Floats, weights: Floats
) -> Floats:
    model = fit._model
    scores = _core.scores(
        _core.Plan(resolve_scale(fit.scale)[1]),
        (x.values, y.values, z.values, weights, None),
        (model.mean.added_constant, model.spread.added_constant),
        params,
    )
    return scores @ (fit._numbers.basis / fit.ols_loss)


def influence(fit: Fit, x: Argument, y: Argument, z: Argument, weights: Floats) -> Floats:
    fit._require_covariance()
    numbers, k, spread = fit._numbers, len(fit.beta), fit._model.spread
    s = std(fit, z)
    undefined = np.isnan(s + y.values - mean(fit, x) + weights)
    # A row whose scale has vanished pins its own mean, and a small change of weight moves nothing.
    pinned = s <= (0 if fit.scale == "linear" else 1e-8 * fit.ols_loss)
    if len(numbers.boundary):
        basis = numbers.basis[k:, k:]
        working = spread.combine(z, basis)
        along = np.abs(working @ numbers.unidentified[:, k:].T).sum(axis=1)
        pinned |= (along > 1e-7 * np.abs(working).max(axis=1)) & (s < 1e-6 * fit.ols_loss)
    weights = np.where(undefined | pinned, 0, weights)
    if numbers.first_params is None or numbers.correction is None:
        scores = _working_scores(fit, x, y, z, fit.params, weights)
    else:
        first = std(fit, z, numbers.first_params[k:]) / fit.ols_loss
        undefined |= ~(first > 0)
        weights, first = np.where(undefined, 0, weights), np.where(undefined, 1, first)
        scores = _working_scores(fit, x, y, z, fit.params, weights / first)
        scores -= (
            _working_scores(fit, x, y, z, numbers.first_params, weights) @ numbers.correction.T
        )
    result = -(scores @ numbers.bread) @ numbers.basis.T
    result[undefined] = result[:, np.isnan(fit.se)] = np.nan
    return result
