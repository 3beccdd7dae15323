"""Intervals and quantiles for rows, alike for one fit and for a batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from mvr import _core
from mvr._common.errors import brief, plural
from mvr._common.scalars import read_choice, read_fraction
from mvr._data.arrays import Floats, read, read_parameters
from mvr._inference.distributions import critical_value
from mvr._inference.prediction import Predicted, Predictor
from mvr._inference.rows import Rows

_KINDS = {"observation": 0, "mean": _core.OF_MEAN, "std": _core.OF_STD}
_SIDES = np.array([-1.0, 1.0])
_BELOW_ONE = 1 - 2.0**-53
_ROWS_EACH = 50  # for each parameter, from which a fit's own residuals are as good as others


def tails(alpha: float) -> Floats:
    tail = read_fraction(alpha, "alpha") / 2
    return np.array([tail, min(1 - tail, _BELOW_ONE)])


def _typical(values: Any) -> float:
    """Over the fits of a batch."""
    return float(np.median(values)) if np.size(values) else 1.0


def _check_standardised(residuals: Floats, ols_loss: float) -> None:
    """Standardised residuals have a root mean square near 1, and raw ones near the OLS loss."""
    sizes = np.abs(residuals)
    typical, size = float(np.median(sizes)), float(np.linalg.norm(sizes) / np.sqrt(len(sizes)))
    # A few small scales inflate the mean square, and leave the median alone.
    too_large = typical > max(1.5, np.sqrt(0.5 * ols_loss)) and ols_loss > 2
    if too_large or (size < min(0.55, np.sqrt(ols_loss), 2 * ols_loss)):
        raise ValueError(
            f"residuals has a root mean square of {size:.3g}, where standardised ones have about "
            "1; pass Fit.residuals(..., standardized=True), or leave residuals out"
        )


def _are_its_own(predictor: Predictor, residuals: Floats) -> bool:
    """Whether they are a small fit's own, and so too small. Those sum to zero, or have a zero."""
    spec, count = predictor.spec, len(residuals)
    fitted = spec.x.size + spec.z.size + spec.absorbed.rank
    if count != _typical(predictor.record.nobs) or count >= _ROWS_EACH * fitted:
        return False
    # Effects shrink the fit's own below 1, and swell held-out ones above it.
    is_shrunk = count < 10 * spec.absorbed.rank and np.mean(residuals**2) < 1
    return bool(is_shrunk or abs(residuals.mean()) < 1e-6 or np.abs(residuals).min() < 1e-6)


def _held_out(predictor: Predictor, residuals: object, tail: float, asked: str) -> Floats | None:
    """In order. A new one falls below the i-th of n with probability i / (n + 1).

    None for the fit's own, of which the default rule makes the right use.
    """
    if residuals is None:
        return None
    ordered = np.sort(read_parameters(residuals, "residuals"))
    if len(ordered):
        _check_standardised(ordered, _typical(predictor.record.ols_loss))
    if _are_its_own(predictor, ordered):
        return None
    if (len(ordered) + 1) * tail < 1 - 1e-9:
        raise ValueError(
            f"residuals has {plural(len(ordered), 'value')} and {asked} needs "
            f"at least {int(np.ceil(1 / tail - 1 - 1e-9))}; hold out more rows"
        )
    return ordered


def _margins(found: Predicted, alpha: float) -> Floats:
    return np.asarray((found.error * critical_value(alpha, found.df))[..., None] * _SIDES)


def _limits_of_mean(predictor: Predictor, rows: Rows, alpha: float) -> Floats:
    found = predictor.with_error(rows, _core.OF_MEAN)
    margins = _margins(found, alpha)
    return np.asarray(np.add(margins, found.mean[..., None], out=margins))


def _limits_of_std(predictor: Predictor, rows: Rows, alpha: float) -> Floats:
    """Symmetric in the log, which covers better, and is always positive.

    Beyond the fit's range of scales they also reach the prediction, which is held within it.
    """
    found, held = predictor.with_error(rows, _core.OF_STD), predictor.std(rows)
    with np.errstate(all="ignore"):
        lower, upper = np.moveaxis(found.std[..., None] * np.exp(_margins(found, alpha)), -1, 0)
    return np.stack([np.minimum(lower, held), np.maximum(upper, held)], axis=-1)


def _scaled(predictor: Predictor, rows: Rows, points: Floats) -> Floats:
    return np.asarray(predictor.mean(rows)[..., None] + predictor.std(rows)[..., None] * points)


def interval(
    predictor: Predictor, rows: Rows, alpha: float, kind: str, residuals: object
) -> Floats:
    wanted = read_choice(kind, "kind", _KINDS, "'observation', 'mean' or 'std'")
    shares = tails(alpha)
    if wanted and residuals is not None:
        raise ValueError(f"residuals calibrate an observation's interval, not kind={kind!r}")
    if wanted:
        predictor.spec.require_covariance()
        limits = _limits_of_mean if wanted == _core.OF_MEAN else _limits_of_std
        return limits(predictor, rows, alpha)
    if (ordered := _held_out(predictor, residuals, shares[0], f"alpha={alpha:g}")) is None:
        return predictor.quantiles(rows, shares)
    # Order statistics, beyond each of which a new residual falls at most alpha / 2 of the time.
    rank = max(int((len(ordered) + 1) * shares[0] + 1e-9), 1)
    return _scaled(predictor, rows, ordered[[rank - 1, -rank]])


def quantiles(predictor: Predictor, rows: Rows, q: object, residuals: object) -> Floats:
    given = read(q, "q").values.astype(np.float64)
    if given.ndim > 1 or not given.size or not np.all((given > 0) & (given < 1)):
        raise ValueError(f"q must be a number between 0 and 1, or a list of them, not {brief(q)}")
    shares = given.flatten()
    tail = np.minimum(shares, 1 - shares).min()
    if (ordered := _held_out(predictor, residuals, tail, f"a tail of {tail:g}")) is None:
        found = predictor.quantiles(rows, shares)
    else:
        found = _scaled(predictor, rows, np.quantile(ordered, shares, method="weibull"))
    return found if given.ndim else found[..., 0]
