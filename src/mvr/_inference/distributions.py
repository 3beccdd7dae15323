"""Critical values and p-values: normal, or t where there are degrees of freedom."""

from __future__ import annotations

from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np

from mvr._common.scalars import read_fraction
from mvr._data.arrays import Floats

_POLYNOMIAL_DEGREE, _FEW_QUANTILES = 18, 100
# SciPy 1.11 keeps the state of its search for a t quantile in static memory, so two threads at once
# get wrong values, or never finish.
_ONE_SEARCH = Lock()


@lru_cache(maxsize=64)
def _quantile_polynomial(share: float) -> Floats | None:
    """The log of a t quantile's size, in 6 / df - 1. None if that is not exact to rounding."""
    from numpy.polynomial import chebyshev

    def exact(u: Any) -> Any:
        return np.log(np.abs(_exact_quantile(share, 6 / (u + 1))))

    with np.errstate(all="ignore"):
        powers = chebyshev.cheb2poly(chebyshev.chebinterpolate(exact, _POLYNOMIAL_DEGREE))[::-1]
        between = np.linspace(-0.999, 1, 50)
        error = np.abs(np.polyval(powers, between) - exact(between)).max()
    return np.asarray(powers, np.float64) if error < 1e-11 else None


def _exact_quantile(shares: Floats | float, df: Any) -> Floats:
    from scipy import special

    if df is None:
        return np.asarray(special.ndtri(shares))
    with _ONE_SEARCH:
        return np.asarray(special.stdtrit(df, shares))


def _quantile_for_each(share: float, df: Floats) -> Floats:
    """SciPy takes longer for each row's own df than a fit does for that row."""
    if share == 0.5 or (powers := _quantile_polynomial(share)) is None:
        return _exact_quantile(share, df)
    u = 6 / np.maximum(df, 3) - 1
    found: Floats = np.full(df.shape, powers[0])
    for coefficient in powers[1:]:
        found *= u
        found += coefficient
    np.copysign(np.exp(found, out=found), share - 0.5, out=found)
    if (few := df < 3).any():
        distinct, positions = np.unique(df[few], return_inverse=True)
        found[few] = _exact_quantile(share, distinct)[positions]
    return found


def quantile(share: float, df: Floats | int | None) -> Floats:
    """One for each of `df`."""
    if isinstance(df, np.ndarray) and df.size > _FEW_QUANTILES:
        return _quantile_for_each(share, df)
    return _exact_quantile(share, df)


def critical_value(alpha: float, df: Floats | int | None) -> Any:
    """One for each of `df`."""
    return -quantile(read_fraction(alpha, "alpha") / 2, df)


def two_sided(zvalues: Floats, df: Floats | int | None) -> Floats:
    from scipy import special

    below = -np.abs(zvalues)
    return 2 * (special.ndtr(below) if df is None else special.stdtr(df, below))
