"""Intervals and quantiles for rows, alike for one fit and for a batch."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from mvr import _core
from mvr._common.errors import ModelWarning, brief
from mvr._common.scalars import read_choice, read_fraction
from mvr._data.arrays import Floats, read, read_parameters
from mvr._inference.distributions import critical_value, quantile
from mvr._model.specification import Specification

_KINDS = {"observation": _core.OF_OBSERVATION, "mean": _core.OF_MEAN, "std": _core.OF_STD}
_SIDES = np.array([-1.0, 1.0])


class Predicted(NamedTuple):
    """A value for each row, or None where the kind of interval has no use for it."""

    mean: Floats
    std: Floats
    error: Floats  # the standard error of the mean, or for an interval of the std, that of its log
    df: Any  # of t. It may be one number, or None for the normal


class Subject(Protocol):
    """Rows, with the fit or the fits that predict them."""

    spec: Specification

    def typical(self, name: str) -> Any:
        """One of a fit's numbers, by its name in Estimates; of a batch, the median."""

    def predict(self, interval: int) -> Predicted:
        """With an `interval` of 0, the mean and the std."""

    def warn(self, message: str, category: type[Warning]) -> None: ...


def _check_standardised(subject: Subject, residuals: Floats) -> None:
    """Standardised residuals have a root mean square near 1, and raw ones near the OLS loss."""
    spec, nobs, ols_loss = subject.spec, int(subject.typical("nobs")), subject.typical("ols_loss")
    factor = spec.within_factor(nobs)
    sizes = np.abs(residuals) / factor
    typical, size = float(np.median(sizes)), float(np.linalg.norm(sizes) / np.sqrt(len(sizes)))
    # A few scales that have collapsed inflate the mean square, and leave the median alone.
    too_large = typical > 4 or (typical > 1.25 and ols_loss > 2)
    if too_large or size < 0.1 or (size < 0.5 and ols_loss < 0.55):
        subject.warn(
            f"residuals has a root mean square of {size * factor:.3g}, where standardised ones "
            f"have about 1, so the limits are too {'wide' if too_large else 'narrow'}; pass "
            "Fit.residuals(..., standardized=True)",
            ModelWarning,
        )
    # The effects shrink a fit's own residuals below 1, and swell held-out ones above it.
    elif len(sizes) == nobs < 10 * spec.absorbed.rank and size < 1:
        subject.warn(
            "residuals seem to be the fit's own, which the absorbed effects have made too small, "
            "so the limits are too narrow; pass those of held-out rows, or leave residuals out",
            ModelWarning,
        )


def _held_out(subject: Subject, residuals: object, tail: float, asked: str) -> Floats:
    """In order. A new one falls below the i-th of n with probability i / (n + 1)."""
    ordered = np.sort(read_parameters(residuals, "residuals"))
    if (len(ordered) + 1) * tail < 1 - 1e-9:
        raise ValueError(
            f"residuals has {len(ordered)} value{'s' * (len(ordered) != 1)} and {asked} needs "
            f"at least {int(np.ceil(1 / tail - 1 - 1e-9))}; hold out more rows"
        )
    _check_standardised(subject, ordered)
    return ordered


def normal_limits(found: Predicted, kind: int, alpha: float) -> Floats:
    """That for a std is symmetric in its log, which covers better, and is always positive."""
    spread = np.hypot(found.std, found.error) if kind == _core.OF_OBSERVATION else found.error
    margins = (spread * critical_value(alpha, found.df))[..., None] * _SIDES
    if kind != _core.OF_STD:
        return np.asarray(np.add(margins, found.mean[..., None], out=margins))
    with np.errstate(all="ignore"):
        return np.asarray(found.std[..., None] * np.exp(margins))


def interval(subject: Subject, alpha: float, kind: str, residuals: object) -> Floats:
    wanted = read_choice(kind, "kind", _KINDS, "'observation', 'mean' or 'std'")
    tail = read_fraction(alpha, "alpha") / 2
    if residuals is None:
        subject.spec.require_covariance()
        return normal_limits(subject.predict(wanted), wanted, alpha)
    if wanted != _core.OF_OBSERVATION:
        raise ValueError(f"residuals calibrate an observation's interval, not kind={kind!r}")
    # Order statistics, beyond each of which a new residual falls at most `tail` of the time.
    ordered = _held_out(subject, residuals, tail, f"alpha={alpha:g}")
    rank, found = max(int((len(ordered) + 1) * tail + 1e-9), 1), subject.predict(0)
    return np.asarray(found.mean[..., None] + found.std[..., None] * ordered[[rank - 1, -rank]])


def quantiles(subject: Subject, q: object, residuals: object) -> Floats:
    shares = read(q, "q").values.astype(np.float64)
    if shares.ndim > 1 or not shares.size or not np.all((shares > 0) & (shares < 1)):
        raise ValueError(f"q must be a number between 0 and 1, or a list of them, not {brief(q)}")
    points: Any
    if residuals is None:
        found = subject.predict(_core.OF_OBSERVATION)
        spread = np.hypot(found.std, found.error)
        points = (quantile(share, found.df) for share in shares.ravel().tolist())
    else:
        tail = np.minimum(shares, 1 - shares).min()
        sample = _held_out(subject, residuals, tail, f"a tail of {tail:g}")
        found, points = subject.predict(0), np.quantile(sample, shares.ravel(), method="weibull")
        spread = found.std
    # The median of an infinite spread is still the mean.
    columns = [found.mean + p * np.where(np.isinf(spread) & (p == 0), 0, spread) for p in points]
    return np.stack(columns, axis=-1) if shares.ndim else np.asarray(columns[0])
